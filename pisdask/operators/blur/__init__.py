"""The blur `H` and its adjoint, by FFT or directly."""
