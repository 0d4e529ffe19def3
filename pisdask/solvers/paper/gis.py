"""Gaussian iterative shrinkage (Daubechies, Defrise and De Mol): `c ← S(c + Aᵀ(counts - A c) / μ)`.

It minimises `½ ‖counts - A c‖² + sparsity · ‖c‖ₚᵖ`.
"""

import numpy as np

from pisdask.solvers.method import Brightness, Recipe, Weights
from pisdask.solvers.paper.classic import usual_gamma
from pisdask.solvers.paper.synthesis import Doubles, Synthesis


class Gis(Synthesis):
    reads = frozenset({"sparsity", "mu", "frame", "levels", "power", "fit_background"})

    @classmethod
    def usual(cls, brightness: Brightness, recipe: Recipe, sparsity: float | None) -> Weights:
        """The Poisson method's weight times the noise variance, as in the paper."""
        return Weights(usual_gamma(brightness, recipe) * max(brightness.counts, 1))

    def slope(self) -> Doubles:
        return np.asarray((self.counts / np.where(self.good, self.weight, 1) - self.mean) * self.good)

    def step(self) -> None:
        """‖AᵀA‖ is at most 1, and 1 more with the constant. Below half of that, a given μ would diverge."""
        norm = 1 + self.recipe.fit_background
        self.take(self.trials()(max(self.weights.mu or 1.1 * norm, 0.51 * norm)))

    def objective(self) -> float:
        return float(np.sum(self.slope() ** 2)) / 2 + self.penalty(self.coefficients)
