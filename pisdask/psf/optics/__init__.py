"""Diffraction in a microscope, from which its PSF models are put together. Lengths are in micrometres."""
