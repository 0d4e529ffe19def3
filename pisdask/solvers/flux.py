"""Giving back the flux that regularisation moved.

Shrinkage takes a few photons from each source, and `f >= 0` turns noise on the background into flux.
"""

from functools import partial

import numpy as np

from pisdask.operators.compiled import Floats
from pisdask.operators.separable import box_mean
from pisdask.solvers.problem import SEEN, Problem

_WIDTH = {2: 15, 3: 7}  # pixels a side of a neighbourhood
_ENOUGH_PHOTONS = 50
_LIKELY_LOSS = 0.2  # a source whose flux the data fix less well than this keeps most of its shrinkage


def balance_width(dimensions: int, sky: float) -> int:
    """The side of a neighbourhood in which blank sky gives enough photons, up to three times the usual."""
    least = _WIDTH[dimensions]
    return max(least, min(int((_ENOUGH_PHOTONS / max(sky, 1e-9)) ** (1 / dimensions)), 3 * least)) | 1


def balanced(problem: Problem, image: Floats, prediction: Floats) -> Floats:
    """`image` with two smooth corrections, given the counts `prediction` that it implies."""
    counts, weight, background = (a[problem.window] for a in (problem.counts, problem.weight, problem.background))
    blur, tiny = problem.blur(), np.float32(1e-12)
    sources, light = image - background, np.maximum(prediction - background, 0)

    # What aperture photometry finds missing goes to the neighbourhood's sources, as far as it is significant.
    width = _WIDTH[image.ndim]
    local = partial(box_mean, width=width)
    held, expected = local(light * weight), local((light + background) * weight)
    doubt = expected / (_LIKELY_LOSS**2 * width**image.ndim)
    missing = (local(counts) - expected) * held / np.maximum(held**2 + doubt, tiny)
    gained = sources * np.maximum(local(missing), -1)
    work = problem.padded(gained)
    light = np.maximum(light + blur.forward(work, work)[problem.window], 0)

    # An EM step on binned data, which leaves each neighbourhood the photons that were counted in it.
    local = partial(box_mean, width=balance_width(image.ndim, problem.sky))
    seen = local(weight)
    ratio = np.maximum(local(counts), 0) / np.maximum(local(weight * (light + background)), tiny)
    ratio = local(ratio * seen) / np.maximum(local(seen), tiny)
    work = problem.padded((ratio - 1) * weight)
    change = blur.adjoint(work, work)[problem.window] / np.maximum(problem.sensitivity[problem.window], SEEN)
    return np.asarray((sources + gained) * np.maximum(1 + change, 0) + background * ratio)
