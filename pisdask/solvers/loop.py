"""The one iteration loop, and the table of methods."""

import numpy as np

from pisdask.arrays import Floats
from pisdask.model.result import IMAGE, PREDICTION, Result
from pisdask.model.view import View
from pisdask.solvers.method import Method, Recipe, Weights
from pisdask.solvers.paper.classic import ClassicPis
from pisdask.solvers.paper.gis import Gis
from pisdask.solvers.paper.pidsplit import PidSplit
from pisdask.solvers.paper.rl import RichardsonLucy
from pisdask.solvers.paper.rltv import RichardsonLucyTv
from pisdask.solvers.paper.spiral import Spiral
from pisdask.solvers.paper.vstsr import Vstsr
from pisdask.solvers.pis.iteration import Pis
from pisdask.solvers.problem import Problem

METHODS: dict[str, type[Method]] = {
    "pis": Pis,
    "pis-classic": ClassicPis,
    "rl": RichardsonLucy,
    "rltv": RichardsonLucyTv,
    "gis": Gis,
    "pidsplit": PidSplit,
    "vstsr": Vstsr,
    "spiral": Spiral,
}


def begin(view: View, recipe: Recipe, weights: Weights, known: Floats | None = None) -> Method:
    kind = METHODS[recipe.method]
    return kind(Problem(view, kind.padding(weights, recipe), known), weights, recipe)


def iterate(state: Method, iterations: int, history: list[float] | None = None) -> Method:
    """Take `iterations` steps, or fewer if the recipe's stopping rule is met. Each objective goes to `history`."""
    rule, tolerance = state.recipe.stop, state.recipe.tolerance
    if history is None and rule == "objective":
        history = []
    if history is not None:
        history.append(state.objective())
    image = state.image().astype(float) if rule == "image" else None
    for _ in range(iterations):
        state.step()
        if history is not None:
            history.append(state.objective())
            if rule == "objective" and abs(history[-1] - history[-2]) <= tolerance * abs(history[-2]):
                break
        if image is not None:
            before, image = image, state.image().astype(float)
            if np.linalg.norm(image - before) <= tolerance * np.linalg.norm(before):
                break
    return state


def solve(view: View, recipe: Recipe, weights: Weights, iterations: int, history: bool = False) -> Result:
    objectives: list[float] = []
    sources = METHODS[recipe.method].compact(view, weights)
    state = iterate(
        begin(view, recipe, weights, sources.light if sources else None), iterations, objectives if history else None
    )
    state.stop()
    problem, image, prediction = state.problem, state.image(), state.prediction()
    del state  # its memory is needed below
    scene = METHODS[recipe.method].scene(problem, image, sources, prediction, weights)
    image = scene.drawn(recipe.resolution)
    image[problem.unseen()] = np.nan
    return Result({IMAGE: image, PREDICTION: prediction}, scene.sources, objectives)
