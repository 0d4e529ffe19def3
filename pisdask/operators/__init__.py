"""Padded FFT blur, frame shrinkage and the compiled kernels."""
