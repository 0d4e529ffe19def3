"""Giving back the flux that regularisation moved.

Shrinkage takes a few photons from each source, and `f >= 0` turns noise on the background into flux.
"""

from functools import partial

import numpy as np

from pisdask.operators.compiled import Floats
from pisdask.operators.pointwise import LEAST_MEAN
from pisdask.operators.separable import box_mean
from pisdask.solvers.problem import Problem

_WIDTH = {2: 15, 3: 7}  # pixels a side of a neighbourhood
_LIKELY_LOSS = 0.1  # a source whose flux the data fix less well than this keeps most of its shrinkage


def balanced(problem: Problem, image: Floats, prediction: Floats) -> Floats:
    """`image` with two smooth corrections, given the counts `prediction` that it implies."""
    width = _WIDTH[image.ndim]
    local = partial(box_mean, width=width)
    counts, weight, background = (a[problem.window] for a in (problem.counts, problem.weight, problem.background))
    light = np.maximum(prediction - background, 0)

    # A Newton step on the likelihood, for a common scale of the sources in each neighbourhood.
    share = light / np.maximum(light + background, np.float32(LEAST_MEAN))
    information = local(share * light * weight) + np.float32(1 / (_LIKELY_LOSS**2 * width**image.ndim))
    scale = np.maximum(1 + local(local(share * (counts - weight * (light + background))) / information), 0)

    # An EM step for a scale of everything, which leaves each neighbourhood the photons that were counted in it.
    tiny, seen = np.float32(1e-12), local(weight)
    ratio = np.maximum(local(counts), 0) / np.maximum(local(weight * (scale * light + background)), tiny)
    return np.asarray((scale * (image - background) + background) * local(ratio * seen) / np.maximum(local(seen), tiny))
