"""Separable filters with mirrored edges. `scipy.ndimage` does the same, but took as long as ten iterations a tile."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pisdask.operators import stencils
from pisdask.operators.compiled import Floats, kernel
from pisdask.psf.profiles import Kernel

_RUN = 2048


@kernel("f4[::1], f4[::1], i8, f4[::1]")
def _correlate(source: Floats, taps: Floats, step: int, out: Floats) -> None:
    count = source.size - (taps.size - 1) * step
    out[count:] = 0
    for start in range(0, count, _RUN):
        length = min(_RUN, count - start)
        target = out[start : start + length]
        target[:] = 0
        for index in range(taps.size):
            tap, shifted = taps[index], source[start + index * step :]
            for i in range(length):
                target[i] += tap * shifted[i]


def filtered(array: Floats, taps: Sequence[Kernel]) -> Floats:
    """Correlate each axis with its own odd number of taps."""
    source = np.ascontiguousarray(np.pad(array, [(len(line) // 2,) * 2 for line in taps], "symmetric"), np.float32)
    target = np.empty_like(source)
    for line, step in zip(taps, stencils.steps(source), strict=True):
        _correlate(source.ravel(), line.astype(np.float32), step, target.ravel())
        source, target = target, source
    return source[tuple(slice(0, n) for n in array.shape)]


def gaussian_taps(variance: float, least: float = 1e-4) -> Kernel:
    """The discrete Gaussian, whose variance is exact however small, without taps below `least`."""
    taps = special.ive(np.arange(-40, 41), variance)
    taps = taps[taps > least]
    return np.asarray(taps / taps.sum())


def box_mean(array: Floats, width: int) -> Floats:
    return filtered(array, [np.full(width, 1 / width)] * array.ndim)
