"""The files of microscope makers, each read through its own library from the extra `microscopes`."""
