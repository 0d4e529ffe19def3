"""Negative sources, as in a difference image. The model has no negative light, so all it can do is to say so."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pisdask.arrays import Kernel
from pisdask.calibration.patch import Patch
from pisdask.operators.blur.separable import box_mean, filtered, gaussian_taps
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA

_SIGNIFICANT = 8.0  # standard deviations; noise stays within 6, and a sky that was subtracted unevenly adds to it
_AROUND = 15  # pixels a side, over which the noise of a place is measured
_QUARTILE = float(special.ndtri(3 / 4))  # of a Gaussian, in standard deviations


def has_negative_sources(pieces: Sequence[Patch], psf: Kernel) -> bool:
    """Whether some place of about the PSF's size lies far below both 0 and its sky."""
    taps = [gaussian_taps(max(width / FWHM_PER_SIGMA, 1) ** 2, 1e-2) for width in geometry.fwhm(psf)]
    for piece in pieces:
        good = np.isfinite(piece.values)
        if not (good.any() and (unit := -piece.values[good].min()) > 0):
            continue
        values = np.where(good, piece.values, np.median(piece.values[good])) / unit
        smooth = filtered(values, taps)
        low, sky = np.quantile(smooth[good], [0.25, 0.5])
        depth = min(sky, 0) - smooth
        if sky > low and (deep := good & (depth > _SIGNIFICANT * (sky - low) / _QUARTILE)).any():
            # Where the noise is stronger than elsewhere, as in a shallow part of a mosaic, its dips are deeper too.
            rough = box_mean(np.abs(values - smooth) * good, _AROUND)
            local = np.maximum(rough[deep] / max(np.median(rough[good]), 1e-30), 1)
            if (depth[deep] > _SIGNIFICANT * (sky - low) / _QUARTILE * local).any():
                return True
    return False
