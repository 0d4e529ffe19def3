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
    work = np.multiply(view.counts, view.weight > 0)
    ratio = box_mean(work, width)
    expected = box_mean(np.multiply(view.weight, prediction, out=work), width)
    np.divide(np.maximum(ratio, 0, out=ratio), np.maximum(expected, tiny, out=expected), out=work)
    seen = None if view.weight.min() == view.weight.max() else box_mean(view.weight, width, expected)
    box_mean(work if seen is None else np.multiply(work, seen, out=work), width, ratio)
    if seen is not None:
        ratio /= np.maximum(box_mean(seen, width, work), tiny, out=work)
    pull = grid.padded(np.multiply(np.subtract(ratio, 1, out=work), view.weight, out=work))
    pull = problem.blur().adjoint(pull, grid.zeros())[problem.window]
    factor = np.divide(pull, np.maximum(problem.sensitivity[problem.window], SEEN, out=work), out=work)
    np.maximum(np.add(factor, 1, out=factor), 0, out=factor)
    if sources:
        at = np.rint(sources.measured.places).astype(np.intp).clip(0, np.subtract(image.shape, 1))
        sources = replace(sources, measured=replace(sources.measured, fluxes=sources.measured.fluxes * factor[*at.T]))
    factor *= np.subtract(image, sky := problem.sky(), out=expected)
    return np.add(factor, np.multiply(ratio, sky, out=ratio), out=factor), sources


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
