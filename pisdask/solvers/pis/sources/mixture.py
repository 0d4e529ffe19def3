"""The PSF as a sum of a few Gaussians, which gives a source's image and its derivatives in closed form.

It only steers the fit. Residuals come from the true response, so its errors slow a fit without biasing it.
"""

import math

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.operators.gaussians import SAMPLED, Gaussians, clipped

_ROUNDS = 30  # of expectation and maximisation


class Mixture:
    def __init__(self, kernel: Kernel, variances: Kernel, count: int) -> None:
        """`variances` are those of the kernel's core, from which `count` ever wider parts start."""
        at = np.argwhere(kernel > 0)
        light, at = kernel[kernel > 0], at - np.array(kernel.shape) // 2
        parts = Gaussians(
            np.tile(at[light.argmax()].astype(float), (count, 1)),
            np.full(count, 1 / count),
            np.diag(variances) * 3 ** np.arange(count)[:, None, None],
        )
        for _ in range(_ROUNDS):
            values = _bells(parts.places, parts.fluxes, parts.covariances, at.T)[0] + np.finfo(np.float32).tiny
            held = light * values / values.sum(0)
            fluxes = held.sum(1)
            places = held @ at / fluxes[:, None]
            apart = at - places[:, None]
            moments = (apart * held[..., None]).swapaxes(1, 2) @ apart / fluxes[:, None, None]
            parts = Gaussians(places, fluxes, clipped(moments, SAMPLED / 3))
        self._parts = parts

    def terms(self, places: Kernel, covariances: Kernel, offsets: Floats, order: int) -> Floats:
        """`[source, term, pixel]` at `offsets[axis, pixel]`, for a flux of 1.

        The image comes first. From `order` 1 on its derivatives by the place follow, and from 2 on those by the
        covariance's upper triangle.
        """
        axes, rows, columns = len(offsets), *np.triu_indices(len(offsets))
        out = np.zeros((len(places), (1, 1 + axes, 1 + axes + len(rows))[order], offsets.shape[1]), np.float32)
        for place, flux, covariance in zip(*vars(self._parts).values(), strict=True):
            values, slopes, precisions = _bells(places + place, flux, covariances + covariance, offsets)
            out[:, 0] += values
            if order:
                moved = slopes * values[:, None]
                out[:, 1 : 1 + axes] += moved
                for term, (i, j) in enumerate(zip(rows, columns, strict=True) if order > 1 else (), 1 + axes):
                    out[:, term] += (moved[:, i] * slopes[:, j] - precisions[:, i, j, None] * values) / (1 + (i == j))
        return out


def _bells(places: Kernel, fluxes: Kernel, covariances: Kernel, at: Floats) -> tuple[Floats, Floats, Floats]:
    """Each Gaussian's values `at[axis, pixel]`, the slopes of their logarithm by its place, and its precision."""
    precisions = np.linalg.inv(covariances).astype(np.float32)
    apart = at - places[..., None].astype(np.float32)
    slopes, peaks = precisions @ apart, fluxes / np.sqrt(np.linalg.det(2 * math.pi * covariances))
    squares = np.minimum(np.einsum("nap,nap->np", slopes, apart), 100)  # keeps clear of the slow denormal numbers
    return np.exp(squares / -2) * peaks[:, None].astype(np.float32), slopes, precisions
