"""One module per file format, behind one lazy, picklable image type."""
