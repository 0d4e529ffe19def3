"""The OME data model, which OME-TIFF and OME-Zarr share."""
