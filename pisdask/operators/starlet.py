"""Shrinking the coarse levels of the starlet frame, which the Haar levels of an iteration do not see."""

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.operators.simd.compiled import kernel, packed, part

_LEVELS = {2: 4, 3: 3}  # one more would double the halo, for a tenth of a dB
_TRIANGLE = np.array([1, 2, 1]) / 4


def _spaced(taps: Kernel, step: int) -> Kernel:
    line = np.zeros(step * (len(taps) - 1) + 1)
    line[::step] = taps
    return line


@part
def _mirrored(at: int, length: int) -> int:
    return min(at % (2 * length), -(at + 1) % (2 * length))


@kernel("f4[:, :, ::1], i8, f4[::1], f4[:, :, ::1]")
def _smooth(values: Floats, step: int, line: Floats, out: Floats) -> None:
    """By the triangle whose taps lie `step` apart, with mirrored edges. `line` holds a row and `step` on each side."""
    (depth, rows, columns), scale = values.shape, np.float32(1 / 16 if len(values) == 1 else 1 / 64)
    middle, right = line[step:], line[2 * step :]
    for z in range(depth):
        for y in range(rows):
            up, down, made = _mirrored(y - step, rows), _mirrored(y + step, rows), out[z, y]
            above, own, below = values[z, up], values[z, y], values[z, down]
            for x in range(columns):
                middle[x] = (above[x] + below[x]) + (own[x] + own[x])
            if depth > 1:
                near, far = values[_mirrored(z - step, depth)], values[_mirrored(z + step, depth)]
                for x in range(columns):
                    corners = (near[up, x] + near[down, x]) + (far[up, x] + far[down, x])
                    middle[x] = corners + np.float32(2) * (near[y, x] + far[y, x] + middle[x])
            for x in range(step):
                line[x] = middle[_mirrored(x - step, columns)]
                middle[columns + x] = middle[_mirrored(columns + x, columns)]
            for x in range(columns):
                made[x] = scale * ((line[x] + right[x]) + (middle[x] + middle[x]))


@kernel("f4[::1], f4[::1], f4[::1], f4[::1], f4[::1], f4, f4[::1]")
def _add_kept(
    finer: Floats, coarse: Floats, energy: Floats, background: Floats, exposure: Floats, noise: float, out: Floats
) -> None:
    """`exposure` is empty if it is 1 everywhere."""
    one, most = np.float32(1), np.float32(1e9)
    for i in range(out.size):
        share = (coarse[i] + background[i]) * noise / (energy[i] + np.float32(1e-18))
        share = min(abs(share / exposure[i] if exposure.size else share), most)
        out[i] += (finer[i] - coarse[i]) / (one + share * share)


def _smoothed(values: Floats, step: int, out: Floats) -> Floats:
    stack = (np.newaxis,) * (3 - values.ndim)
    _smooth(values[stack], step, np.empty(values.shape[-1] + 2 * step, np.float32), out[stack])
    return out


def reach(dimensions: int) -> int:
    """Pixels from which a result draws."""
    return (2 << _LEVELS[dimensions]) - 1


def shrunk(image: Floats, background: Floats, exposure: Floats | None, strength: float) -> Floats:
    """Of an image of photons over a `background`, each detail but the finest keeps `e² / (e² + (strength n)²)`.

    `e` is the local energy of its level, and `n` the energy that Poisson noise would have there.
    """
    image, background = packed(image), packed(background).ravel()
    exposure = packed(() if exposure is None else exposure).ravel()
    axes, (fine, coarse, energy, spare) = image.ndim, (np.empty_like(image) for _ in range(4))
    result, line = image - _smoothed(image, 1, fine), _TRIANGLE
    for step in (2**level for level in range(1, _LEVELS[axes])):
        finer, line = np.pad(line, step), np.convolve(line, _spaced(_TRIANGLE, step))
        white = (finer @ finer) ** axes - 2 * (finer @ line) ** axes + (line @ line) ** axes
        np.square(np.subtract(fine, _smoothed(fine, step, coarse), out=energy), out=energy)
        _smoothed(_smoothed(energy, step, spare), step, energy)
        _add_kept(fine.ravel(), coarse.ravel(), energy.ravel(), background, exposure, strength * white, result.ravel())
        fine, coarse = coarse, fine
    result += fine
    return np.asarray(result)
