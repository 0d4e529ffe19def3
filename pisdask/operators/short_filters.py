"""Separable filters of five taps within each plane, in double precision. NaN spreads through them."""

import math

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.operators.simd.compiled import kernel, packed

ORDER = 4  # one less than the taps; as differences, they leave a thousandth of the peak of a star of 3 px FWHM


def taps_of(differences: int) -> Kernel:
    """A filter of so many differences, and of sums for the rest of its length, that keeps white noise's variance."""
    taps = np.poly([1] * differences + [-1] * (ORDER - differences))
    return np.asarray(taps / np.linalg.norm(taps))


@kernel("f8[:, :, ::1], f8[::1], f8[::1], i8, f8[::1], f8[:, :, ::1]", finite=False)
def _correlate(values: Kernel, down: Kernel, across: Kernel, step: int, line: Kernel, out: Kernel) -> None:
    a, b, c, d, e = down[0], down[1], down[2], down[3], down[4]
    p, q, r, s, t = across[0], across[1], across[2], across[3], across[4]
    for z in range(len(out)):
        for y in range(out.shape[1]):
            rows, made = values[z, y * step :], out[z, y]
            for x in range(len(line)):
                line[x] = a * rows[0, x] + b * rows[1, x] + c * rows[2, x] + d * rows[3, x] + e * rows[4, x]
            for x in range(len(line) - ORDER):
                line[x] = p * line[x] + q * line[x + 1] + r * line[x + 2] + s * line[x + 3] + t * line[x + 4]
            for x in range(len(made)):
                made[x] = line[np.uint64(x * step)]


def correlated(values: Floats, down: Kernel, across: Kernel, step: int = 1) -> Kernel:
    """At every `step`-th place at which the taps lie wholly within the values."""
    *others, rows, columns = values.shape
    out = np.empty((math.prod(others), *(len(range(0, n - ORDER, step)) for n in (rows, columns))))
    stack = packed(values, float).reshape(len(out), rows, columns)
    _correlate(stack, down, across, step, np.empty(columns), out)
    return out.reshape(*others, *out.shape[1:])
