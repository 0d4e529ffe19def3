"""A first look at outliers that needs no noise model, for data with so many that they would pass for the noise."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from pisdask.operators.simd.compiled import Floats
from pisdask.tuning.noise.levels import windows_of

_SIDE, _WINDOWS = 10, 1024  # as large as the groups in which noise is measured, and enough for a share to 2%
_SPIKE = 8.0  # times the median size of a difference, which is 5 standard deviations
_MANY = 0.1  # of the windows; fewer are passed over when the camera is fitted


def are_spiky(pieces: Sequence[Floats]) -> bool:
    shape = (1,) * (pieces[0].ndim - 2) + (_SIDE, _SIDE)
    windows = np.concatenate([windows_of(piece, None, shape, shape, _WINDOWS // len(pieces))[0] for piece in pieces])
    bends = np.abs(np.diff(np.diff(windows, axis=-1), axis=-2)).reshape(len(windows), (_SIDE - 1) ** 2)
    usual = np.median(bends, 1)
    return bool(np.count_nonzero((usual > 0) & (bends.max(1) > _SPIKE * usual)) > _MANY * len(windows))


def despiked(values: Floats) -> Floats:
    """With the median of 3 x 3 for each pixel that lies much further from it than the pixels around do."""
    flat, good = (1,) * (values.ndim - 2), np.isfinite(values)
    filled = np.where(good, values, np.median(values[good]) if good.any() else 0)
    median = ndimage.median_filter(filled, (*flat, 3, 3))
    distance = np.abs(filled - median)
    usual = ndimage.uniform_filter(ndimage.median_filter(distance, (*flat, 3, 3)), (*flat, _SIDE - 1, _SIDE - 1))
    return np.where(good & (distance > _SPIKE * usual) & (usual > 0), median, values)
