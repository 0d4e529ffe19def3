"""Gaussians of any size and shape, and their light on a grid."""

from dataclasses import dataclass

import numpy as np

from pisdask.arrays import Floats, Kernel, Rows
from pisdask.operators.simd.compiled import kernel
from pisdask.regions import Shape

SAMPLED = 0.4  # px², the least variance of a Gaussian whose peak on a pixel is under twice that on a corner
WELL_SAMPLED = 0.6  # one whose samples hold its moments to 10⁻⁴
_EXTENT = 5  # standard deviations that are drawn
_OFFSETS = np.arange(-3, 4)


@kernel("f8[:, ::1], f8[::1], f8[:, :, ::1], i8[:, ::1], f8[::1], f4[:, :, ::1]")
def _add(places: Kernel, fluxes: Kernel, precisions: Kernel, radii: Kernel, spare: Kernel, image: Floats) -> None:
    for n in range(len(fluxes)):
        p, (z, y, x), (depth, rows, columns) = precisions[n], places[n], radii[n]
        middle, total = (round(z), round(y), round(x)), 0.0
        for adding in range(2):
            at = 0
            for k in range(middle[0] - depth, middle[0] + depth + 1):
                for j in range(middle[1] - rows, middle[1] + rows + 1):
                    a, b = k - z, j - y
                    level, slope = p[0, 0] * a * a + 2 * p[0, 1] * a * b + p[1, 1] * b * b, p[0, 2] * a + p[1, 2] * b
                    inside = 0 <= k < image.shape[0] and 0 <= j < image.shape[1]
                    for i in range(middle[2] - columns, middle[2] + columns + 1):
                        if not adding:
                            square = level + (i - x) * (2 * slope + p[2, 2] * (i - x))
                            spare[at] = np.exp(-square / 2) if square < _EXTENT**2 else 0
                            total += spare[at]
                        elif inside and 0 <= i < image.shape[2]:
                            image[k, j, i] += spare[at] * fluxes[n] / total
                        at += 1


@dataclass(frozen=True, eq=False)
class Gaussians(Rows):
    """`places[n, axis]` in pixels, and `covariances[n, axis, axis]` in px²."""

    places: Kernel
    fluxes: Kernel
    covariances: Kernel

    def drawn(self, shape: Shape) -> Floats:
        """Each is sampled at the pixels and scaled to its flux, so none may be much narrower than `SAMPLED`."""
        image, lit, flat = np.zeros(shape, np.float32), self.fluxes > 0, (3 - len(shape), 0)
        covariances = self.covariances[lit]
        radii = np.ceil(_EXTENT * np.sqrt(covariances.diagonal(0, 1, 2))).astype(np.int64)
        places, radii = (np.pad(values, [(0, 0), flat]) for values in (self.places[lit], radii))
        precisions = np.pad(np.linalg.inv(covariances), [(0, 0), flat, flat])
        spare = np.empty((2 * radii + 1).prod(1).max(initial=0))
        _add(places, self.fluxes[lit], precisions, radii, spare, image.reshape(-1, *shape[-2:]))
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
    inverse = np.fft.irfft(1 / np.abs(np.fft.rfft(bell(min(variance, WELL_SAMPLED)), 64)))[np.arange(-16, 17)]
    moments = [1.0, 0.0]
    for order in range(2, len(_OFFSETS)):
        moments.append(-(order - 1) * max(variance - WELL_SAMPLED, 0) * moments[-2])
    return np.convolve(inverse / inverse.sum(), np.linalg.solve(np.vander(_OFFSETS, increasing=True).T, moments))


def bell(variance: float) -> Kernel:
    """The taps of a Gaussian, of that variance however small."""
    if variance < SAMPLED:
        return np.array([side := max(variance, 0) / 2, 1 - 2 * side, side])
    reach = round(_EXTENT * variance**0.5)
    taps = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
    return np.asarray(taps / taps.sum())
