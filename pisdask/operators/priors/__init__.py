"""Frames, differences and shrinkage: what a solver assumes of the image."""
