"""How far beyond a tile the solver must see for the tile to match an untiled run."""

import math

from pisdask.psf import geometry
from pisdask.psf.profiles import FWHM_PER_SIGMA, Kernel
from pisdask.regions import Shape


def halo_for(kernel: Kernel, smoothness: float | None, iterations: int | None) -> Shape:
    """Per axis. A setting that is None is not tuned yet, and is taken at its most demanding."""
    sigmas = [width / FWHM_PER_SIGMA for width in geometry.fwhm(kernel)]
    wings = geometry.radii_holding(kernel, 1e-2)
    return tuple(math.ceil(max(16 + 14 * sigma, 16 + wing) / 4) * 4 for sigma, wing in zip(sigmas, wings, strict=True))
