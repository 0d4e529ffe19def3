"""Dupé, Fadili and Starck's method: forward-backward splitting after the Anscombe transform `V x = 2 sqrt(x + 3/8)`.

It minimises `½ ‖V counts - V A c‖² + sparsity · ‖details of c‖₁` subject to `Φ c >= 0`. A step that is safe even
where `A c = 0` would be hundreds of times too short, so it suits the data's dark level, and shrinks if it must.
"""

import math

import numpy as np

from pisdask.operators.priors.shrinkage import PositiveShrinkage
from pisdask.solvers.method import Brightness, Recipe, Weights
from pisdask.solvers.paper.classic import usual_gamma
from pisdask.solvers.paper.step_size import search_mu
from pisdask.solvers.paper.synthesis import Doubles, Move, Synthesis
from pisdask.solvers.problem import Problem


class Vstsr(Synthesis):
    reads = frozenset({"sparsity", "mu", "frame", "levels"})
    positive = needs_mu = True

    def __init__(self, problem: Problem, weights: Weights, recipe: Recipe) -> None:
        super().__init__(problem, weights, recipe)
        self.shrink = PositiveShrinkage(self.frame, self.frame.details, problem.free)
        self._stabilised = 2 * np.sqrt(self.counts + 3 / 8, dtype=float)
        self._mu = weights.mu or 1.0

    @classmethod
    def usual(cls, brightness: Brightness, recipe: Recipe, sparsity: float | None) -> Weights:
        return Weights(usual_gamma(brightness, recipe), mu=brightness.curvature)

    def _root(self, mean: Doubles) -> Doubles:
        return np.asarray(np.sqrt(self.weight * mean + 3 / 8))

    def slope(self) -> Doubles:
        return np.asarray(self.weight * (self._stabilised / self._root(self.mean) - 2))

    def _excess(self, move: Move) -> float:
        if (mean := self.mean + move.change).min() <= 0:
            return math.inf
        root = self._root(self.mean)
        return float(np.sum(self._stabilised * (self._root(mean) - root) ** 2 / root))

    def step(self) -> None:
        self._mu, move = search_mu(self.trials(), self._excess, self._mu, descend=False)
        if move:
            self.take(move)

    def objective(self) -> float:
        misfit = float(np.sum((self._stabilised - 2 * self._root(self.mean)) ** 2)) / 2
        return misfit + self.penalty(self.coefficients[: self.frame.details])
