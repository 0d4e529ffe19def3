"""Several images of one scene: their places and levels from the overlaps, and the one view that they amount to."""
