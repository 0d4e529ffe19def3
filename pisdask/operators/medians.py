"""Medians of three along each axis in turn. They leave an edge or a slope as it is, and take out a narrow bump.

Beyond an end stands the lower of the last pixel and the mirrored one. The first alone would keep a bump in a corner,
and the second alone would take the rim off a bright area near that end.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from pisdask.arrays import Floats
from pisdask.operators.simd.compiled import kernel, part


@part
def _middle(before: float, own: float, after: float) -> float:
    return max(min(before, after), min(max(before, after), own))


@part
def _stand_ins(at: int, count: int) -> tuple[int, int]:
    """The nearest index and the mirrored one, which are both `at` if that is in range."""
    period = max(2 * count - 2, 1)
    return min(max(at, 0), count - 1), min(at % period, -at % period)


@kernel("f4[:, :, ::1], i8, f4[:, :, ::1]")
def _down(values: Floats, step: int, out: Floats) -> None:
    count = values.shape[1]
    for n in range(len(values)):
        for at in range(count):
            (i, j), (k, m) = _stand_ins(at - step, count), _stand_ins(at + step, count)
            a, b, own, c, d, made = values[n, i], values[n, j], values[n, at], values[n, k], values[n, m], out[n, at]
            for x in range(len(made)):
                made[x] = _middle(min(a[x], b[x]), own[x], min(c[x], d[x]))


@kernel("f4[:, ::1], i8, f4[::1], f4[:, ::1]")
def _along(values: Floats, step: int, line: Floats, out: Floats) -> None:
    """`line` has room for a row and for `step` beyond each end."""
    count, middle, after = values.shape[1], line[step:], line[2 * step :]
    for n in range(len(values)):
        own, made = values[n], out[n]
        for x in range(count):
            middle[x] = own[x]
        for x in range(step):
            (i, j), (k, m) = _stand_ins(x - step, count), _stand_ins(count + x, count)
            line[x], middle[count + x] = min(own[i], own[j]), min(own[k], own[m])
        for x in range(count):
            made[x] = _middle(line[x], own[x], after[x])


def without_bumps(image: Floats, steps: Iterable[Sequence[int]], spare: Floats) -> Floats:
    """For each of the `steps`, the medians of pixels so far apart along each axis.

    Both arrays are contiguous and are overwritten. The result is one of them.
    """
    for own in steps:
        for axis, step in enumerate(own):
            count = image.shape[axis]
            if axis < image.ndim - 1:
                shape = (-1, count, image[(0,) * (axis + 1)].size)
                _down(image.reshape(shape), step, spare.reshape(shape))
            else:
                _along(image.reshape(-1, count), step, np.empty(count + 2 * step, np.float32), spare.reshape(-1, count))
            image, spare = spare, image
    return image
