"""Separable filters with mirrored edges. `scipy.ndimage` does the same, but took as long as ten iterations a tile."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import special

from pisdask.operators import stencils
from pisdask.operators.compiled import Floats, kernel
from pisdask.psf.profiles import Kernel
from pisdask.regions import Region, Shape

_RUN = 2048
_ROUNDING = 1e-6  # of a PSF that was stored in single precision


@kernel("f4[::1], f4[::1], i8, f4[::1]")
def _correlate(source: Floats, taps: Floats, step: int, out: Floats) -> None:
    """With the middle tap, `size // 2`, on the pixel itself, and zeros beyond both ends of the flat array."""
    for start in range(0, source.size, _RUN):
        length, first = min(_RUN, source.size - start), start - taps.size // 2 * step
        target, done = out[start:], 0
        for i in range(length):
            target[i] = 0
        # Several taps a loop save most of the stores. The sums keep their order, so the ends get the same bits.
        while first >= 0 and first + (taps.size - 1) * step + length <= source.size and done + 6 <= taps.size:
            at = first + done * step
            a, b, c = source[at:], source[at + step :], source[at + 2 * step :]
            d, e, f = source[at + 3 * step :], source[at + 4 * step :], source[at + 5 * step :]
            p, q, r, s, t, u = (
                taps[done],
                taps[done + 1],
                taps[done + 2],
                taps[done + 3],
                taps[done + 4],
                taps[done + 5],
            )
            for i in range(length):
                target[i] = target[i] + p * a[i] + q * b[i] + r * c[i] + s * d[i] + t * e[i] + u * f[i]
            done += 6
        for index in range(done, taps.size):
            at = first + index * step
            skipped = min(max(-at, 0), length)
            tap, shifted, rest = taps[index], source[max(at, 0) :], target[skipped:]
            for i in range(min(length, source.size - at) - skipped):
                rest[i] += tap * shifted[i]


def filtered(array: Floats, taps: Sequence[Kernel]) -> Floats:
    """Correlate each axis with its own odd number of taps."""
    source = np.ascontiguousarray(np.pad(array, [(len(line) // 2,) * 2 for line in taps], "symmetric"), np.float32)
    target = np.empty_like(source)
    for line, step in zip(taps, stencils.steps(source), strict=True):
        _correlate(source.ravel(), line.astype(np.float32), step, target.ravel())
        source, target = target, source
    return source[tuple(slice(len(line) // 2, len(line) // 2 + n) for line, n in zip(taps, array.shape, strict=True))]


def factors(psf: Kernel) -> list[Kernel] | None:
    """The odd number of taps along each axis whose outer product is `psf`, if there are such."""
    psf = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape]).astype(float)
    lines = [psf.sum(tuple(other for other in range(psf.ndim) if other != axis)) for axis in range(psf.ndim)]
    lines = [lines[0], *(line / psf.sum() for line in lines[1:])]
    return lines if np.abs(reduce(np.multiply.outer, lines) - psf).sum() <= _ROUNDING * psf.sum() else None


class SeparableBlur:
    """As `blur.FftBlur`, by one pass of taps along each axis."""

    def __init__(self, lines: Sequence[Kernel], shape: Shape, window: Region) -> None:
        self._lines, self._rows = [line.astype(np.float32) for line in lines], window[:-1]
        self._buffers = np.empty((2, *shape), np.float32)

    def forward(self, image: Floats, out: Floats) -> Floats:
        return self._passes(image, [line[::-1].copy() for line in self._lines], out)

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        if out is not image:
            out[...] = image
        for axis, rows in enumerate(self._rows):
            out[(*self._rows[:axis], slice(0, rows.start))] = 0
            out[(*self._rows[:axis], slice(rows.stop, None))] = 0
        return self._passes(out, self._lines, out)

    def _passes(self, image: Floats, lines: Sequence[Floats], out: Floats) -> Floats:
        targets = [*self._buffers[: len(lines) - 1], out]
        for line, step, target in zip(lines, stencils.steps(out), targets, strict=True):
            _correlate(image.ravel(), line, step, target.ravel())
            image = target
        return out


def gaussian_taps(variance: float, least: float = 1e-4) -> Kernel:
    """The discrete Gaussian, whose variance is exact however small, without taps below `least`."""
    taps = special.ive(np.arange(-40, 41), variance)
    taps = taps[taps > least]
    return np.asarray(taps / taps.sum())


def box_mean(array: Floats, width: int) -> Floats:
    return filtered(array, [np.full(width, 1 / width)] * array.ndim)
