"""From a variance map to the depth: how much less noisy a pixel is than a typical one of the same brightness.

The model already gives each source its own noise, so what a map holds of that is taken out. Left in, it would count
twice, and would bias the fit towards pixels that happen to be low.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pisdask.arrays import Floats
from pisdask.calibration.patch import Patch
from pisdask.operators.blur.separable import filtered, gaussian_taps

_SMOOTHINGS = (0.0, 0.7, 2.0)  # px²; a map was made from the pixels themselves, a smoothed image or a model
_LAG = 3  # pixels over which the map of a source changes more than its noise does
_MOST_PAIRS = 2**14  # of pixels, from the twentieth that differ most; the others tell nothing of the sources
_SPAN = (0.1, 0.999)  # the quantiles of blank sky and of the brightest pixels
_LEAST = 0.25  # of the sky's variance; whatever made the map had a floor, such as the read noise
_RANGE = 1e4  # a depth further from the typical one is a placeholder, and would swamp single precision
_TRIED = np.geomspace(1 / _RANGE, _RANGE, 49)  # the variance that the brightest pixels add, over that of blank sky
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
    return np.concatenate([np.stack([a[..., :-_LAG].ravel(), a[..., _LAG:].ravel()]) for a in arrays], 1)


def _without_placeholders(logarithms: Sequence[Floats], noise: float) -> list[Floats]:
    """They may cover most of a map, so the real values are told by being nearer to the data's own `noise`."""
    known = np.concatenate([logarithm[np.isfinite(logarithm)] for logarithm in logarithms])
    usual = np.quantile(known, np.arange(1, _FEWEST) / _FEWEST, method="nearest")
    groups = np.split(usual, np.flatnonzero(np.diff(usual) > np.log(_RANGE)) + 1)
    real = min(groups, key=lambda group: abs(np.median(group) - 2 * np.log(noise)))
    low, high = real[0] - np.log(_RANGE), real[-1] + np.log(_RANGE)
    return [np.where((low < logarithm) & (logarithm < high), logarithm, np.nan) for logarithm in logarithms]


def measure_depth(pieces: Sequence[Patch]) -> DepthRule:
    """Depth knows nothing of the sky, so the right share of the sources leaves it smoothest across them."""
    if not any(np.isfinite(piece.values).any() for piece in pieces):
        return DepthRule()
    jumps = np.abs(np.concatenate([np.diff(piece.values.astype(float)).ravel() for piece in pieces]))
    noise = float(np.median(jumps[jumps > 0])) if (jumps > 0).any() else 1.0
    logarithms = _without_placeholders([_logarithm(piece) for piece in pieces], noise)
    lights = {variance: [_smoothed(piece, variance) for piece in pieces] for variance in _SMOOTHINGS}
    good = np.concatenate([np.isfinite(logarithm).ravel() for logarithm in logarithms])
    widest = lights[_SMOOTHINGS[-1]]
    level, bright = np.quantile(np.concatenate([light.ravel() for light in widest])[good], _SPAN).tolist()
    mapped = _pairs(logarithms)
    contrast = np.where(np.isfinite(mapped).all(0), np.abs(np.diff(_pairs(widest), axis=0)[0]), -1)
    chosen = np.argsort(-contrast, kind="stable")[: min(_MOST_PAIRS, np.count_nonzero(contrast > 0) // 20)]
    steps = np.diff(mapped[:, chosen], axis=0)
    roughness = {(0.0, 0.0): float(np.abs(steps).sum())}
    above = {
        variance: np.maximum(_pairs(light)[:, chosen].astype(float) - level, 0) for variance, light in lights.items()
    }
    for variance, share in itertools.product(
        _SMOOTHINGS, (_TRIED / (bright - level)).tolist() if bright > level else ()
    ):
        roughness[share, variance] = float(np.abs(steps - np.diff(np.log1p(share * above[variance]), axis=0)).sum())
    share, smoothing = min(roughness, key=roughness.__getitem__)
    rules = [DepthRule(1, share, level, smoothing, linear) for linear in (False, True)]
    blanks = {
        rule: [own - np.log(rule.growth(light)) for own, light in zip(logarithms, lights[smoothing], strict=True)]
        for rule in rules[: 1 + bool(share)]
    }
    best = min(blanks, key=lambda rule: np.nansum(np.abs(np.diff(_pairs(blanks[rule]), axis=0))))
    blank = np.concatenate([part.ravel() for part in blanks[best]])
    return replace(best, variance=float(np.exp(np.median(blank[good]))), faint=level + noise * math.sqrt(_RANGE))
