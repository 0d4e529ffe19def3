"""The PSF as a sum of a few Gaussians, which gives a source's image and its derivatives in closed form.

It only steers the fit. Residuals come from the true response, so its errors slow a fit without biasing it.
"""

from functools import lru_cache

import numpy as np

from pisdask.arrays import Kernel
from pisdask.operators.gaussians import SAMPLED, Gaussians, clipped
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.regions import Shape

_ROUNDS = 30  # of expectation and maximisation


def mixture_of(kernel: Kernel, count: int) -> Gaussians:
    """`count` ever wider parts start from the kernel's core."""
    return _fitted(np.asarray(kernel, float).tobytes(), kernel.shape, count)


@lru_cache(16)
def _fitted(values: bytes, shape: Shape, count: int) -> Gaussians:
    kernel = np.frombuffer(values).reshape(shape)
    light, at = kernel[kernel > 0], np.argwhere(kernel > 0) - np.array(shape) // 2
    core = np.diag(np.square(geometry.fwhm(kernel))) / FWHM_PER_SIGMA**2
    apart, fluxes = np.tile((at - at[light.argmax()]).T, (count, 1, 1)), np.ones(count)
    covariances = core * 3 ** np.arange(count)[:, None, None]
    for _ in range(_ROUNDS):
        squares = np.minimum((np.linalg.inv(covariances) @ apart * apart).sum(1), 100)
        bells = np.exp(squares / -2) * (fluxes / np.sqrt(np.linalg.det(covariances)))[:, None]
        held = light * bells / bells.sum(0)
        fluxes = held.sum(1)
        places = held @ at / fluxes[:, None]
        apart = at.T - places[..., None]
        covariances = clipped(apart * held[:, None] @ apart.swapaxes(1, 2) / fluxes[:, None, None], SAMPLED / 3)
    return Gaussians(places, fluxes, covariances)
