"""Between the pixels of a stack and square bins of them within each plane."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask.arrays import Floats, Kernel
from pisdask.operators.simd.compiled import kernel


@kernel("f4[:, :, :], i8, i8, i8, b1, f4[:, :, ::1]")
def add_up(values: Floats, top: int, left: int, side: int, spiky: bool, out: Floats) -> None:
    """The first bin starts `top` and `left` pixels before the values. `spiky` counts its highest as its second."""
    for z in range(len(out)):
        for row in range(out.shape[1]):
            for column in range(out.shape[2]):
                total, most, second, count = 0.0, -3e38, -3e38, 0
                for y in range(max(row * side - top, 0), min((row + 1) * side - top, values.shape[1])):
                    for x in range(max(column * side - left, 0), min((column + 1) * side - left, values.shape[2])):
                        value = values[z, y, x]
                        total, second, most, count = (
                            total + value,
                            max(second, min(most, value)),
                            max(most, value),
                            count + 1,
                        )
                out[z, row, column] = total - (most - second if spiky and count > 1 else 0)


def interpolated(values: Floats, places: Floats, axis: int) -> Floats:
    """By cubics through the four nearest, which unlike straight lines do not widen the image."""
    values = np.pad(values, [(2 * (other == axis),) * 2 for other in range(3)], "reflect", reflect_type="odd")
    below = np.floor(places).astype(int)
    t = (places - below).astype(np.float32).reshape(-1, *[1] * (2 - axis))
    weights = -t * (t - 1) * (t - 2) / 6, (t * t - 1) * (t - 2) / 2, -t * (t + 1) * (t - 2) / 2, t * (t * t - 1) / 6
    result = np.empty((*values.shape[:axis], len(places), *values.shape[axis + 1 :]), np.float32)
    for plane, out in zip(values, result, strict=True):
        out[...] = sum(weight * plane.take(below + 1 + i, axis - 1) for i, weight in enumerate(weights))
    return result


def spline_weights(count: int, length: int, places: Kernel) -> Kernel:
    """The matrix that takes values at the centres of `count` equal bins of `length` pixels to the `places`."""
    return np.asarray(_spline(count, length)(places)) if count > 1 else np.ones((len(places), 1))


@lru_cache(16)
def _spline(count: int, length: int) -> Any:
    return scipy.interpolate.CubicSpline((np.arange(count) + 0.5) * length / count - 0.5, np.eye(count), 0, "natural")
