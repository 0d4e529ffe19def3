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
from pisdask.operators.simd.pointwise import in_strips, rebalanced, scaled_ratio, surplus, where_weighted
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
    view, grid, tiny = problem.view, problem.grid, 1e-12
    width = balance_width(image.ndim, view.background.typical)
    ratio = box_mean(work := in_strips(where_weighted, view.counts, view.weight), width)
    expected = box_mean(np.multiply(view.weight, prediction, out=work), width)
    even = view.weight.min() == view.weight.max()
    seen = np.broadcast_to(np.float32(1), image.shape) if even else box_mean(view.weight, width)
    box_mean(in_strips(scaled_ratio, ratio, expected, seen, tiny, out=work), width, ratio)
    seen, pull = seen if even else box_mean(seen, width, expected), grid.zeros()
    in_strips(surplus, ratio, seen, view.weight, tiny, out=pull[problem.window])
    pull, share = (array[problem.window] for array in (problem.blur().adjoint(pull, grid.zeros()), problem.sensitivity))
    if sources:
        at = np.rint(sources.measured.places).astype(np.intp).clip(0, np.subtract(image.shape, 1))
        fluxes = sources.measured.fluxes * np.maximum(pull[*at.T] / np.maximum(share[*at.T], SEEN) + 1, 0)
        sources = replace(sources, measured=replace(sources.measured, fluxes=fluxes))
    return in_strips(rebalanced, image, problem.sky(), ratio, pull, share, SEEN, out=work), sources


def smoothed(problem: Problem, image: Floats, strength: float) -> Floats:
    """With the wide detail that is no stronger than noise taken out. A background's own detail stays."""
    sky, exposure = problem.sky(), problem.local_exposure()
    # The photons that were counted set the noise, and those include stray light.
    counted = problem.level[problem.window]
    gain = np.float32(problem.throughput)
    light = starlet.shrunk(
        (image - sky) * gain, counted, None if exposure is None else exposure[problem.window], strength
    )
    light /= gain
    return np.maximum(np.add(light, sky, out=light), 0, out=light)
