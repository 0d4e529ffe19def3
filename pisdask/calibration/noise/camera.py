"""Fitting the camera: the variance of its values is `(mean - zero) / gain`.

Data often leave the slope open: a flat sky has one brightness, and undersampled stars hide their own noise. So the
simplest camera that fits is taken: photon counts, then a variance in proportion to the light, then any line.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pisdask.arrays import Floats
from pisdask.calibration.noise.levels import MARGIN, Levels, Values
from pisdask.calibration.patch import Camera
from pisdask.significance import SIGNIFICANT

Kind = Literal["counts", "camera", "noise-free"]
Given = tuple[float | None, float | None, float | None]  # gain, offset and read noise
NOTHING_GIVEN: Given = (None, None, None)
EVIDENCE = SIGNIFICANT**2 / 2  # the log-likelihood by which a simpler model must lose

_MOST_SKY = 1e4  # photons; beyond this Poisson noise is as good as Gaussian
_PILED = 0.01  # the share of pixels at the lowest value that is a pile
_CHANCE = 2.0  # the log-likelihood that one needless parameter seldom gains
_GRID = 81  # slopes and levels that are tried at a time


@dataclass(frozen=True)
class Range:
    """Of a sample's good pixels. `step` is the spacing of their values, and `piled` the lowest value's share."""

    least: float
    most: float
    step: float
    piled: float

    @classmethod
    def of(cls, pieces: Sequence[Floats]) -> "Range":
        values, counts = np.unique(np.concatenate([piece[np.isfinite(piece)] for piece in pieces]), return_counts=True)
        gaps, whole = np.diff(values.astype(float)), np.rint(values)
        if np.all(np.abs(values - whole) <= 1e-4):
            gaps = np.diff(np.unique(whole).astype(float))
        elif 2 * len(values) > counts.sum():  # values that seldom repeat have no spacing
            gaps = gaps[:0]
        step = float(gaps[np.rint(gaps / gaps.min()) == 1].mean()) if len(gaps) else 0.0
        return cls(float(values[0]), float(values[-1]), step, float(counts[0] / counts.sum()))

    @property
    def is_piled(self) -> bool:
        """Whether the lowest value is no photon, or a black level."""
        return self.piled > _PILED

    @property
    def rounding(self) -> float:
        """The variance that storing the values may have added. The steps of faint counts are no rounding."""
        return 0.0 if self.is_piled else self.step**2 / 12


@dataclass(frozen=True)
class _Line:
    """`level` is the variance in the darkest bin, and `cost` the least misfit of the lines that were averaged."""

    slope: float
    level: float
    cost: float


def rounded(value: float, digits: int = 5) -> float:
    """What is printed is what is used, so that giving it back repeats the result."""
    return float(f"{value:.{digits}g}")


def zero_of_counts(levels: Levels, span: Range) -> float | None:
    """The value of no photon, if a camera whose steps are photons fits about as well as any."""
    if not span.step:
        return None
    # No single bin can cost much, so a small image needs less evidence.
    limit = _line(levels, span, None, None).cost + min(EVIDENCE, _CHANCE * (len(levels.mean) + 1))
    for zero in [0.0] * (span.least >= 0) + [span.least] * span.is_piled:
        if _line(levels, span, span.step, (zero, 0.0)).cost < limit:
            return zero
    return None


def fit_camera(levels: Levels, span: Range, given: Given = NOTHING_GIVEN) -> Camera:
    """Estimate the values that are None."""
    gain, offset, read_noise = given
    slope, known = gain and 1 / gain, None if offset is None or read_noise is None else (offset, read_noise)
    line, origin, dark = _line(levels, span, slope, known), span.least * span.is_piled, float(levels.mean[0])
    simple = line if known or dark <= origin else _line(levels, span, slope, (origin, 0.0))
    # The free line takes over by degrees, so that like data get a like camera.
    share = float(np.clip((simple.cost - line.cost) / _CHANCE - 1, 0, 1))
    if simple is not line and not share:
        return camera_of(simple.slope, origin, given)
    slope = simple.slope * (line.slope / simple.slope) ** share
    return camera_of(slope, dark - simple.level * (line.level / simple.level) ** share / slope, given)


def _misfit(levels: Levels, span: Range, slopes: Values, at_dark: Values) -> Values:
    """The negative log-likelihood of lines. A few bins far above a line count for little, as flaws only add variance.

    The scene may have raised a bin by its leak. A black level lowers it, by the share of it that is cut off
    or by the variance at that level, whichever is less.
    """
    line, cut = (at_dark + slopes * (mean - levels.mean[0]) for mean in (levels.mean, span.least))
    model = np.maximum(np.maximum(line * (1 - levels.lowest), line - np.maximum(cut, 0)) / levels.variance, 1e-30)
    error = np.hypot(levels.error, levels.lowest / MARGIN)
    leak = levels.leak + span.step**2 * levels.lowest * (1 - levels.lowest)  # rounding may toss a coin there
    above = np.maximum(1 - model, 0) ** 2 / (error**2 * np.maximum(model, error) + (leak / levels.variance) ** 2)
    below = (np.log(np.maximum(model, 1)) / error) ** 2
    return np.asarray(2 * np.log((1 + above / 4) * np.square((1 + below / 16) ** 2)).sum(-1))


def _line(levels: Levels, span: Range, slope: float | None, known: tuple[float, float] | None) -> _Line:
    """The mean of all lines by their likelihood, with the `known` offset and read noise."""
    dark, floor = float(levels.mean[0]), float(levels.variance[: len(levels.mean) // 3 + 1].mean())
    flattest = math.sqrt(floor / _MOST_SKY)
    least, most = (1e-2, 1e6) if known else (1, 1e4)
    slopes = np.array([slope]) if slope else flattest * np.geomspace(least, most, _GRID)
    heights = floor * np.geomspace(1e-3, 3, 1 if known else _GRID)
    for finer in (True, True, False):
        column = slopes[:, None]
        at_dark = column * (dark - known[0]) + (column * known[1]) ** 2 if known else heights + 0 * column
        cost = _misfit(levels, span, column[..., None], at_dark[..., None])
        if finer:
            likely = cost <= cost.min() + EVIDENCE
            slopes, heights = _spanning(slopes, likely.any(1)), _spanning(heights, likely.any(0))
    # The grids are geometric, but all slopes and levels are equally likely beforehand.
    weight = np.exp(cost.min() - cost) * np.maximum(at_dark / floor, 1e-30) * column / slopes[0]
    weight /= weight.sum()
    level = max(float(np.sum(weight * at_dark)), floor * 1e-30)
    return _Line(float(weight.sum(1) @ slopes), level, float(cost.min()))


def _spanning(grid: Values, likely: Values) -> Values:
    first, last = np.flatnonzero(likely)[[0, -1]]
    return np.geomspace(grid[max(first - 2, 0)], grid[min(last + 2, len(grid) - 1)], len(grid))


def camera_of(slope: float, zero: float, given: Given = NOTHING_GIVEN) -> Camera:
    """The data fix only `offset - read_noise² / gain`; unless one of the two is given, the smaller is taken as 0."""
    gain, offset, read_noise = given
    gain = gain or rounded(1 / slope)
    if offset is None:
        offset = rounded(max(zero, 0) if read_noise is None else zero + read_noise**2 / gain, 8)
    if read_noise is None:
        variance = (offset - zero) * gain
        read_noise = rounded(math.sqrt(variance), 7) if variance > 1e-4 else 0.0
    return Camera(gain, offset, read_noise)
