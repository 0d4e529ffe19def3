"""The napari plugin. Its panel writes a pipeline file, and has `pisdask run` carry that out in another process."""
