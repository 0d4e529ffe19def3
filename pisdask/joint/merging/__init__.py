"""From aligned images to the one image, PSF and noise that they amount to."""
