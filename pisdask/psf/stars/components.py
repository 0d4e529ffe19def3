"""The images that a varying PSF is made of, from stars that hold known amounts of each."""

import numpy as np
from scipy import ndimage

from pisdask.psf.profiles import Kernel

_ROUNDS = 4  # of leaving out stray pixels
_STRAY = 4.0  # standard deviations; a pixel further off holds a faint neighbour or a cosmic ray
_WOBBLE = 0.1  # of a pixel's value: its own photon noise and the error of the star's alignment
_RIDGE = 1e-4  # the pull towards 0 that decides a pixel which too few stars show
_POOLED = 1 / 3  # FWHM over which a component's signal is compared with its noise


def components(shapes: Kernel, amounts: Kernel, noise: Kernel, width: Kernel) -> Kernel:
    """The images `c` in `shapes[n] = c[0] + Σ amounts[n, k] c[1 + k]`, by weighted least squares in each pixel.

    Unknown pixels are NaN. All images but the first fade out where they are mostly noise, as in the far wings.
    """
    weights, known, values = noise**-2, np.isfinite(shapes).reshape(len(shapes), -1), np.nan_to_num(shapes)
    values, middle = values.reshape(known.shape), np.average(amounts, 0, weights)
    design = np.column_stack([np.ones(len(shapes)), amounts - middle])
    usual, ridge = known, _RIDGE * np.diag(weights @ design**2)
    for _ in range(_ROUNDS):
        trust = weights[:, None] * usual
        inverse = np.linalg.inv(np.tensordot(trust, design[:, :, None] * design[:, None], (0, 0)) + ridge)
        images = np.einsum("pab,pb->ap", inverse, (trust * values).T @ design)
        model = design @ images
        usual = known & (np.abs(values - model) <= _STRAY * np.hypot(noise[:, None], _WOBBLE * model))
    scatter = (trust * (values - model) ** 2).sum(0) / np.maximum(usual.sum(0) - len(images), 1)
    variances = (np.einsum("paa->ap", inverse) * scatter).reshape(-1, *shapes.shape[1:])
    images = images.reshape(variances.shape)
    power, doubt = (ndimage.gaussian_filter(own[1:], (0, *width * _POOLED)) for own in (images**2, variances))
    images[1:] *= np.maximum(1 - doubt / np.maximum(power, 1e-30), 0)
    images[0] -= np.tensordot(middle, images[1:], 1)
    return np.asarray(images)
