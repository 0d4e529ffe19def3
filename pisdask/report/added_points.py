"""The resolution that a restoration reaches, from points that are added to its data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.measurement.one_band import Band
from pisdask.measurement.solving import Solver
from pisdask.model.result import IMAGE, PREDICTION, Result
from pisdask.psf import geometry
from pisdask.regions import Region, Shape

STRENGTHS = (5, 50)  # S/N of each point's flux


def widths_reached(
    solver: Solver, bands: Sequence[Band], results: Sequence[Result], number: int, core: Region
) -> dict[int, tuple[float, ...]]:
    """By S/N, the FWHM of a point in the band of this `number`. It is put at the darkest place amid `core`."""
    view, widths = bands[number].view, geometry.fwhm(bands[number].view.response.kernel)
    sides = [2 * round(width) + 1 for width in widths]
    light = ndimage.uniform_filter(results[number].planes[PREDICTION], sides)
    light[ndimage.minimum_filter(view.weight, sides) == 0] = np.inf
    middle = tuple(slice(p.start + (n := (p.stop - p.start) // 4), p.stop - n) for p in core)
    if not np.isfinite(light[middle].min()):
        return {}
    at = tuple(
        int(n + p.start)
        for n, p in zip(np.unravel_index(light[middle].argmin(), light[middle].shape), middle, strict=True)
    )
    stamp, found = regions.grown(tuple(slice(n, n + 1) for n in at), sides, light.shape), {}
    plain = replace(solver, aims=replace(solver.aims, layers=(), listing=False), history=False)
    for strength in STRENGTHS:
        pairs = zip(bands, results, strict=True)
        again = plain([_with_point(band, own.planes[PREDICTION], at, strength) for band, own in pairs])[number]
        change = np.nan_to_num(again.planes[IMAGE][stamp] - results[number].planes[IMAGE][stamp]).astype(float)
        if change.max() > 0:
            found[strength] = geometry.fwhm(np.pad(change.clip(0), 1))
    return found


def _with_point(band: Band, prediction: Floats, at: Shape, strength: int) -> Band:
    view = band.view
    grid = view.grid.with_margins(view.response.margins(view.response.spread))
    point = grid.zeros()
    point[grid.window][at] = 1
    image = np.maximum(view.response.operators(grid)(()).forward(point, grid.zeros())[grid.window], 0)
    sky = float(prediction[at]) / max(float(np.sum(view.weight * image**2)), 1e-30)  # its part of the flux's variance
    flux = strength * (strength + np.sqrt(strength**2 + 4 * max(sky, 0))) / 2
    return replace(band, view=replace(view, counts=view.counts + view.weight * image * np.float32(min(flux, 1e12))))
