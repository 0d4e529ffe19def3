"""One PSF, or the images that a varying one is mixed from, out of the stamps of many sources."""

import numpy as np
from scipy import fft, ndimage

from pisdask.arrays import Kernel
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.psf.stars.cutouts import offsets_in, outskirts_of
from pisdask.psf.stars.likeness import ROUNDS, trust


def window(offsets: Kernel, width: Kernel) -> Kernel:
    """A Gaussian whose FWHM is `width`."""
    return np.asarray(np.exp(-((offsets * FWHM_PER_SIGMA / width) ** 2).sum(-1) / 2))


def aligned(stamp: Kernel, width: Kernel) -> tuple[Kernel, float, Kernel]:
    """The source moved to the middle by the Fourier shift theorem, its height, and its Gaussian-weighted centroid."""
    known = np.isfinite(stamp)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    filled = np.minimum(
        stamp[tuple(nearest)], np.where(known, np.inf, ndimage.gaussian_filter(np.nan_to_num(stamp), 1))
    )
    offsets = offsets_in(stamp.shape)
    centre = np.zeros(stamp.ndim)
    for _ in range(20):
        weights = filled * window(offsets - centre, width)
        centre = np.clip(np.tensordot(weights, offsets, stamp.ndim) / max(weights.sum(), 1e-30), -width, width)
    moved, core = fft.ifftn(ndimage.fourier_shift(fft.fftn(filled), -centre)).real, window(offsets, width)
    known = ndimage.shift(known.astype(float), -centre, order=1, mode="nearest") > 0.99
    return np.where(known, moved, np.nan), max(float(np.sum(moved * core) / np.sum(core**2)), 1e-30), centre


def components(shapes: Kernel, amounts: Kernel, weights: Kernel, noise: Kernel, width: Kernel) -> Kernel:
    """The images `c` in `shapes[n] = c[0] + Σ amounts[n, k] c[1 + k]`, by robust least squares in each pixel.

    Unknown pixels are NaN. A pixel that lies off by more than its star's `noise` and the other stars' spread there
    holds a faint neighbour or a cosmic ray. All images but the first fade out where they are mostly noise.
    """
    flat, middle = shapes.reshape(len(shapes), -1), np.average(amounts, 0, weights)
    known, values = np.isfinite(flat), np.nan_to_num(flat)
    design = np.column_stack([np.ones(len(shapes)), amounts - middle])
    prior = np.eye(design.shape[1])  # no image exceeds a star's height, which decides a pixel that too few stars show
    residuals = values - median(flat, weights)
    for _ in range(ROUNDS):
        spread = median(np.where(known, np.abs(residuals), np.nan), weights)
        usual = known * trust((residuals / np.hypot(noise[:, None], spread))[..., None])
        say = weights[:, None] * usual
        inverse = np.linalg.inv(np.tensordot(say, design[:, :, None] * design[:, None], (0, 0)) + prior)
        images = np.einsum("pab,pb->ap", inverse, (say * values).T @ design)
        residuals = values - design @ images
    scatter = (say * residuals**2).sum(0) / np.maximum(usual.sum(0) - len(images), 1)
    variances = (np.einsum("paa->ap", inverse) * scatter).reshape(-1, *shapes.shape[1:])
    images = images.reshape(variances.shape)
    # A star's own sky is a median, which whole counts and faint neighbours shift by more than the wings are high.
    images -= images.mean(tuple(range(1, images.ndim)), keepdims=True, where=outskirts_of(shapes.shape[1:], width))
    power, doubt = (ndimage.gaussian_filter(own[1:], (0, *width / FWHM_PER_SIGMA)) for own in (images**2, variances))
    images[1:] *= np.maximum(1 - doubt / np.maximum(power, 1e-30), 0)
    images[0] -= np.tensordot(middle, images[1:], 1)
    return np.asarray(images)


def median(rows: Kernel, weights: Kernel) -> Kernel:
    """The weighted median of each column, without its NaN; 0 where it has nothing else."""
    order = np.argsort(rows, 0)
    ranked = np.take_along_axis(rows, order, 0)
    below = np.cumsum(weights[order] * np.isfinite(ranked), 0)
    return np.asarray(np.nan_to_num(ranked[(below >= below[-1] / 2).argmax(0), np.arange(rows.shape[1])]))
