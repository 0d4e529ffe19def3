"""One PSF from the stamps of many sources."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from pisdask.psf import cleaning
from pisdask.psf.profiles import FWHM_PER_SIGMA, Kernel
from pisdask.psf.stars.finding import offsets_in


def aligned(stamp: Kernel, width: Kernel) -> Kernel:
    """Move the source to the middle, by its Gaussian-weighted centroid and the Fourier shift theorem."""
    known = np.isfinite(stamp)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    filled = np.minimum(
        stamp[tuple(nearest)], np.where(known, np.inf, ndimage.gaussian_filter(np.nan_to_num(stamp), 1))
    )
    offsets = offsets_in(stamp.shape)
    centre = np.zeros(stamp.ndim)
    for _ in range(20):
        weights = filled * np.exp(-(((offsets - centre) * FWHM_PER_SIGMA / width) ** 2).sum(-1) / 2)
        centre = np.clip(np.tensordot(weights, offsets, stamp.ndim) / max(weights.sum(), 1e-30), -width, width)
    moved = fft.ifftn(ndimage.fourier_shift(fft.fftn(filled), -centre)).real
    return np.where(ndimage.shift(known.astype(float), -centre, order=1, mode="nearest") > 0.99, moved, np.nan)


def average(stamps: Sequence[Kernel], width: Kernel) -> tuple[Kernel, int]:
    """The flux-weighted mean of the stamps that resemble their median, without single deviant pixels."""
    stack = np.ma.masked_invalid([aligned(stamp, width) for stamp in stamps])
    offsets = offsets_in(stack.shape[1:])
    distance = np.linalg.norm(offsets / width, axis=-1)
    core = distance <= 0.7
    flux = np.maximum(stack[:, core].mean(1).filled(0), 1e-30)
    shapes = stack / flux.reshape(-1, *[1] * len(width))
    residual = shapes - np.ma.median(shapes, axis=0)
    noise = np.array(
        [cleaning.robust_deviation(r[distance > 1].compressed()) if r[distance > 1].count() else 0 for r in residual]
    )
    # Misfit beyond what noise explains marks galaxies, doubles and clumps of beads.
    misfit = np.sqrt((residual[:, distance <= 1.5] ** 2).mean(1).filled(np.inf)) / np.hypot(noise, 0.01)
    kept = misfit <= 2 * np.median(misfit)
    spread = np.hypot(noise.reshape(-1, *[1] * len(width)), 0.1 * np.ma.median(shapes, axis=0) + 1e-3)
    shapes = np.ma.masked_where(np.abs(residual) > 5 * spread, shapes)
    # No single source may decide the result, however bright.
    weights = np.minimum(flux, 4 * np.median(flux))
    return np.ma.filled(np.ma.average(shapes[kept], axis=0, weights=weights[kept]), 0), int(kept.sum())
