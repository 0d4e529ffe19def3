"""Convolution through FFTs of our own, which measure several times as quick as the libraries'."""
