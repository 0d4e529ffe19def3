"""A PSF's one-way trip: what was `named`, then kernels from the `readers`, then `prepared` kernels, one a channel."""
