"""Picking the stars or beads that a PSF is measured from, in patches of an image."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.arrays import Kernel
from pisdask.errors import InputError
from pisdask.psf.stars.cutouts import ADVICE, Star, isolated, radii_for, typical_width
from pisdask.psf.stars.finder import find_blindly
from pisdask.regions import Shape

MEASURED = "measured from"  # how the note on such a PSF begins


@dataclass(frozen=True, eq=False)
class Sample:
    """The isolated, unsaturated `stars` among some `sources`, brightest first, and their typical FWHM."""

    stars: list[Star]
    sources: int
    width: Kernel

    @classmethod
    def of(
        cls, patches: Sequence[NDArray[Any]], size: Sequence[int] | None = None, origins: Sequence[Shape] = ()
    ) -> "Sample":
        """Bad pixels are NaN. `origins` says where each patch lies in the image."""
        pairs = zip(patches, origins or [(0,)] * len(patches), strict=True)
        usable = [(np.asarray(patch, np.float32), origin) for patch, origin in pairs if np.isfinite(patch).any()]
        width = typical_width([find_blindly(patch, np.full(patch.ndim, 2.5)) for patch, _ in usable])
        # A first look misjudges wide sources, whose noise it takes for several narrow ones.
        width = typical_width([find_blindly(patch, width) for patch, _ in usable], width)
        found = [(find_blindly(patch, width), origin) for patch, origin in usable]
        radii = np.array(size) // 2 if size else radii_for(width)
        stars = [star for peaks, origin in found for star in isolated(peaks, width, radii, origin)]
        if not stars:
            raise InputError(f"no star or bead is isolated, unsaturated and away from the edge; {ADVICE}")
        stars.sort(key=lambda star: -np.nanmax(star.stamp))
        return cls(stars, sum(len(peaks.heights) for peaks, _ in found), width)
