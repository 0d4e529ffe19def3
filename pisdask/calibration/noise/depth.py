"""From a variance map to the depth: how much less noisy a pixel is than a typical one of the same brightness.

The model already gives each source its own noise, so what a map holds of that is taken out. Left in, it would count
twice, and would bias the fit towards pixels that happen to be low.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pisdask.arrays import Floats
from pisdask.calibration.noise.levels import TAIL
from pisdask.calibration.patch import Patch
from pisdask.operators.blur.separable import filtered, gaussian_taps

_SMOOTHINGS = (0.0, 0.7, 2.0)  # px²; a map was made from the pixels themselves, a smoothed image or a model
_LAG = 3  # pixels over which the map of a source changes more than its noise does
_MOST_PAIRS = 2**14  # of pixels, from the twentieth that differ most; the others tell nothing of the sources
_LEAST = 0.25  # of the sky's variance; whatever made the map had a floor, such as the read noise
_RANGE = 1e4  # a depth further from the typical one is a placeholder, and would swamp single precision
_TRIED = np.geomspace(1 / _RANGE, _RANGE, 97)  # the variance that a usual pair's contrast adds, over that of blank sky
_FEWEST = 100  # one pixel in so many has the real variance, at least


@dataclass(frozen=True)
class DepthRule:
    """A map is `variance (1 + share (smoothed value - level)) / depth`.

    Unless it is `linear`, values below the level take nothing away. Above the value `faint`, a source that the sample
    missed could explain a depth beyond the range; None trusts every depth.
    """

    variance: float = 1.0
    share: float = 0.0
    level: float = 0.0
    smoothing: float = 0.0
    linear: bool = False
    faint: float | None = None

    def growth(self, smoothed: Floats) -> Floats:
        return np.asarray(
            np.maximum(1 + self.share * (smoothed - np.float64(self.level)), _LEAST if self.linear else 1)
        )

    def of(self, patch: Patch) -> Floats | None:
        """NaN at bad pixels, and where the map has a placeholder."""
        if patch.variance is None:
            return None
        depth = self.variance / patch.variance.astype(float)
        if self.share:
            depth *= self.growth(_smoothed(patch, self.smoothing))
        if patch.exposure is not None:  # that, too, is in the model already
            depth *= patch.exposure
        good = np.isfinite(patch.values)
        if self.faint is not None:
            good &= depth > np.where(patch.values < self.faint, 1 / _RANGE, 1 / _RANGE**2)
        return np.where(good, np.clip(depth, 1 / _RANGE, _RANGE), np.nan).astype(np.float32)


def _smoothed(patch: Patch, variance: float) -> Floats:
    values = patch.values if patch.exposure is None else patch.values / patch.exposure
    if not variance:
        return values
    good, taps = np.isfinite(values), [gaussian_taps(0)] * (values.ndim - 2) + [gaussian_taps(variance, 1e-3)] * 2
    return np.asarray(filtered(np.where(good, values, 0), taps) / np.maximum(filtered(good, taps), 1e-6))


def _logarithm(patch: Patch) -> Floats:
    assert patch.variance is not None
    variance = patch.variance.astype(float) / (1 if patch.exposure is None else patch.exposure)
    return np.where(np.isfinite(patch.values), np.log(variance), np.nan)


def _pairs(arrays: Sequence[Floats]) -> Floats:
    """Two rows, of pixels that lie `_LAG` apart."""
    return np.concatenate([[a.ravel(), np.roll(a, _LAG, -1).ravel()] for a in arrays], 1)


def _without_placeholders(logarithms: Floats, noise: float) -> Floats:
    """They may cover most of a map, so the real values are told by being nearer to the data's own `noise`."""
    usual = np.quantile(logarithms[np.isfinite(logarithms)], np.arange(1, _FEWEST) / _FEWEST, method="nearest")
    groups = np.split(usual, np.flatnonzero(np.diff(usual) > np.log(_RANGE)) + 1)
    real = min(groups, key=lambda group: abs(np.median(group) - 2 * np.log(noise)))
    low, high = real[0] - np.log(_RANGE), real[-1] + np.log(_RANGE)
    return np.where((low < logarithms) & (logarithms < high), logarithms, np.nan)


def measure_depth(pieces: Sequence[Patch], sources: bool = True) -> DepthRule:
    """Depth knows nothing of the sky, so the right share of the `sources`, if it may hold any, leaves it smoothest."""
    if not any(np.isfinite(piece.values).any() for piece in pieces):
        return DepthRule()
    jumps = np.abs(np.concatenate([np.diff(piece.values.astype(float)).ravel() for piece in pieces]))
    noise = float(np.median(jumps[jumps > 0])) if (jumps > 0).any() else 1.0
    mapped = _without_placeholders(_pairs([_logarithm(piece) for piece in pieces]), noise)
    lights = {variance: _pairs([_smoothed(piece, variance) for piece in pieces]) for variance in _SMOOTHINGS}
    good, widest = np.isfinite(mapped), lights[_SMOOTHINGS[-1]]
    level = float(np.quantile(widest[0, good[0]], TAIL))
    contrast = np.where(good.all(0), np.abs(widest[1] - widest[0]), 0)
    chosen = np.argsort(-contrast, kind="stable")[: min(_MOST_PAIRS, np.count_nonzero(contrast) // 20)]

    def blank(rule: DepthRule, pairs: NDArray[np.intp] | slice = slice(None)) -> Floats:
        return np.asarray(mapped[:, pairs] - np.log(rule.growth(lights[rule.smoothing][:, pairs])))

    shares = (_TRIED / np.median(contrast[chosen])).tolist() if len(chosen) and sources else []
    rules = [DepthRule(level=level)] + [DepthRule(1, share, level, width) for width in _SMOOTHINGS for share in shares]
    best = min(rules, key=lambda rule: np.ptp(blank(rule, chosen), 0).sum())
    best = min(best, replace(best, linear=True), key=lambda rule: np.nansum(np.ptp(blank(rule), 0)))
    return replace(best, variance=math.exp(np.median(blank(best)[0, good[0]])), faint=level + noise * math.sqrt(_RANGE))
