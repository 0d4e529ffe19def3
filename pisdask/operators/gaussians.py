"""Gaussians of any size and shape, and their light on a grid."""

import math
from dataclasses import dataclass

import numpy as np

from pisdask.arrays import Floats, Kernel, Rows
from pisdask.operators.simd.compiled import kernel, part
from pisdask.operators.simd.lanes import WIDTH, Lanes, full, item, load, minimum, store
from pisdask.regions import Shape

SAMPLED = 0.4  # px², the least variance of a Gaussian whose peak on a pixel is under twice that on a corner
WELL_SAMPLED = 0.6  # one whose samples hold its moments to 10⁻⁴
_EXTENT = 5  # standard deviations that are drawn
_OFFSETS = np.arange(-3, 4)
_TRIANGLES = {axes: np.triu_indices(axes) for axes in (2, 3)}


@part
def falloff(square: Lanes) -> Lanes:
    """`exp(-square / 2)` to about 10⁻⁵ of its peak. It stops falling well before the slow denormal numbers."""
    x = minimum(square, 50.0) * (-1 / 128)
    value = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
    for _ in range(6):
        value *= value
    return value


@part
def total(values: Lanes, spare: Floats) -> float:
    store(spare, 0, values)
    summed = 0.0
    for i in range(WIDTH):
        summed += item(spare, i)
    return summed


@part
def inverted(zz: float, zy: float, zx: float, yy: float, yx: float, xx: float) -> tuple[tuple[float, ...], float]:
    """The upper triangle of a symmetric matrix's inverse, and its determinant."""
    a, b, c = yy * xx - yx * yx, zx * yx - zy * xx, zy * yx - zx * yy
    determinant = zz * a + zy * b + zx * c
    d, e, f, scale = zz * xx - zx * zx, zy * zx - zz * yx, zz * yy - zy * zy, 1 / determinant
    return (a * scale, b * scale, c * scale, d * scale, e * scale, f * scale), determinant


@kernel("f8[:, ::1], b1, b1, f4[::1], f4[::1], f4[:, :, ::1]")
def _add(packed: Kernel, flat: bool, summed: bool, ramp: Floats, spare: Floats, image: Floats) -> None:
    """Row by row within each one's ellipsoid. Unless `summed`, its integral stands for the sum of its samples."""
    depth, height, width = image.shape
    for own in packed:
        z, y, x, zz, zy, yy = own[0], own[1], own[2], own[3], own[4], own[6]
        p, determinant = inverted(zz, zy, own[5], yy, own[7], own[8])
        peak, sums = own[9] / math.sqrt(8 * math.pi**3 * determinant), full(0.0)
        deep = 0.0 if flat else _EXTENT * math.sqrt(zz)
        down, across = yy - zy * zy / zz, 1 / p[5]  # variances, given the axes before
        for adding in range(0 if summed else 1, 2):
            if adding and summed:
                peak = own[9] / total(sums, spare)
            first, last = math.ceil(z - deep), math.floor(z + deep)
            for k in range(max(first, 0), min(last + 1, depth)) if adding else range(first, last + 1):
                plane, row = (k - z) * (k - z) / zz, y + (k - z) * zy / zz
                reach = math.sqrt(max(_EXTENT**2 - plane, 0.0) * down)
                top, bottom = math.ceil(row - reach), math.floor(row + reach) + 1
                steep, tilt = 1 / down, p[4] * across
                centre = x - p[2] * (k - z) * across + tilt * y
                for j in range(max(top, 0), min(bottom, height)) if adding else range(top, bottom):
                    level = plane + (j - row) * (j - row) * steep
                    middle = centre - tilt * j
                    half = math.sqrt(max(_EXTENT**2 - level, 0.0) * across)
                    for i in range(math.ceil(middle - half), math.floor(middle + half) + 1, WIDTH):
                        apart = load(ramp, 0) + (i - middle)
                        square = level + p[5] * apart * apart
                        # It fades out at the ellipsoid, so no value depends on where the vectors end.
                        values = falloff(square) * (0.0 - minimum(0.0 - minimum(float(_EXTENT**2) - square, 1.0), 0.0))
                        if not adding:
                            sums += values
                        elif 0 <= i <= width - WIDTH:
                            at = (k * height + j) * width + i
                            store(image, at, load(image, at) + peak * values)
                        else:
                            store(spare, 0, peak * values)
                            for lane in range(max(-i, 0), min(width - i, WIDTH)):
                                image[k, j, i + lane] += spare[lane]


@dataclass(frozen=True, eq=False)
class Gaussians(Rows):
    """`places[n, axis]` in pixels, and `covariances[n, axis, axis]` in px²."""

    places: Kernel
    fluxes: Kernel
    covariances: Kernel

    def packed(self) -> Kernel:
        """`[n, 10]` for kernels: the place, the upper triangle and the flux, always in 3-D."""
        count, axes = self.places.shape
        rows, columns = _TRIANGLES[axes]
        packed = np.zeros((count, 10))
        packed[:, 3], packed[:, 9] = 1 / (2 * math.pi), self.fluxes  # a variance for which the peak is the integral
        packed[:, 3 - axes : 3], packed[:, 9 - len(rows) : 9] = self.places, self.covariances[:, rows, columns]
        return packed

    def drawn(self, shape: Shape) -> Floats:
        """Each is sampled at the pixels and scaled to its flux, so none may be much narrower than `SAMPLED`."""
        return self.added_to(np.zeros(shape, np.float32), well_sampled=False)

    def added_to(self, image: Floats, well_sampled: bool) -> Floats:
        """It takes half the time if all are known to be `WELL_SAMPLED`."""
        vectors = np.arange(WIDTH, dtype=np.float32), np.empty(WIDTH, np.float32)
        lit, planes = self.packed()[self.fluxes > 0], image.reshape(-1, *image.shape[-2:])
        _add(lit, image.ndim == 2, not well_sampled, *vectors, planes)
        return image


def clipped(matrices: Kernel, least: float, most: float = np.inf) -> Kernel:
    """Symmetric matrices, with their eigenvalues kept within bounds."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.clip(values, least, most)[..., None, :] @ vectors.swapaxes(-1, -2))


def sharpening(variance: float) -> Kernel:
    """Taps that take `variance` from a Gaussian's.

    Up to `WELL_SAMPLED` they are the exact inverse of its samples, so a point on a pixel becomes that pixel alone. For
    the rest, which no PSF near the pixels' size could bear, they have the first moments of a negative variance.
    """
    inverse = np.fft.irfft(1 / np.abs(np.fft.rfft(bell(min(variance, WELL_SAMPLED)), 64)))[np.arange(-12, 13)]
    inverse[[0, -1]] += (1 - inverse.sum()) / 2  # the taps alternate, so the last can stand for all beyond them
    if variance <= WELL_SAMPLED:
        return inverse
    moments = [1.0, 0.0]
    for order in range(2, len(_OFFSETS)):
        moments.append(-(order - 1) * (variance - WELL_SAMPLED) * moments[-2])
    return np.convolve(inverse, np.linalg.solve(np.vander(_OFFSETS, increasing=True).T, moments))


def bell(variance: float) -> Kernel:
    """The taps of a Gaussian, of that variance however small."""
    if variance < SAMPLED:
        return np.array([side := max(variance, 0) / 2, 1 - 2 * side, side])
    reach = round(_EXTENT * variance**0.5)
    taps = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
    return np.asarray(taps / taps.sum())
