"""Negative sources, as in a difference image. The model has no negative light, so all it can do is to say so."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pisdask.arrays import Kernel
from pisdask.calibration.patch import Patch
from pisdask.operators.blur.separable import box_mean, filtered, gaussian_taps
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.significance import SIGNIFICANT

_AROUND = 15  # pixels a side, over which the noise of a place is measured
_QUARTILE = float(special.ndtri(3 / 4))  # of a Gaussian, in standard deviations


def has_negative_sources(pieces: Sequence[Patch], psf: Kernel) -> bool:
    """Whether some place of about the PSF's size lies far below both 0 and its sky."""
    taps = [gaussian_taps(max(width / FWHM_PER_SIGMA, 1) ** 2, 1e-2) for width in geometry.fwhm(psf)]
    # Among all these places, noise reaches this limit as seldom as it reaches significance at one.
    limit = np.sqrt(SIGNIFICANT**2 + 2 * np.log(sum(piece.values.size for piece in pieces)))
    for piece in pieces:
        good = np.isfinite(piece.values)
        if not (good.any() and (unit := -piece.values[good].min()) > 0):
            continue
        values = np.where(good, piece.values, np.median(piece.values[good])) / unit
        smooth = filtered(values, taps)
        low, sky = np.quantile(smooth[good], [0.25, 0.5])
        # Where the noise is stronger than elsewhere, as in a shallow part of a mosaic, its dips are deeper too.
        rough = box_mean(np.abs(values - smooth) * good, _AROUND)[good]
        noise = (sky - low) / _QUARTILE * np.maximum(rough / max(np.median(rough), 1e-30), 1)
        if sky > low and (min(sky, 0) - smooth[good] > limit * noise).any():
            return True
    return False
