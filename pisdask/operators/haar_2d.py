"""Kernels of the undecimated Haar shrinkage in 2-D. A cell is the 2 x 2 pixels behind one set of coefficients."""

import numpy as np

from pisdask.operators.compiled import Floats, Steps, kernel, part

_STRIDE = 1024  # cells handled at a time, so that their coefficients stay in the first-level cache
_RUN = _STRIDE + 16  # the overlap is a whole vector, which leaves no slow remainder loop


@part
def _bands(a: np.float32, b: np.float32, c: np.float32, d: np.float32) -> tuple[np.float32, ...]:
    """The orthogonal butterfly, which is its own inverse up to a factor of 4."""
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@kernel("f4[::1], i8[::1], f4[:, ::1]")
def moments(image: Floats, steps: Steps, out: Floats) -> None:
    """Products of the x and y details, as xx, yy, xy. The diagonal band's energy is shared by xx and yy."""
    row, count = steps[0], image.size - steps[0] - 1
    right, below, corner = image[1:], image[row:], image[row + 1 :]
    xx, yy, xy = out[0], out[1], out[2]
    out[:, count:] = 0
    for i in range(count):
        _, x, y, both = _bands(image[i], right[i], below[i], corner[i])
        rest = np.float32(0.5) * both * both
        scale = np.float32(1 / 16)
        xx[i], yy[i], xy[i] = scale * (x * x + rest), scale * (y * y + rest), scale * x * y


@kernel("f4[:, ::1], f4, f4")
def invert(tensor: Floats, strength: float, floor: float) -> None:
    """Replace each matrix S by `strength (S + floor I)⁻¹`. Adding a little of its trace covers rounding in S."""
    xx, yy, xy = tensor[0], tensor[1], tensor[2]
    for i in range(xx.size):
        extra = floor + np.float32(1e-4) * (xx[i] + yy[i])
        a, b, c = np.float64(xx[i] + extra), np.float64(yy[i] + extra), np.float64(xy[i])
        scale = strength / (a * b - c * c)
        xx[i], yy[i], xy[i] = scale * b, scale * a, -scale * c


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
    """Subtract from `out` what one level's shrinkage removes from `image`; store the approximation in `means`."""
    row = steps[0] * spacing
    shift = (steps[0] + 1) * (spacing // 2)  # to the finest cell with the same centre
    count = image.size - row - spacing
    means[count:] = image[count:]
    one, quarter = np.float32(1), np.float32(0.25)
    w = np.empty(4 * _RUN, np.float32)
    # Runs overlap, so that each pixel gets both cells of a row in one sum wherever the run starts.
    for start in range(0, count - spacing, _STRIDE):
        length = min(_RUN, count - start)
        a, b, c, d = image[start:], image[start + spacing :], image[start + row :], image[start + row + spacing :]
        xx, yy, xy = tensor[0][start + shift :], tensor[1][start + shift :], tensor[2][start + shift :]
        mean = means[start:]
        for i in range(length):
            total, x, y, both = _bands(a[i], b[i], c[i], d[i])
            mean[i] = quarter * total
            typical = np.float32(0.5) * (xx[i] + yy[i])
            scale = share / (one - (one - share) * typical)
            kept_x = x - scale * (xx[i] * x + xy[i] * y)
            kept_y = y - scale * (xy[i] * x + yy[i] * y)
            kept_both = both - scale * typical * both
            size = quarter * np.sqrt(kept_x * kept_x + kept_y * kept_y + kept_both * kept_both + np.float32(1e-20))
            keep = max(one - threshold / size, np.float32(0))
            lost = _bands(np.float32(0), x - keep * kept_x, y - keep * kept_y, both - keep * kept_both)
            w[i], w[_RUN + i], w[2 * _RUN + i], w[3 * _RUN + i] = lost
        for pair in range(2):
            target = out[start + spacing + pair * row :]
            left, right = w[2 * pair * _RUN + spacing :], w[(2 * pair + 1) * _RUN :]
            for i in range(min(length - spacing, _STRIDE)):
                target[i] -= np.float32(1 / 16) * (left[i] + right[i])
