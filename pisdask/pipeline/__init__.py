"""The entry points (array, Dask array, file, batch) and the stages of a run."""
