"""Kernels of the undecimated Haar shrinkage in 3-D; `haar_2d` describes their arguments."""

import numpy as np

from pisdask.operators.compiled import Floats, Steps, kernel, part

_STRIDE = 512
_RUN = _STRIDE + 64
Eight = tuple[np.float32, ...]


@part
def _bands(v: Eight) -> Eight:
    """The butterfly on a 2 x 2 x 2 cell. Bits 0, 1 and 2 of an index stand for x, y and z."""
    a = (v[0] + v[1], v[0] - v[1], v[2] + v[3], v[2] - v[3], v[4] + v[5], v[4] - v[5], v[6] + v[7], v[6] - v[7])
    b = (a[0] + a[2], a[1] + a[3], a[0] - a[2], a[1] - a[3], a[4] + a[6], a[5] + a[7], a[4] - a[6], a[5] - a[7])
    return (b[0] + b[4], b[1] + b[5], b[2] + b[6], b[3] + b[7], b[0] - b[4], b[1] - b[5], b[2] - b[6], b[3] - b[7])


@part
def _analyse(image: Floats, start: int, length: int, plane: int, row: int, column: int, bands: Floats) -> None:
    a, b = image[start:], image[start + column :]
    c, d, e, f, g, h = a[row:], b[row:], a[plane:], b[plane:], a[plane + row :], b[plane + row :]
    for i in range(length):
        w = _bands((a[i], b[i], c[i], d[i], e[i], f[i], g[i], h[i]))
        for band in range(8):
            bands[band * _RUN + i] = np.float32(0.125) * w[band]


@kernel("f4[::1], i8[::1], f4[:, ::1]")
def moments(image: Floats, steps: Steps, out: Floats) -> None:
    """As xx, yy, zz, xy, xz, yz. A mixed band's energy is shared by the axes that it differences."""
    count = image.size - steps[0] - steps[1] - 1
    out[:, count:] = 0
    w = np.empty(8 * _RUN, np.float32)
    for start in range(0, count, _RUN):
        length = min(_RUN, count - start)
        _analyse(image, start, length, steps[0], steps[1], 1, w)
        for index, (own, one, other) in enumerate(((1, 3, 5), (2, 3, 6), (4, 5, 6))):
            target, a, b, c, d = out[index][start:], w[own * _RUN :], w[one * _RUN :], w[other * _RUN :], w[7 * _RUN :]
            for i in range(length):
                target[i] = (
                    a[i] * a[i] + np.float32(0.5) * (b[i] * b[i] + c[i] * c[i]) + np.float32(1 / 3) * d[i] * d[i]
                )
        for index, (one, other) in enumerate(((1, 2), (1, 4), (2, 4))):
            target, a, b = out[3 + index][start:], w[one * _RUN :], w[other * _RUN :]
            for i in range(length):
                target[i] = a[i] * b[i]


@kernel("f4[:, ::1], f4, f4")
def invert(tensor: Floats, strength: float, floor: float) -> None:
    xx, yy, zz, xy, xz, yz = tensor[0], tensor[1], tensor[2], tensor[3], tensor[4], tensor[5]
    for i in range(xx.size):
        extra = floor + np.float32(1e-4) * (xx[i] + yy[i] + zz[i])
        a, b, c = np.float64(xx[i] + extra), np.float64(yy[i] + extra), np.float64(zz[i] + extra)
        d, e, f = np.float64(xy[i]), np.float64(xz[i]), np.float64(yz[i])
        first, second, third = b * c - f * f, e * f - d * c, d * f - e * b
        scale = strength / (a * first + d * second + e * third)
        xx[i], yy[i], zz[i] = scale * first, scale * (a * c - e * e), scale * (a * b - d * d)
        xy[i], xz[i], yz[i] = scale * second, scale * third, scale * (d * e - a * f)


@part
def _keep_lost(w: Floats, length: int, tensor: Floats, at: int, share: float, threshold: float) -> None:
    """Replace the bands of each cell by what their shrinkage takes from its eight pixels."""
    xx, yy, zz = tensor[0][at:], tensor[1][at:], tensor[2][at:]
    xy, xz, yz = tensor[3][at:], tensor[4][at:], tensor[5][at:]
    one = np.float32(1)
    for i in range(length):
        x, y, z = w[_RUN + i], w[2 * _RUN + i], w[4 * _RUN + i]
        m, n, o, p = w[3 * _RUN + i], w[5 * _RUN + i], w[6 * _RUN + i], w[7 * _RUN + i]
        typical = np.float32(1 / 3) * (xx[i] + yy[i] + zz[i])
        scale = share / (one - (one - share) * typical)
        kept_x = x - scale * (xx[i] * x + xy[i] * y + xz[i] * z)
        kept_y = y - scale * (xy[i] * x + yy[i] * y + yz[i] * z)
        kept_z = z - scale * (xz[i] * x + yz[i] * y + zz[i] * z)
        mixed = one - scale * typical
        energy = kept_x * kept_x + kept_y * kept_y + kept_z * kept_z + mixed * mixed * (m * m + n * n + o * o + p * p)
        keep = max(one - threshold / np.sqrt(energy + np.float32(1e-20)), np.float32(0))
        gone = one - keep * mixed
        x, y, z = x - keep * kept_x, y - keep * kept_y, z - keep * kept_z
        lost = _bands((np.float32(0), x, y, gone * m, z, gone * n, gone * o, gone * p))
        for pixel in range(8):
            w[pixel * _RUN + i] = np.float32(0.125) * lost[pixel]


@kernel("f4[::1], i8[::1], i8, f4[:, ::1], f4, f4, f4[::1], f4[::1]")
def shrink(
    image: Floats,
    steps: Steps,
    spacing: int,
    tensor: Floats,
    share: float,
    threshold: float,
    means: Floats,
    out: Floats,
) -> None:
    plane, row = steps[0] * spacing, steps[1] * spacing
    shift = (steps[0] + steps[1] + 1) * (spacing // 2)
    count = image.size - plane - row - spacing
    means[count:] = image[count:]
    w = np.empty(8 * _RUN, np.float32)
    for start in range(0, count - spacing, _STRIDE):
        length = min(_RUN, count - start)
        _analyse(image, start, length, plane, row, spacing, w)
        mean = means[start:]
        for i in range(length):
            mean[i] = w[i]
        _keep_lost(w, length, tensor, start + shift, share, threshold)
        for pair in range(4):
            target = out[start + spacing + (pair & 1) * row + (pair >> 1) * plane :]
            left, right = w[2 * pair * _RUN + spacing :], w[(2 * pair + 1) * _RUN :]
            for i in range(min(length - spacing, _STRIDE)):
                target[i] -= left[i] + right[i]
