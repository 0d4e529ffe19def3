"""What the methods share that solve for coefficients `c` in a frame, with `A c = H Φ c + b`."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.arrays import Floats
from pisdask.model.grid import Padding
from pisdask.operators.priors import frames
from pisdask.operators.priors.shrinkage import shrunk
from pisdask.regions import Shape
from pisdask.solvers.method import LEAST_LIGHT, Method, Recipe, Weights
from pisdask.solvers.problem import Problem

Doubles = NDArray[Any]  # float64, in the data's window
_DARK_WIDTH = 13
_WIDEST_MARGIN = 32


@dataclass(frozen=True, eq=False)
class Move:
    """A trial step: where it leads, what it adds to the constant and to `A c`, and its squared length."""

    coefficients: Floats
    constant: float
    change: Doubles
    length: float


class InFrame(Method):
    """A method whose prior lies in the recipe's frame."""

    @classmethod
    def padding(cls, weights: Weights, recipe: Recipe) -> Padding:
        block = 2**recipe.levels if frames.is_wavelet(recipe.frame) else 1
        return Padding(min(cls.reach(recipe), _WIDEST_MARGIN), block)

    @classmethod
    def reach(cls, recipe: Recipe) -> int:
        return frames.reach(recipe.frame, recipe.levels)


class Synthesis(InFrame):
    """`mean` is `A c` in double precision. Each move's own image is added to it, so that the small differences of the
    objective do not drown in the rounding of a large one.

    These methods assume a positive background, and stall where `A c` meets 0. Where the data are darker than
    `LEAST_LIGHT`, the shortfall is therefore added to the counts and to `b` alike.
    """

    positive = False
    longest_tuning = 256

    def __init__(self, problem: Problem, weights: Weights, recipe: Recipe, shift: Shape | None = None) -> None:
        super().__init__(problem, weights, recipe)
        origin = np.add(problem.grid.origin, shift or 0)
        self.frame = frames.make_frame(recipe.frame, recipe.levels, problem.shape, tuple(origin))
        self.shrink: Callable[[Floats, Floats, float, float], Floats] = partial(shrunk, power=recipe.power)
        self._blur = problem.blur()
        self.weight = problem.weight[problem.window]
        self.good = self.weight > 0
        self._background = problem.view.background.total
        lift = np.maximum(LEAST_LIGHT - ndimage.minimum_filter(problem.smooth[problem.window], _DARK_WIDTH), 0)
        self.counts: Floats = np.maximum(problem.counts[problem.window] + lift * self.weight, 0)
        start = problem.filled() - problem.grid.extended(self._background)
        self.coefficients = self.frame.analyse(np.maximum(start, 0) if self.positive else start)
        self.constant = 0.0
        self.mean: Doubles = np.maximum(self._blurred(self.coefficients) + self._background + lift, 1e-3, dtype=float)

    @classmethod
    def extra_planes(cls, recipe: Recipe, dimensions: int) -> int:
        return 12 + (8 if cls.positive else 5) * frames.redundancy(recipe.frame, recipe.levels, dimensions)

    @abstractmethod
    def slope(self) -> Doubles:
        """The data term's negative derivative by `A c`; 0 where there are no data."""

    def trials(self) -> Callable[[float], Move]:
        """The next step as a function of μ. All trials share one gradient."""
        slope = self.slope()
        work = self.problem.grid.padded(slope.astype(np.float32))
        descent = self.frame.analyse(self._blur.adjoint(work, work))
        return partial(self._trial, descent, float(slope.sum() / self.good.sum()))

    def _trial(self, descent: Floats, mean_slope: float, mu: float) -> Move:
        """`S(c + descent / μ)`. The constant's atom has unit norm, so that it does not hold back the others."""
        coefficients = self.shrink(self.coefficients, descent, 1 / mu, self.weights.sparsity / mu)
        difference = coefficients - self.coefficients
        constant = mean_slope / mu if self.recipe.fit_background else 0.0
        length = float(np.square(difference).sum()) + constant**2 * int(self.good.sum())
        return Move(coefficients, constant, (self._blurred(difference).astype(float) + constant) * self.good, length)

    def take(self, move: Move) -> None:
        self.coefficients, self.constant = move.coefficients, self.constant + move.constant
        self.mean += move.change

    def penalty(self, coefficients: Floats) -> float:
        sizes, power = np.abs(coefficients), self.recipe.power
        return self.weights.sparsity * float((sizes if power == 1 else sizes.astype(float) ** power).sum(dtype=float))

    def _blurred(self, coefficients: Floats) -> Floats:
        image = self.frame.synthesise(coefficients)
        return self._blur.forward(image, image)[self.problem.window]

    def image(self) -> Floats:
        """Light is never negative, and raising such pixels to 0 can only bring them closer to the truth."""
        sources = self.frame.synthesise(self.coefficients)[self.problem.window]
        return np.asarray(np.maximum(sources + self._background + np.float32(self.constant), 0))

    def prediction(self) -> Floats:
        return np.asarray(self._blurred(self.coefficients) + self._background + np.float32(self.constant))


class PoissonSynthesis(Synthesis):
    """With the data term `Σ M A c - counts · log A c`."""

    def slope(self) -> Doubles:
        return np.asarray(self.counts / self.mean - self.weight)

    def objective(self) -> float:
        return self._value(self.mean, self.coefficients)

    def objective_after(self, move: Move) -> float:
        mean = self.mean + move.change
        return self._value(mean, move.coefficients) if mean.min() > 0 else math.inf

    def _value(self, mean: Doubles, coefficients: Floats) -> float:
        return float(np.sum(self.weight * mean - self.counts * np.log(mean))) + self.penalty(coefficients)

    def excess(self, move: Move) -> float:
        """By how much the data term rises above its tangent; infinite if `A c` does not stay positive."""
        relative = move.change / self.mean
        return float(np.sum(self.counts * (relative - np.log1p(relative)))) if relative.min() > -1 else math.inf
