"""The paper's Poisson iterative shrinkage: `c ← S(c + Aᵀ(counts / A c - 1) / μ)`, its equation 15.

It minimises `E(c) = Σ A c - counts · log A c + sparsity · ‖c‖ₚᵖ`.
"""

from pisdask.operators.priors.frames import PIXEL
from pisdask.solvers.method import Brightness, Recipe, Weights
from pisdask.solvers.paper.step_size import search_mu
from pisdask.solvers.paper.synthesis import PoissonSynthesis
from pisdask.solvers.problem import Problem


class ClassicPis(PoissonSynthesis):
    reads = frozenset({"sparsity", "mu", "frame", "levels", "power", "mu_search", "fit_background"})
    needs_mu = True

    def __init__(self, problem: Problem, weights: Weights, recipe: Recipe) -> None:
        super().__init__(problem, weights, recipe)
        self.mu = 1.0
        self._objective = self.objective()
        self._ended = False

    @classmethod
    def usual(cls, brightness: Brightness, recipe: Recipe, sparsity: float | None) -> Weights:
        """A μ that each tile searched for itself would leave seams of 17% of the peak, so by default all share one."""
        return Weights(usual_gamma(brightness, recipe), mu=None if recipe.mu_search else brightness.curvature)

    def step(self) -> None:
        """A fixed μ is raised for any step that it would not let descend."""
        if self._ended:
            return
        fixed = self.weights.mu
        self.mu, move = search_mu(self.trials(), self.excess, fixed or self.mu, descend=not fixed)
        # Once rounding outweighs the gain, the next step would only repeat this one.
        self._ended = move is None or (objective := self.objective_after(move)) > self._objective
        if move and not self._ended:
            self.take(move)
            self._objective = objective


def usual_gamma(brightness: Brightness, recipe: Recipe) -> float:
    """A share of the gradient's noise, for a coefficient of the data's size.

    The penalty also pulls bright areas towards the background by a share of γ, hence the cap.
    """
    gamma = min((1.0 if recipe.frame == PIXEL else 0.12) * brightness.noise, 0.04)
    return float(gamma / (recipe.power * max(brightness.counts, 1) ** (recipe.power - 1)))
