"""The one iteration loop, and the table of methods."""

import numpy as np

from pisdask.operators.compiled import Floats
from pisdask.psf.profiles import Kernel
from pisdask.solvers.flux import balanced
from pisdask.solvers.method import Method, Weights
from pisdask.solvers.pis import Pis
from pisdask.solvers.problem import Observation, Problem
from pisdask.solvers.rl import RichardsonLucy

METHODS: dict[str, type[Method]] = {"pis": Pis, "rl": RichardsonLucy}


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
        image = balanced(problem, image, prediction)
    image[~problem.free[problem.window] & (observation.weight == 0)] = np.nan
    return image
