"""Local means and variances of a block, from which the camera is fitted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pisdask.operators.simd.compiled import Floats

_GROUP = 6  # residuals a side that are averaged together
_MOST_GROUPS = 2**14
_ORDER = 4


@dataclass(frozen=True, eq=False)
class NoiseStatistics:
    """One entry per small group of pixels. Each variance is that of white noise with the same power in its band."""

    mean: NDArray[np.float64]
    variance: NDArray[np.float64]  # at the highest frequencies of both axes, where a blurred scene has no power
    along: NDArray[np.float64]  # (2, groups): at the highest frequencies of one axis and the lowest of the other
    whole_numbers: bool
    lowest: NDArray[np.float64]  # the two smallest distinct values
    at_lowest: int  # how many pixels have the smallest
    highest: float
    pixels: int


def _filtered(
    planes: NDArray[np.float64], down: NDArray[np.float64], across: NDArray[np.float64]
) -> NDArray[np.float64]:
    rows, columns = planes.shape[-2] - _ORDER, planes.shape[-1] - _ORDER
    planes = np.asarray(sum(tap * planes[..., i : i + rows, :] for i, tap in enumerate(down)))
    return np.asarray(sum(tap * planes[..., i : i + columns] for i, tap in enumerate(across)))


def measure_noise(values: Floats) -> NoiseStatistics:
    finite = values[np.isfinite(values)]
    least = finite.min(initial=np.inf)
    lowest = np.array([least, finite.min(initial=np.inf, where=finite > least)], float)
    whole = bool(np.all(np.abs(finite - np.rint(finite)) <= 1e-4))
    facts = (whole, lowest, int(np.count_nonzero(finite == least)), float(finite.max(initial=-np.inf)), finite.size)
    side = _GROUP + _ORDER
    if min(values.shape[-2:]) < side:
        return NoiseStatistics(np.empty(0), np.empty(0), np.empty((2, 0)), *facts)
    windows = np.lib.stride_tricks.sliding_window_view(values, (side, side), (-2, -1))[..., ::_GROUP, ::_GROUP, :, :]
    count = int(np.prod(windows.shape[:-2]))
    taken = np.linspace(0, count - 1, min(count, _MOST_GROUPS // 2)).astype(int)
    if count > len(taken):  # the brightest groups fix the gain, and a sparse field has few of them
        brightness = np.nan_to_num(windows[..., 2:-2:2, 2:-2:2].mean((-2, -1)).ravel(), nan=-np.inf)
        taken = np.union1d(taken, np.argpartition(brightness, -256)[-256:])
    groups = windows[np.unravel_index(taken, windows.shape[:-2])].astype(float)
    groups = groups[np.isfinite(groups).all((1, 2))]
    low = special.binom(_ORDER, np.arange(_ORDER + 1))
    low /= np.linalg.norm(low)
    high = low * (-1.0) ** np.arange(_ORDER + 1)
    variance, *along = (
        np.mean(_filtered(groups, *pair) ** 2, (1, 2)) for pair in ((high, high), (high, low), (low, high))
    )
    # A residual's variance is the mean of its pixels' variances, weighted by the squares of the taps.
    mean = np.mean(_filtered(groups, low**2, low**2), (1, 2))
    return NoiseStatistics(mean, variance, np.array(along), *facts)
