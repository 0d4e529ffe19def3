"""Judging settings without a truth: restore most of a patch's photons, and predict the rest."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pisdask.operators.compiled import Floats
from pisdask.psf.profiles import Kernel
from pisdask.solvers.loop import METHODS, iterate
from pisdask.solvers.method import Method, Weights
from pisdask.solvers.problem import Observation, Problem

FIT_SHARE = 0.8
MOST_ITERATIONS = 512
_PLATEAU = 1.0  # log-likelihood gained between two checkpoints
_SETTLED = 0.012  # relative change of the image between two checkpoints
_OVERFIT = 8.0  # log-likelihood lost since the best checkpoint


@dataclass(frozen=True)
class Course:
    """The loss at each checkpoint of a solve, and the first checkpoint after which the image hardly changed."""

    losses: dict[int, float]
    settled: int

    def loss_at(self, mark: int) -> float:
        return self.losses[min(mark, max(self.losses))]


@dataclass(eq=False)
class Split:
    """A patch whose photons were dealt at random into two independent images."""

    fit: Observation
    rest: Floats
    kernel: Kernel
    method: str
    _problem: Problem | None = field(default=None, repr=False)

    @classmethod
    def of(cls, observation: Observation, kernel: Kernel, method: str, seed: int) -> "Split":
        """Binomial thinning. What is no whole photon is shared in proportion, which keeps the halves uncorrelated."""
        whole = np.rint(np.clip(observation.counts, 0, 1e15))
        dealt = np.random.default_rng(seed).binomial(whole.astype(np.int64), FIT_SHARE)
        fit = (dealt + FIT_SHARE * (observation.counts - whole)).astype(np.float32)
        return cls(
            Observation(fit, observation.weight, np.float32(FIT_SHARE) * observation.background),
            observation.counts - fit,
            kernel,
            method,
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_problem": None}  # quicker to rebuild than to send

    def _start(self, weights: Weights) -> Method:
        self._problem = self._problem or Problem(self.fit, self.kernel)
        return METHODS[self.method](self._problem, weights)

    def _loss(self, state: Method) -> float:
        """The negative Poisson log-likelihood of the held-out photons, up to a constant."""
        good = self.fit.weight > 0
        mean = np.maximum(state.prediction()[good], 1e-4).astype(float) * self.fit.weight[good] * (1 / FIT_SHARE - 1)
        return float(np.sum(mean - self.rest[good] * np.log(mean)))

    def loss(self, weights: Weights, iterations: int) -> float:
        return self._loss(iterate(self._start(weights), iterations))

    def course(self, weights: Weights, most: int = MOST_ITERATIONS) -> Course:
        """Solve from the start, as a tile does, until the image has settled or plainly overfits."""
        state = self._start(weights)
        marks = [16, 24, 32, 48, 64, 96, 128, 192, 256, 384, MOST_ITERATIONS]
        marks = marks if state.regularised else [1, 2, 3, 4, 6, 8, 12, *marks]
        good = self.fit.weight > 0
        noise = 0.05 * float(np.abs(self.fit.counts[good]).mean())
        losses: dict[int, float] = {}
        before = None
        for done, mark in itertools.pairwise([0, *(mark for mark in marks if mark <= most)]):
            losses[mark] = self._loss(iterate(state, mark - done))
            image = state.image()[good].astype(float)
            change = math.inf if before is None else float(np.mean((image - before) ** 2))
            if change <= _SETTLED**2 * (image.var() + noise) and losses[done] - losses[mark] < _PLATEAU:
                return Course(losses, done)
            if losses[mark] > min(losses.values()) + (_OVERFIT if not state.regularised else 5 * _OVERFIT):
                break
            before = image
        return Course(losses, max(losses))


def choose_iterations(courses: list[Course], regularised: bool) -> int:
    """As many as the slowest patch needs to settle, unless fewer predict the held-out photons plainly better."""
    marks = sorted({mark for course in courses for mark in course.losses})
    total = {mark: sum(course.loss_at(mark) for course in courses) for mark in marks}
    best, settled = min(total, key=total.__getitem__), max(course.settled for course in courses)
    return settled if regularised and total[settled] < total[best] + 5 * _OVERFIT else best
