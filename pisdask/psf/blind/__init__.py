"""What any image says of its PSF: its spectrum is the PSF's, times a scene's that is only roughly known."""
