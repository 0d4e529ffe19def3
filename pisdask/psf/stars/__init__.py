"""What the stars or beads of an image say of its PSF."""
