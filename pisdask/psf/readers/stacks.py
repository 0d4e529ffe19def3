"""Telling a 3-D PSF from a pile of 2-D ones by its values alone.

Equal sums prove nothing, since a widefield PSF has the same light in every plane. What marks depth is a focus: one
sharpest plane, from which the peaks fall away on both sides.
"""

from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.arrays import Kernel
from pisdask.tolerances import SAME_NUMBER

_FEW = 8  # so few bands may happen to be sharpest in the middle
_ALIKE = 0.8  # stamps that cut off wings lose up to this much of their light
_FALLEN = 0.5  # of the focus's peak, at the ends of a stack that spans it
_NOTICEABLE = 1 - SAME_NUMBER  # a smaller fall is rounding
_WIGGLE = 1.6  # axial side lobes and noise add to the rise and fall of the peaks, by less than this factor


class Look(Enum):
    DEPTH = auto()
    BANDS = auto()
    NORMALISED = auto()  # bands beyond doubt: no focus, and every plane sums to about 1
    UNCLEAR = auto()


def look_of(stack: NDArray[Any]) -> Look:
    planes = stack.reshape(len(stack), -1).astype(float)
    if not np.isfinite(planes).all() or planes.max() <= 0:
        return Look.DEPTH  # its preparation will say what is wrong
    sums, peaks = planes.sum(1), planes.max(1) - planes.min()
    whole_is_unit = _alike(np.append(sums.sum(), 1))
    # An FFT leaves the focus in the first plane.
    views = [peaks, np.fft.fftshift(peaks)] if peaks.argmax() == 0 and _in_corner(stack[0]) else [peaks]
    if (len(stack) > _FEW or not _alike(sums)) and any(_has_focus(view, _FALLEN) for view in views):
        return Look.DEPTH
    if any(_has_focus(view, _NOTICEABLE) for view in views):
        fades = _has_focus(sums, _NOTICEABLE) and _fall(sums) > _fall(peaks) / 2  # a wider band keeps its light
        return Look.DEPTH if whole_is_unit or fades else Look.UNCLEAR
    if _alike(np.append(sums, 1)):
        return Look.NORMALISED
    return Look.BANDS if (_alike(sums) or _alike(peaks)) and not whole_is_unit else Look.UNCLEAR


def _alike(values: Kernel) -> bool:
    return bool(values.min() >= _ALIKE * values.max() > 0)


def _fall(values: Kernel) -> float:
    return float(1 - max(values[0], values[-1]) / values.max()) if values.max() > 0 else 0.0


def _in_corner(plane: NDArray[Any]) -> bool:
    return bool(plane.argmax() == 0)


def _has_focus(peaks: Kernel, ends: float) -> bool:
    """Whether the peaks rise to one summit and fall again, to `ends` of it or less on both sides."""
    top = peaks.max()
    wiggle = _WIGGLE if len(peaks) > _FEW else 1 / _NOTICEABLE
    least = 2 * top - peaks[0] - peaks[-1]
    return bool(max(peaks[0], peaks[-1]) < ends * top and np.abs(np.diff(peaks)).sum() <= wiggle * least)
