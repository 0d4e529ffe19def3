"""A PSF on its way from what `--psf` names to one prepared kernel per channel."""
