"""Harmany, Marcia and Willett's SPIRAL in an orthogonal basis, averaged over shifts of that basis.

Each shift minimises `Σ A c - counts · log A c + sparsity · ‖c‖₁` subject to `Φ c >= 0`, through separable quadratic
models whose curvature is Barzilai and Borwein's.
"""

import itertools
import math
from collections import deque

import numpy as np

from pisdask.arrays import Floats
from pisdask.operators.priors import frames
from pisdask.operators.priors.shrinkage import PositiveShrinkage
from pisdask.regions import Shape
from pisdask.solvers.method import Brightness, Recipe, Weights
from pisdask.solvers.paper.step_size import MOST_CURVATURE
from pisdask.solvers.paper.synthesis import InFrame, PoissonSynthesis
from pisdask.solvers.problem import Problem

_MEMORY = 10  # a step must improve on the worst of this many objectives
_DECREASE = 0.1
_DOUBLINGS = 12


class Cycle(PoissonSynthesis):
    positive = True

    def __init__(self, problem: Problem, weights: Weights, recipe: Recipe, shift: Shape | None = None) -> None:
        super().__init__(problem, weights, recipe, shift)
        self.shrink = PositiveShrinkage(self.frame, self.coefficients.size, problem.free)
        self._curvature = 1 / float(self.mean[self.good].min())
        self._past = deque([self.objective()], _MEMORY)

    def step(self) -> None:
        trial = self.trials()
        for curvature in (self._curvature * 2**doubling for doubling in range(_DOUBLINGS)):
            move = trial(curvature)
            objective = self.objective_after(move)
            if move.length and objective <= max(self._past) - _DECREASE * curvature / 2 * move.length:
                self.take(move)
                self._past.append(objective)
                bending = float(np.sum(self.counts * (move.change / self.mean) ** 2))
                self._curvature = min(max(bending / move.length, 1 / MOST_CURVATURE), MOST_CURVATURE)
                return
        self._curvature = min(2 * self._curvature, MOST_CURVATURE)


class Spiral(InFrame):
    reads = frozenset({"sparsity", "frame", "levels", "cycles"})
    default = Recipe(frame="haar")
    longest_tuning = 64

    def __init__(self, problem: Problem, weights: Weights, recipe: Recipe) -> None:
        super().__init__(problem, weights, recipe)
        self.cycles = [Cycle(problem, weights, recipe, shift) for shift in shifts(recipe, len(problem.shape))]

    @classmethod
    def usual(cls, brightness: Brightness, recipe: Recipe, sparsity: float | None) -> Weights:
        return Weights(brightness.noise)

    @classmethod
    def extra_planes(cls, recipe: Recipe, dimensions: int) -> int:
        return 5 + 7 * len(shifts(recipe, dimensions))

    def step(self) -> None:
        for cycle in self.cycles:
            cycle.step()

    def image(self) -> Floats:
        return np.asarray(sum(cycle.image() for cycle in self.cycles) / np.float32(len(self.cycles)))

    def prediction(self) -> Floats:
        return np.asarray(sum(cycle.prediction() for cycle in self.cycles) / np.float32(len(self.cycles)))

    def objective(self) -> float:
        return math.fsum(cycle.objective() for cycle in self.cycles) / len(self.cycles)


def shifts(recipe: Recipe, dimensions: int) -> list[Shape]:
    """Distinct shifts, the first of them none, that spread evenly over the blocks of every level.

    Each level takes its bits from the next digit of the cycle's number, mixed with the digits before it.
    """
    levels, corners = 0 if recipe.frame == frames.PIXEL else recipe.levels, 1 << dimensions
    found = []
    for cycle in range(min(recipe.cycles, corners**levels)):
        digits = (cycle // corners**level for level in range(levels))
        mixed = list(enumerate(itertools.accumulate(digits, lambda before, digit: 3 * before + digit)))
        found.append(tuple(sum((digit >> axis & 1) << level for level, digit in mixed) for axis in range(dimensions)))
    return found
