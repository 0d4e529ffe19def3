"""Variance, weight and error maps, which all say how noisy each pixel is.

Layers travel as float32, whose range holds the data but not always their squares: errors of 1e-25 are usual in cgs
units. So each kind of map is read as a standard deviation, and squared only in double precision.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.arrays import Floats
from pisdask.images.image import Image

NOISE_MAPS = ("variance", "weight", "error")
_SCATTERED = 0.02  # of all pixels; a detector has fewer dead ones


def as_deviation(layer: Image, kind: str) -> Image:
    """NaN where the map is zero, negative or not finite."""
    return layer.mapped(partial(_deviation, kind), np.float32)


def _deviation(kind: str, values: NDArray[Any]) -> Floats:
    with np.errstate(all="ignore"):
        given = np.ma.filled(values.astype(float), np.nan)
        root = given if kind == "error" else np.sqrt(given)  # unlike a general power, it is the same on every machine
        deviation = (1 / root if kind == "weight" else root).astype(np.float32)
    return np.where(np.isfinite(deviation) & (deviation > 0), deviation, np.float32(np.nan))


def variance_of(deviation: Floats, good: NDArray[np.bool_]) -> NDArray[Any]:
    """In double precision, with NaN at bad pixels."""
    return np.where(good, np.square(deviation, dtype=float), np.nan)


def zero_at_zero_counts(data: NDArray[Any], errors: NDArray[Any]) -> bool:
    """Whether the errors are the square roots of faint counts. Unlike padding, those zeros lie scattered."""
    empty = (errors == 0) & (data <= 0)
    return bool(np.count_nonzero(empty[..., 1:] & (errors[..., :-1] > 0)) > _SCATTERED * empty.size)
