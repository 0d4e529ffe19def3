"""After the last step: the scales that are wider than the iteration's frame.

Shrinkage takes a few photons from each source, and `f >= 0` turns noise on the background into flux. Both are undone
by a step on binned data, where the likelihood needs no prior.
"""

from dataclasses import replace

import numpy as np

from pisdask.arrays import Floats
from pisdask.model.response import SEEN
from pisdask.model.scene import CompactSources
from pisdask.operators import starlet
from pisdask.operators.blur.separable import box_mean
from pisdask.solvers.problem import Problem

_WIDTH = {2: 15, 3: 7}  # pixels a side of a neighbourhood, about a photometric aperture
_ENOUGH_PHOTONS = 50  # fix a neighbourhood's level to a seventh


def balance_width(dimensions: int, sky: float) -> int:
    """The side of a neighbourhood in which blank sky gives enough photons, up to three times the usual."""
    least = _WIDTH[dimensions]
    return max(least, min(int((_ENOUGH_PHOTONS / max(sky, 1e-9)) ** (1 / dimensions)), 3 * least)) | 1


def balanced(
    problem: Problem, image: Floats, sources: CompactSources | None, prediction: Floats
) -> tuple[Floats, CompactSources | None]:
    """Both parts after an EM step on binned data, which leaves each neighbourhood the photons that were counted."""
    view, grid, tiny = problem.view, problem.grid, np.float32(1e-12)
    width = balance_width(image.ndim, view.background.typical)
    ratio = np.maximum(box_mean(view.counts * (view.weight > 0), width), 0)
    ratio /= np.maximum(box_mean(view.weight * prediction, width), tiny)
    if view.weight.min() == view.weight.max():
        ratio = box_mean(ratio, width)
    else:
        seen = box_mean(view.weight, width)
        ratio = box_mean(ratio * seen, width) / np.maximum(box_mean(seen, width), tiny)
    factor = problem.blur().adjoint(grid.padded(view.weight * (ratio - 1)), grid.zeros())[problem.window]
    factor = np.maximum(1 + factor / np.maximum(problem.sensitivity[problem.window], SEEN), 0)
    if sources:
        at = np.rint(sources.measured.places).astype(np.intp).clip(0, np.subtract(image.shape, 1))
        sources = replace(sources, measured=replace(sources.measured, fluxes=sources.measured.fluxes * factor[*at.T]))
    return (image - problem.sky()) * factor + ratio * problem.sky(), sources


def smoothed(problem: Problem, image: Floats, strength: float) -> Floats:
    """With the wide detail that is no stronger than noise taken out. A background's own detail stays."""
    sky, exposure = problem.sky(), problem.local_exposure()
    # The photons that were counted set the noise, and those include stray light.
    counted = problem.without_sources()[problem.window]
    light = (image - sky) * np.float32(problem.throughput)
    light = starlet.shrunk(light, counted, None if exposure is None else exposure[problem.window], strength)
    return np.maximum(light / np.float32(problem.throughput) + sky, 0)
