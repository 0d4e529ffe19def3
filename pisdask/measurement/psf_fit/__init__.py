"""Fitting and checking a PSF on a sample of the image, once its camera and its flaws are known."""
