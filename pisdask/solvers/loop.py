"""The one iteration loop, and the table of methods."""

from functools import partial

import numpy as np

from pisdask.operators.compiled import Floats
from pisdask.operators.separable import box_mean
from pisdask.psf.profiles import Kernel
from pisdask.solvers.method import Method, Weights
from pisdask.solvers.pis import Pis
from pisdask.solvers.problem import Observation, Problem
from pisdask.solvers.rl import RichardsonLucy

METHODS: dict[str, type[Method]] = {"pis": Pis, "rl": RichardsonLucy}
_BALANCE_WIDTH = {2: 17, 3: 7}


def iterate(state: Method, iterations: int) -> Method:
    for _ in range(iterations):
        state.step()
    return state


def solve(observation: Observation, kernel: Kernel, method: str, weights: Weights, iterations: int) -> Floats:
    """`f + b` in photons. It is NaN deep inside gaps, where no data see the image."""
    kind = METHODS[method]
    problem = Problem(observation, kernel, kind.spread(weights))
    state = iterate(kind(problem, weights), iterations)
    image, prediction = state.image(), state.prediction()
    del state  # its memory is needed below
    if kind.regularised:
        image *= _balance(problem, prediction)
    image[~problem.free[problem.window] & (observation.weight == 0)] = np.nan
    return image


def _balance(problem: Problem, prediction: Floats) -> Floats:
    """A smooth factor that gives each neighbourhood the flux that was observed in it.

    Shrinkage loses a few photons from each source, and `f >= 0` turns noise on the background into flux.
    This is one EM step on heavily binned data, which undoes both.
    """
    binned = partial(box_mean, width=_BALANCE_WIDTH[prediction.ndim])
    weight = problem.weight[problem.window]
    tiny = np.float32(1e-12)
    expected, seen = binned(np.maximum(prediction, 0) * weight), binned(weight)
    ratio = np.maximum(binned(problem.counts[problem.window]), 0) / np.maximum(expected, tiny)
    return np.asarray(binned(ratio * seen) / np.maximum(binned(seen), tiny))
