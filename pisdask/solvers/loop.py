"""The one iteration loop, and the table of methods."""

import numpy as np

from pisdask.arrays import Floats
from pisdask.model.scene import CompactSources
from pisdask.model.view import View
from pisdask.solvers.method import Method, Recipe, Solution, Weights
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


def settled(
    view: View, recipe: Recipe, weights: Weights, iterations: int, sources: CompactSources | None, history: bool = False
) -> Solution:
    objectives: list[float] = []
    state = begin(view, recipe, weights, sources.light if sources else None)
    iterate(state, iterations, objectives if history else None).stop()
    return Solution(state.problem, state.scene_image(), state.prediction(), sources, objectives)
