"""A tile's sources as rows of numbers, in the input's units and at their places in the mosaic."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.arrays import Flags, Kernel
from pisdask.images.layout import Layout
from pisdask.model.result import Listed
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.regions import Region

Table = NDArray[np.void]
FLAGS = ("saturated", "blended", "edge", "masked")
MARGIN = 1  # pixel around a tile within which it lists sources too, since its neighbour may place them otherwise
_VALUES = ("flux", "flux_error", "significance", "pointness", "size", "size_error")
_SHAPE = ("ellipticity", "ellipticity_error", "angle")
_DEPTH = ("size_z", "size_z_error")


def row_type(layout: Layout) -> np.dtype[Any]:
    """`source` numbers a tile's sources, and `place` has a value for every axis of the image."""
    values = (*_VALUES, *_DEPTH * (len(layout.spatial) == 3), *_SHAPE)
    places = [("source", "i8"), ("place", "f8", len(layout.shape)), ("place_error", "f8", len(layout.spatial))]
    return np.dtype([*places, *((name, "f8") for name in values), *((name, "?") for name in FLAGS)])


def rows_of(
    found: Listed, layout: Layout, outer: Region, tile: Region, gain: float, flaws: dict[str, Flags], widths: Kernel
) -> Table:
    """Those of `tile`, from what was `found` in `outer`. `gain` is the photons in one input unit.

    `flaws` has the pixels that raise each flag within a FWHM, which is `widths`. Beyond them lies the edge.
    """
    spatial = list(layout.spatial)
    corner, (low, high) = np.array([part.start for part in outer]), np.array([(p.start, p.stop) for p in tile]).T
    inside = (found.places + corner[spatial]).clip(0, np.subtract(layout.plane_shape, 1)) + 1 / 2
    own = ((inside >= low[spatial] - MARGIN / 2) & (inside < high[spatial] + MARGIN / 2)).all(1)
    rows, found = np.zeros(own.sum(), row_type(layout)), found[own]
    rows["source"], rows["place"] = np.flatnonzero(own), corner
    rows["place"][:, spatial] += found.places
    columns = {"place_error": found.place_errors, "flux": found.fluxes / gain, "flux_error": found.flux_errors / gain}
    columns |= {"significance": found.significance, "pointness": found.pointness, "blended": found.blended}
    columns |= {name: _near(flags, found.places, widths, name == "edge") for name, flags in flaws.items()}
    for name, values in (columns | _shapes(found.spreads, found.spread_errors)).items():
        rows[name] = values
    return rows


def _near(flags: Flags, places: Kernel, widths: Kernel, beyond: bool) -> Flags:
    at, radii = np.rint(places).astype(np.intp), np.ceil(widths).astype(np.intp)
    outside = ((at < radii) | (at >= flags.shape - radii)).any(1) & beyond
    if not (len(at) and flags.any()):
        return np.asarray(outside)
    grown = ndimage.maximum_filter(flags, 2 * radii + 1)
    return np.asarray(outside | grown[*at.clip(0, np.subtract(flags.shape, 1)).T])


def _width(variance: Kernel, error: Kernel) -> tuple[Kernel, Kernel]:
    """The FWHM, with an error that stays finite for a point."""
    width, wider = (FWHM_PER_SIGMA * np.sqrt(np.maximum(variance, 0) + more) for more in (0, error))
    return width, wider - width


def _shapes(spreads: Kernel, errors: Kernel) -> dict[str, Kernel]:
    """Across y and x, and along z. An axis counts as no shorter than its error, so a point comes out round."""
    yy, xx, yx = spreads[:, -2, -2], spreads[:, -1, -1], spreads[:, -2, -1]
    error = np.maximum(np.hypot(errors[:, -2, -2], errors[:, -1, -1]) / math.sqrt(2), 1e-12)
    mean, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, yx)
    long, short = np.maximum(mean + half, error), np.maximum(mean - half, error)
    ratio, angle = np.sqrt(short / long), np.degrees(np.arctan2(2 * yx, xx - yy)) / 2
    shapes = dict(zip(_VALUES[-2:], _width(mean, error / math.sqrt(2)), strict=True))
    shapes |= zip(_SHAPE, (1 - ratio, ratio / 2 * np.hypot(error / long, error / short), angle), strict=True)
    if spreads.shape[1] == 3:
        shapes |= zip(_DEPTH, _width(spreads[:, 0, 0], errors[:, 0, 0]), strict=True)
    return shapes
