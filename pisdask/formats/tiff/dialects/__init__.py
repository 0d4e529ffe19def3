"""Where programs that write no OME-XML keep a TIFF file's axes, pixel sizes and optics."""
