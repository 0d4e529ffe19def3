"""Starting, joining and waiting for a Dask cluster. It knows nothing of images."""
