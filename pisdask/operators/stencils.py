"""Small separable filters on the solver's grid.

They treat an array as one long row, so values within their reach of an edge are meaningless but finite.
The grid's margin keeps those away from every pixel that is solved for.
"""

import numpy as np

from pisdask.operators.compiled import Floats, Steps, kernel

_RUN = 2048


def steps(array: Floats) -> Steps:
    return np.array(array.strides, np.int64) // array.itemsize


@kernel("f4[::1], i8, f4[::1]")
def _triangle(source: Floats, step: int, out: Floats) -> None:
    edge = 3 * step
    out[:edge], out[-edge:] = source[:edge], source[-edge:]
    a, b, c, d = source, source[step:], source[2 * step :], source[edge:]
    e, f, g, middle = source[4 * step :], source[5 * step :], source[6 * step :], out[edge:]
    for i in range(source.size - 2 * edge):
        near = np.float32(4) * d[i] + np.float32(3) * (c[i] + e[i])
        middle[i] = np.float32(1 / 16) * (near + np.float32(2) * (b[i] + f[i]) + (a[i] + g[i]))


def local_mean(array: Floats, scratch: Floats) -> None:
    """Filter in place by [1 2 3 4 3 2 1] / 16 along every axis."""
    source, target = array.ravel(), scratch.ravel()
    for step in steps(array):
        _triangle(source, step, target)
        source, target = target, source
    if array.ndim % 2:
        array[...] = scratch


@kernel("f4[::1], i8, i8, f4, f4[::1], f4[::1]")
def _add_roughness(source: Floats, plane: int, row: int, scale: float, base: Floats, out: Floats) -> None:
    """`out = base + scale (I - B) source`, or without `base` if that is empty. `plane` is 0 in 2-D."""
    edge = plane + row + 1
    if base.size:
        out[:edge], out[-edge:] = base[:edge], base[-edge:]
    else:
        out[:edge], out[-edge:] = 0, 0
    across = np.empty(_RUN + 2, np.float32)
    share = np.float32(1 / 32 if plane else 1 / 16)
    for start in range(edge, source.size - edge, _RUN):
        length = min(_RUN, source.size - edge - start)
        above, level, below = source[start - 1 - row :], source[start - 1 :], source[start - 1 + row :]
        for i in range(length + 2):
            across[i] = above[i] + below[i] + np.float32(2) * level[i]
        for first in range(start - 1 - plane, start + plane, 2 * plane) if plane else range(0):
            above, level, below = source[first - row :], source[first:], source[first + row :]
            for i in range(length + 2):
                across[i] += np.float32(0.5) * (above[i] + below[i]) + level[i]
        centre, target, known = source[start:], out[start:], base[start:] if base.size else source[start:]
        carried = np.float32(1 if base.size else 0)
        for i in range(length):
            smooth = share * (across[i] + across[i + 2] + np.float32(2) * across[i + 1])
            target[i] = carried * known[i] + scale * (centre[i] - smooth)


def damp_roughness(image: Floats, weight: float, scratch: Floats, out: Floats) -> None:
    """`out = image - weight (I - B)² image`, where B is [1 2 1] / 4 along every axis."""
    plane, row = ([0, *steps(image)])[-3:-1]
    _add_roughness(image.ravel(), plane, row, 1, np.empty(0, np.float32), scratch.ravel())
    _add_roughness(scratch.ravel(), plane, row, -weight, image.ravel(), out.ravel())


@kernel("f4[::1], i8, i8, f4[::1]")
def _add_spread(source: Floats, plane: int, row: int, out: Floats) -> None:
    edge = plane + row + 1
    target, share = out[edge:], np.float32(0.125 if plane else 0.25)
    for offset in range(2 if plane else 1):
        a = source[offset * plane :]
        b, c, d = a[1:], a[row:], a[row + 1 :]
        for i in range(source.size - edge):
            target[i] += share * ((a[i] + b[i]) + (c[i] + d[i]))


def add_spread(cells: Floats, out: Floats) -> None:
    """Add the adjoint of the mean over each cell of 2 pixels a side."""
    plane, row = ([0, *steps(cells)])[-3:-1]
    _add_spread(cells.ravel(), plane, row, out.ravel())
