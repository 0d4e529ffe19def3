"""Flats, darks and a camera's maps: from the frames that the user names to layers of the mosaic."""
