"""A PSF that varies across the field or with depth: kernels at the nodes of a grid."""
