"""Fitting the camera: the variance of its values is `(mean - zero) / gain`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pisdask.tuning.noise_statistics import NoiseStatistics
from pisdask.tuning.patch import Camera

Values = NDArray[np.float64]
Kind = Literal["counts", "camera", "correlated", "noise-free"]

_GROUP_SCATTER = 0.9  # the relative standard deviation of one group's variance, for Gaussian noise
_NOISE_FREE_PEAK = 1e5  # photons
_MOST_SKY = 1e4  # photons; beyond this Poisson noise is as good as Gaussian
_CORRELATED = 1.5
_MOST_EXTRAPOLATED = 1e5


@dataclass(frozen=True)
class NoiseFit:
    camera: Camera
    kind: Kind


@dataclass(frozen=True, eq=False)
class _Curve:
    """Variance against mean in bins of brightness, with each variance's relative error."""

    mean: Values
    variance: Values
    error: Values


def rounded(value: float, digits: int = 5) -> float:
    """What is printed is what is used, so that giving it back repeats the result."""
    return float(f"{value:.{digits}g}")


def fit_camera(
    found: Sequence[NoiseStatistics], leak: float, gain: float | None, offset: float | None, read_noise: float | None
) -> NoiseFit:
    """Estimate the values that are None. `leak` is the PSF's transfer at the pixel grid's highest frequency."""
    mean, variance = (np.concatenate([getattr(block, name) for block in found]) for name in ("mean", "variance"))
    along = np.concatenate([block.along for block in found], 1)
    lowest = np.unique(np.concatenate([block.lowest for block in found]))[:2]
    least, most = float(lowest[0]), max(block.highest for block in found)
    countlike = least >= 0 and all(block.whole_numbers for block in found)
    # Blank and clipped areas have no noise, and say nothing of the camera. Faint counts are mostly blank, though.
    varying = variance > (3e-7 * np.abs(mean) + 1e-10 * (most - least)) ** 2
    keep = varying | (mean == least) if _sparse(mean, variance, varying, least) else varying
    mean, variance, along = mean[keep], variance[keep], along[:, keep]
    curve = _curve(mean, variance) if len(mean) else None
    excess = _excess(mean, variance, along, leak) if curve else 1.0
    kind: Kind
    if countlike and (_is_poisson(curve) if curve else least < most):
        kind, slope, zero = "counts", 1.0, 0.0
    elif curve is None or (
        excess > 1 and (keep.mean() < 0.5 or _faintest(curve) * excess < (3e-4 * (most - least)) ** 2)
    ):
        kind, zero = "noise-free", min(least, 0.0)
        slope = (most - zero) / _NOISE_FREE_PEAK or 1.0
    else:
        kind = "correlated" if excess > 1 else "camera"
        curve = _Curve(curve.mean, curve.variance * excess, curve.error)
        known_zero = None if offset is None or read_noise is None else (offset, read_noise)
        slope, zero = _line(curve, None if gain is None else 1 / gain, known_zero)
        share = sum(block.at_lowest for block in found if block.lowest[0] == least) / sum(b.pixels for b in found)
        if share > 0.01 and abs((lowest[-1] - least) / slope - 1) < 0.25 and abs(zero - least) < 0.5 * slope:
            slope, zero = float(lowest[-1] - least), least  # rescaled counts: the lowest value is no photon
    return NoiseFit(_camera(slope, zero, gain, offset, read_noise), kind)


def _sparse(mean: Values, variance: Values, varying: NDArray[np.bool_], least: float) -> bool:
    """Whether the faintest groups that vary hold only a photon or two, so that blank ones are to be expected."""
    if not varying.any():
        return False
    light, scatter = mean[varying] - least, variance[varying]
    return bool(np.quantile(light**2 / scatter, 0.3) < 0.2)


def _curve(mean: Values, variance: Values) -> _Curve:
    order = np.argsort(mean, kind="stable")
    mean, variance = mean[order], variance[order]
    # Equal shares of the groups, and ever smaller ones towards the bright end.
    tail = len(mean) - 12 * 2 ** np.arange(max(0, int(math.log2(max(len(mean) / 200, 1)))) + 1)
    edges = np.unique(
        np.concatenate([np.linspace(0, len(mean), min(12, len(mean) // 30) + 1), tail, [0, len(mean)]]).astype(int)
    )
    edges = edges[(edges >= 0) & ((edges >= 12) | (edges == 0) | (edges == len(mean)))]
    rows = []
    for means, variances in zip(np.split(mean, edges[1:-1]), np.split(variance, edges[1:-1]), strict=True):
        # Hot pixels and cosmic rays are far outside the scatter of either Gaussian or sparse Poisson noise.
        sane = variances <= 8 * np.quantile(variances, 0.9)
        if variances[sane].mean() > 0:
            rows.append((means[sane].mean(), variances[sane].mean(), _GROUP_SCATTER / math.sqrt(sane.sum())))
    return _Curve(*np.array(rows).T)


def _faintest(curve: _Curve) -> float:
    return float(curve.variance[: max(1, len(curve.variance) // 3)].mean())


def _misfit(curve: _Curve, model: Values, tolerance: float) -> Values:
    """Summed over the last axis. Sharp sources add variance, so a few bins far above the model count for little."""
    misfit = np.log(curve.variance / np.maximum(model, 1e-300)) / np.hypot(curve.error, tolerance)
    return np.asarray(np.where(misfit > 0, 2 * np.log1p(misfit**2 / 4), 8 * np.log1p(misfit**2 / 16)).sum(-1))


def _is_poisson(curve: _Curve) -> bool:
    """Whether a variance equal to the mean fits nearly as well as the best line."""
    slope, zero = _line(curve, None, None)
    return bool(_misfit(curve, curve.mean, 0.04) < _misfit(curve, slope * (curve.mean - zero), 0.04) + 8)


def _excess(mean: Values, variance: Values, along: Values, leak: float) -> float:
    """How much stronger the noise is at low frequencies than at the highest, if it is plainly not white.

    Resampling filters each axis alike, so the power at low frequencies follows from the three other corners.
    """
    faint = mean <= np.quantile(mean, 0.5)
    sane = faint & (along.sum(0) <= np.quantile(along.sum(0)[faint], 0.98))
    ratios = along[:, sane].sum(1) / max(variance[sane].sum(), 1e-300)
    # A sharp PSF lets the scene's own texture through.
    needed = (_CORRELATED if leak < 0.1 else 2 * _CORRELATED) + 4 * _GROUP_SCATTER / math.sqrt(sane.sum())
    return min(float(ratios.prod()), _MOST_EXTRAPOLATED) if ratios.min() > needed else 1.0


def _line(curve: _Curve, slope: float | None, known_zero: tuple[float, float] | None) -> tuple[float, float]:
    """The slope and zero of the line through the curve, fitted so that a few bins above it do not matter."""
    dark = float(curve.mean[0])
    lift = curve.mean - dark
    floor = _faintest(curve)
    flattest = math.sqrt(floor / _MOST_SKY)
    slopes = np.array([slope]) if slope else np.geomspace(flattest, 1e4 * flattest, 400)
    if known_zero:
        offset, noise = known_zero
        slopes = np.geomspace(1e-2, 1e6, 1500) * flattest if slope is None else slopes
        levels = (slopes * (dark - offset) + (slopes * noise) ** 2)[:, None]
    else:
        levels = np.broadcast_to(floor * np.geomspace(0.01, 3, 300), (len(slopes), 300))
    cost = _misfit(curve, levels[..., None] + slopes[:, None, None] * lift, 0.01)
    i, j = np.unravel_index(cost.argmin(), cost.shape)
    return float(slopes[i]), dark - float(levels[i, j] / slopes[i])


def _camera(slope: float, zero: float, gain: float | None, offset: float | None, read_noise: float | None) -> Camera:
    """The data fix only `offset - read_noise² / gain`; unless one of the two is given, the smaller is taken as 0."""
    gain = gain or rounded(1 / slope)
    if offset is None:
        offset = rounded(max(zero, 0) if read_noise is None else zero + read_noise**2 / gain, 8)
    if read_noise is None:
        variance = (offset - zero) * gain
        read_noise = rounded(math.sqrt(variance), 7) if variance > 1e-4 else 0.0
    return Camera(gain, offset, read_noise)
