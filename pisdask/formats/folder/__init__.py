"""Many TIFF files as one image, each placed by its name."""
