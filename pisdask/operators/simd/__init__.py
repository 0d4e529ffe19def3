"""What compiled kernels are written with: the compiler's options, the vector type, pixel-wise passes."""
