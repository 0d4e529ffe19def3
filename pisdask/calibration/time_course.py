"""Settings that change through a time series."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from pisdask.calibration.noise.camera import rounded
from pisdask.solvers.method import Weights


@dataclass(frozen=True)
class Moment:
    """`level` is the background's mean, in input units."""

    time: int
    level: float
    weights: Weights
    iterations: int


def _between(place: float, places: Sequence[float], values: Sequence[float]) -> float:
    """By factors where that is possible. The digits beyond the sixth would differ from machine to machine."""
    found = np.interp(place, places, values) if min(values) <= 0 else np.exp(np.interp(place, places, np.log(values)))
    return rounded(found, 6)


def blend(place: float, places: Sequence[float], moments: Sequence[Moment]) -> tuple[Weights, int]:
    """The weights and iterations at `place`, where `moments` have the rising `places`. A common value stays exact."""
    lines = zip(*((*astuple(moment.weights), moment.iterations) for moment in moments), strict=True)
    values: list[Any] = [
        line[0] if len(set(line)) == 1 or None in line else _between(place, places, line) for line in lines
    ]
    return Weights(*values[:-1]), round(values[-1])


@dataclass(frozen=True)
class TimeCourse:
    """Moments in their order along the image's `axis`."""

    axis: int
    moments: tuple[Moment, ...]

    def at(self, time: int) -> Moment:
        times = [moment.time for moment in self.moments]
        level = float(np.interp(time, times, [moment.level for moment in self.moments]))
        return Moment(time, level, *blend(time, times, self.moments))
