"""What the iteration loop needs from a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.model.grid import Padding
from pisdask.model.scene import CompactSources, Extended, Scene
from pisdask.regions import Shape
from pisdask.solvers.problem import Problem

LEAST_LIGHT = 4.0  # photons; see `Synthesis`


@dataclass(frozen=True)
class Weights:
    """What may differ between channels. Without `mu`, a method finds its own step.

    Compact sources that stand `points` standard deviations high take half of their light from the extended emission.
    `point_share` of them are points, with a variance of `point_size` px². Wide detail that is no stronger than
    `diffuse` times its noise is smoothed. 0 turns `points` or `diffuse` off. The picture is finally blurred
    by the variance `softening` along each axis, under a PSF that is too wide.
    """

    sparsity: float = 0.0
    smoothness: float = 0.0
    mu: float | None = None
    points: float = 0.0
    point_size: float = 0.0
    diffuse: float = 0.0
    point_share: float = 0.5
    softening: tuple[float, ...] = ()


@dataclass(frozen=True)
class Recipe:
    """A method and the options of the same names, which all channels share."""

    method: str = "pis"
    frame: str = "undecimated-haar"
    levels: int = 4
    power: float = 1.0
    cycles: int = 20
    mu_search: bool = False
    fit_background: bool = False
    stop: str | None = None
    tolerance: float = 1e-6
    resolution: tuple[float, ...] = ()  # FWHM in pixels, along each axis


@dataclass(frozen=True)
class Brightness:
    """What default weights scale with: the tuning sample's mean counts and lowest decile, and the PSF's 2-norm."""

    counts: float
    dark: float
    sharpness: float

    @property
    def curvature(self) -> float:
        """Of the likelihood in dark places that are fitted well, where it is largest."""
        return 1 / max(self.dark, LEAST_LIGHT)

    @property
    def noise(self) -> float:
        """The standard deviation of the log-likelihood's gradient at a pixel."""
        return float(self.sharpness / max(self.counts, 1) ** 0.5)


@dataclass(frozen=True, eq=False)
class Solution:
    """A method's last `image` and `prediction`, beside the compact `sources` that it took as known."""

    problem: Problem
    image: Floats
    prediction: Floats
    sources: CompactSources | None
    history: list[float]


class Method(ABC):
    """A method's state on one problem."""

    reads: ClassVar[frozenset[str]] = frozenset()  # the fields of `Weights` and `Recipe` that have an effect on it
    default: ClassVar[Recipe] = Recipe()
    stops_early: ClassVar[bool] = True  # or it would fit the noise; the others' weights hold that back
    prefers_whole_psf: ClassVar[bool] = True  # to a compact part of it, as far as memory allows
    needs_one_psf: ClassVar[bool] = False
    needs_mu: ClassVar[bool] = False
    longest_tuning: ClassVar[int] = 512

    def __init__(self, problem: Problem, weights: Weights, recipe: Recipe) -> None:
        self.problem, self.weights, self.recipe = problem, weights, recipe

    @classmethod
    def usual(cls, brightness: Brightness, recipe: Recipe, sparsity: float | None) -> Weights:
        """The weights to use, or to search from. `sparsity` is the user's, on which the others may depend."""
        return Weights()

    @classmethod
    def iterations(cls, kernel: Kernel, weights: Weights) -> int:
        """How many it takes to settle. For a method that stops early, how many to take without a sample to tune on."""
        return 20

    @classmethod
    def most_iterations(cls, axes: int) -> int:
        """That tuning may choose. The halo grows with them, and costs more in 3-D."""
        return min(cls.longest_tuning, 192) if axes == 3 else cls.longest_tuning

    @classmethod
    def padding(cls, weights: Weights, recipe: Recipe) -> Padding:
        return Padding()

    @classmethod
    def reach(cls, recipe: Recipe) -> int:
        """Pixels of halo that its prior needs beyond the default method's."""
        return 0

    @classmethod
    def extra_planes(cls, recipe: Recipe, dimensions: int) -> int:
        """Float32 arrays of the grid's size that it holds beyond the default method's."""
        return 0

    @classmethod
    def halo(cls, steps: Shape, kernel: Kernel, weights: Weights, recipe: Recipe) -> Shape:
        """The halo for all of its work, given the one that its `steps` need."""
        return steps

    @classmethod
    def scene(cls, solution: Solution, weights: Weights) -> Scene:
        """Its state is gone by then, which leaves memory for this."""
        return Scene(Extended(solution.image, solution.problem.sky()), solution.sources)

    def scene_image(self) -> Floats:
        """The extended emission and the sky in the data's window, at the scene's own brightness."""
        if (problem := self.problem).throughput == 1:
            return self.image()
        light = self.image() - problem.background[problem.window]
        return np.asarray(light / np.float32(problem.throughput) + problem.sky())

    @abstractmethod
    def step(self) -> None: ...

    def stop(self) -> None:  # noqa: B027 (most have nothing to free)
        """Free what only further steps would need."""

    @abstractmethod
    def image(self) -> Floats:
        """`f + b` in the data's window."""

    @abstractmethod
    def prediction(self) -> Floats:
        """`H f + b` in the data's window."""

    def objective(self) -> float:
        """What it minimises, or the negative log-likelihood if no formula says that."""
        return self.problem.misfit(self.prediction())
