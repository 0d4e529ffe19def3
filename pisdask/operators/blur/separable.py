"""Separable filters with mirrored edges. `scipy.ndimage` does the same, but took as long as ten iterations a tile."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from pisdask import regions
from pisdask.arrays import Floats, Kernel
from pisdask.operators.blur.direct import Convolver
from pisdask.operators.blur.low_rank import product
from pisdask.regions import Shape


def filtered(array: Floats, taps: Sequence[Kernel], out: Floats | None = None) -> Floats:
    """Filter each axis with its own even profile. `out` must not overlap `array`."""
    if array.dtype != np.float32 or array.strides[-1] != 4 or not array.flags.writeable:
        array = np.array(array, np.float32, order="C")
    out = np.empty(array.shape, np.float32) if out is None else out
    if array.size:
        _convolver(array.shape, tuple(np.asarray(line, float).tobytes() for line in taps))(array, out)
    return out


@lru_cache(128)
def _convolver(shape: Shape, taps: tuple[bytes, ...]) -> Convolver:
    """Laying one out takes as long as filtering a small image."""
    whole = regions.whole(shape)
    return Convolver(product([np.frombuffer(line) for line in taps]), whole, whole, mirror=True)


@lru_cache(256)
def gaussian_taps(variance: float, least: float = 1e-4) -> Kernel:
    """The discrete Gaussian, whose variance is exact however small, without taps below `least`. It is read-only."""
    taps = special.ive(np.arange(-40, 41), variance)
    taps = taps[taps > least]
    taps /= taps.sum()
    taps.flags.writeable = False
    return np.asarray(taps)


def box_mean(array: Floats, width: int, out: Floats | None = None) -> Floats:
    return filtered(array, [np.full(width, 1 / width)] * array.ndim, out)
