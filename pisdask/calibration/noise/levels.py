"""The noise's variance at each brightness, measured between the sources.

It is measured at the highest frequencies of both axes, where a blurred scene has little power. Undersampled stars do
reach them, but they are sparse, and show where they are by their curvature.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pisdask.arrays import Floats, Kernel
from pisdask.operators.blur.separable import filtered
from pisdask.operators.order import ascending, median, quantile
from pisdask.operators.short_filters import ORDER, correlated, taps_of
from pisdask.significance import SIGNIFICANT
from pisdask.tolerances import EPSILON, SAME_NUMBER

Values = NDArray[np.float64]
Piece = tuple[Floats, Floats | None]  # values, with their depth if that varies
MARGIN = 4.0  # a power clearly outweighs one that is this many times less, even under a rough model of the blur
TAIL = 0.1  # the share of the places that are the darkest, or the brightest
_MOST_PLACES = 2**20  # from so many pixels on, every other place along each axis is enough
_AROUND = 3  # pixels on each side, whose mean sorts a place into its bin
_BINS, _PER_BIN = 12, 32  # equal shares of the places, and the fewest independent ones in a bin
_ROUNDS = 5  # of weighting a bin's places
_LOW, _SLOPE, _BEND, _HIGH = map(taps_of, (0, 1, 2, ORDER))


@dataclass(frozen=True, eq=False)
class Places:
    """Small neighbourhoods that are not blank, from dark to bright. The squares are those at a depth of 1.

    In white noise `fine` and `curvature` both average its variance.
    """

    mean: Values
    fine: Values  # the square of the highest difference along both axes
    curvature: Values  # the mean square of all three second derivatives
    lowest: Values  # the share of the pixels that have the sample's lowest value
    blank: bool  # whether most neighbourhoods are left out for that
    overlap: float  # neighbours share their noise, so this many count as one

    @classmethod
    def of(cls, pieces: Sequence[Piece], least: float, most: float) -> "Places":
        step = 1 + (sum(values.size for values, _ in pieces) >= _MOST_PLACES)
        found = zip(*(_measures(*piece, least, step) for piece in pieces), strict=True)
        around, mean, fine, curvature, lowest = (np.concatenate(parts, None) for parts in found)
        kept = np.flatnonzero(fine + curvature > (EPSILON * (np.abs(mean) + EPSILON * (most - least))) ** 2)
        kept, blank = kept[ascending(around[kept])], 2 * len(kept) < np.count_nonzero(np.isfinite(mean))
        overlap = float(np.sum(np.correlate(_HIGH, _HIGH, "full")[::step] ** 2)) ** 2
        return cls(mean[kept], fine[kept], curvature[kept], lowest[kept], bool(blank), overlap)

    @property
    def are_white(self) -> bool:
        """Whether the darkest, which hold the least of the scene, are about as rough at the finest scale as above."""
        dark = slice(math.ceil(TAIL * len(self.fine)))
        return median(self.curvature[dark]) < MARGIN * gaussian_variance(self.fine[dark])


@dataclass(frozen=True, eq=False)
class Levels:
    """One entry per bin of brightness. About `leak` of its `variance` may be the scene's, and `error` is relative."""

    mean: Values
    variance: Values
    leak: Values
    error: Values
    lowest: Values

    def times(self, factor: float) -> "Levels":
        return replace(self, variance=factor * self.variance, leak=factor * self.leak)


def gaussian_variance(squares: Values, share: float = 0.5) -> float:
    """Of the Gaussian whose squares have the same quantile."""
    return quantile(squares, share) / float(special.chdtri(1, 1 - share))


def _squares(values: Floats | Values, step: int) -> tuple[Values, Values]:
    pairs = (_HIGH, _HIGH), (_SLOPE, _SLOPE), (_LOW, _BEND), (_BEND, _LOW)
    fine, *bends = (correlated(values, *pair, step) ** 2 for pair in pairs)
    return fine, (bends[0] + bends[1] + bends[2]) / 3


def _measures(values: Floats, depth: Floats | None, least: float, step: int) -> tuple[Values, ...]:
    """The brightness around each place, and the arrays of `Places`. Those are NaN where a place has bad pixels."""
    # A difference's variance is the mean of its pixels' variances, weighted by the squares of the taps.
    shares, box, values = _HIGH**2, np.ones(2 * (_AROUND // step) + 1), values.astype(float)
    mean, taps = correlated(values, shares, shares, step), [np.ones(1)] * (values.ndim - 2) + [box / len(box)] * 2
    around = filtered(np.where(good := np.isfinite(mean), mean, 0), taps)
    np.divide(around, 1 if good.all() else filtered(good, taps), out=around, where=good)
    squares, usual = _squares(values, step), 1 if depth is None else correlated(1 / depth, shares, shares, step)
    return (
        around,
        mean,
        *(np.divide(s, usual, out=s) for s in squares),
        correlated(values == least, shares, shares, step),
    )


def leak_of(psf: Kernel) -> float:
    """What a point adds to `fine`, over what it adds to `curvature`, with a margin for the PSF's error."""
    fine, curvature = _squares(np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(ORDER, ORDER)] * 2), 1)
    return MARGIN * float(fine.sum() / curvature.sum())


def measure_levels(places: Places, psf: Kernel, rounding: float) -> Levels:
    """In equal shares of the places, and ever smaller ones towards the bright end."""
    count, fewest = len(places.mean), round(_PER_BIN * places.overlap)
    even = np.linspace(0, count, np.clip(count // fewest, 1, _BINS) + 1).astype(int)
    halves = (count - even[-2]) // 2 ** np.arange(1, count.bit_length())
    edges = np.union1d(even, count - halves[halves >= fewest])
    # The data bound the leak too, so that the model of a sharp PSF does not matter. It varies from place to place.
    leak = MARGIN * min(leak_of(psf), float(places.fine.sum() / max(places.curvature.sum(), places.fine.sum())))
    rows = np.array([_level(places, part, leak) for part in map(slice, edges[:-1], edges[1:])])
    levels = Levels(*rows[np.argsort(rows[:, 0])].T)
    return replace(levels, variance=np.maximum(levels.variance, rounding))  # an error even where it leaves plateaus


def _level(places: Places, part: slice, leak: float) -> tuple[float, ...]:
    """A place counts for less once the scene could add more to it than the bin's error. Outliers do not count."""
    fine, curvature = places.fine[part], places.curvature[part]
    least = EPSILON**2 * float((curvature + fine).min())  # a made-up image may have no fine detail at all
    variance, error = max(gaussian_variance(fine), least), 1.0
    for _ in range(_ROUNDS):
        weight = (fine <= SIGNIFICANT**2 * variance) / (1 + (leak / (error * variance) * curvature) ** 2)
        weight *= 1 / weight.sum()
        variance = max(float(weight @ fine), least)
        error = math.sqrt(2 * places.overlap * (weight @ weight) + SAME_NUMBER**2)
    scene = max(float(weight @ curvature) - variance, 0)
    return float(weight @ places.mean[part]), variance, leak * scene, error, float(weight @ places.lowest[part])
