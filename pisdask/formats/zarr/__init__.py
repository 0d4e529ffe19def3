"""Zarr stores, with xarray's and OME-Zarr's metadata."""
