"""Where the PSF is wrong, as the image's own point sources show it."""

from collections.abc import Sequence

import numpy as np

from pisdask.psf.prepare import Psf
from pisdask.psf.stars.stretches import stretches
from pisdask.regions import extent
from pisdask.report.crops import Viewer
from pisdask.report.evidence import StarMap

_FEWEST = 8  # sources; fewer make no map
_COMPACT = 0.5  # the least share of the sources that look like the PSF; otherwise they are cells or galaxies


def star_map(psf: Psf, viewer: Viewer, space: Sequence[str]) -> StarMap | None:
    """A stack is seen from the side, since its PSF changes most with depth."""
    found = stretches(psf, *viewer.samples())
    alike = [source for source in found if source.fits]
    if len(alike) < max(_FEWEST, _COMPACT * len(found)):
        return None
    down = "z" if "z" in space else "y"
    axes = [space.index(axis) for axis in ("x", down)]
    places = (
        100 * (np.array([source.place for source in alike]) - [part.start for part in viewer.box]) / extent(viewer.box)
    )
    excess = [np.expm1(source.logs.mean()) for source in alike]
    return StarMap([(x, y, own) for (x, y), own in zip(places[:, axes], excess, strict=True)], down)
