"""What the user has set for one channel, and so what is left to find."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pisdask.arrays import Kernel
from pisdask.calibration.diagnosis import Checks
from pisdask.calibration.noise.camera import rounded
from pisdask.calibration.sky import Sky
from pisdask.model.view import View
from pisdask.solvers.loop import METHODS
from pisdask.solvers.method import Brightness, Method, Recipe, Weights
from pisdask.solvers.pis.sources.detection import THRESHOLD

_USUAL_COUNTS = 30.0  # photons, where there is no sample


@dataclass(frozen=True)
class Request:
    """One channel's settings; None is `auto`. `sky` does not matter where the patches bring a background image."""

    recipe: Recipe
    iterations: int | None = None
    sparsity: float | None = None
    smoothness: float | None = None
    mu: float | None = None
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    sky: Sky | None = None
    checks: Checks = Checks()
    points: float | None = None
    point_size: float | None = None
    diffuse: float | None = None
    point_share: float | None = None
    sketchy: bool = False  # whether a third of the survey will do

    @property
    def kind(self) -> type[Method]:
        return METHODS[self.recipe.method]

    @property
    def is_searched(self) -> bool:
        """Whether the sky is measured and the weights are searched for. Otherwise both follow the method's rules."""
        return not self.kind.stops_early

    @property
    def needs_camera(self) -> bool:
        return None in (self.gain, self.offset, self.read_noise)

    @property
    def needs_solves(self) -> bool:
        return None in (self.iterations, self.sparsity, self.smoothness) or bool(self.open)

    @property
    def open(self) -> frozenset[str]:
        """The weights that are to be tuned. Those of the prior, once both are given, leave the others at 0."""
        names = {"sparsity", "smoothness"}
        if None in (self.sparsity, self.smoothness):
            names |= {"points", "diffuse"}
        if self.points != 0 and (self.points or self.recipe.resolution or "points" in names):
            names |= {"point_size", "point_share"} if "points" in names or self.point_size is None else set()
        return frozenset(name for name in names if getattr(self, name) is None)

    @property
    def needs_survey(self) -> bool:
        return self.needs_solves or (self.kind.needs_mu and self.mu is None) or self.sky is None

    def usual_weights(self, kernel: Kernel, sample: Sequence[View] = ()) -> Weights:
        """The user's weights, and for the others those that the method's rule gives for the sample's brightness."""
        counts = np.concatenate([view.counts[view.weight > 0] for view in sample] or [np.array([_USUAL_COUNTS])])
        brightness = Brightness(
            float(counts.mean(dtype=float)), float(np.quantile(counts, 0.1)), float(np.linalg.norm(kernel))
        )
        usual = self.kind.usual(brightness, self.recipe, self.sparsity)
        return Weights(
            rounded(usual.sparsity, 2) if self.sparsity is None else self.sparsity,
            usual.smoothness if self.smoothness is None else self.smoothness,
            self.mu or (usual.mu and rounded(usual.mu, 2)),
            THRESHOLD * bool(self.recipe.resolution) if self.points is None else self.points,
            self.point_size or 0.0,
            self.diffuse or 0.0,
            usual.point_share if self.point_share is None else self.point_share,
        )
