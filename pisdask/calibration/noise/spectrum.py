"""Measuring the noise's spectrum, also inside the PSF's band, where the scene hides it.

Resampling filters one axis after another, so the spectrum is a product of one curve per axis. Each curve shows in
full at the other axes' high frequencies, which no blurred scene reaches.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import fft

from pisdask.arrays import Floats, Kernel
from pisdask.calibration.noise.camera import Range, fit_camera, rounded
from pisdask.calibration.noise.levels import MARGIN, Levels, Piece
from pisdask.model.pixel_noise import Correlation, Values
from pisdask.operators.order import median
from pisdask.regions import Shape
from pisdask.tolerances import EPSILON, SAME_NUMBER

_SIDE, _DEPTH = 16, 8  # of a window: enough to resolve a resampler's curve, and small enough to fit between sources
_PIXELS = 2**21  # in all windows together
_LEAST_WINDOWS = 30  # fewer could not show even a strong correlation
_ROUNDS = 8  # of weighting the windows
_RING = 3  # the lowest frequency measured: the first weights the windows, and the taper ties the second to it
_MOST_WHITENING = 3.0  # more would raise what a resampler erased, and the errors of the model with it


def _taper(shape: Shape) -> Values:
    window = math.prod(np.ix_(*(np.sin(math.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape)))
    return np.asarray(window / np.linalg.norm(window))


def transfer_of(psf: Kernel, shape: Shape) -> Values:
    """The PSF's power as tapered windows show it."""
    lags = scipy.signal.fftconvolve(psf, np.flip(psf))
    for axis, n in enumerate(shape):
        taper, at = _taper((n,)), np.arange(lags.shape[axis]) - lags.shape[axis] // 2
        kept = np.interp(at, np.arange(1 - n, n), np.correlate(taper, taper, "full"), 0, 0)
        waves = kept * np.cos(2 * math.pi * np.outer(np.arange(n // 2 + 1), at) / n)
        lags = np.moveaxis(np.tensordot(waves, lags, (1, axis)), 0, axis)
    return np.asarray(np.maximum(lags / lags.flat[0], 1e-12))


def _windows(values: Floats, depth: Floats | None, shape: Shape, most: int) -> tuple[Values, Values]:
    """Up to `most` windows that have no bad pixels and are not blank, and the depth of each."""
    if any(n < side for n, side in zip(values.shape, shape, strict=True)):
        return np.empty((0, *shape)), np.empty(0)
    grid, axes = (slice(None, None, _SIDE // 4),) * 2, tuple(range(1, 1 + len(shape)))
    views = [np.lib.stride_tricks.sliding_window_view(a, shape) for a in (values, depth) if a is not None]
    views = [view[(slice(None),) * (len(shape) - 2) + grid] for view in views]
    corners = np.sum([views[0][(slice(None),) * len(shape) + (end,) * len(shape)] for end in (0, -1)], 0)
    usable = np.flatnonzero(np.isfinite(corners))
    taken = np.unravel_index(usable[np.linspace(0, len(usable) - 1, min(len(usable), most)).astype(int)], corners.shape)
    windows, *depths = (view[taken].astype(float) for view in views)
    kept = np.ptp(windows, axes) > 0
    return windows[kept], 1 / (1 / depths[0][kept]).mean(axes) if depths else np.ones(kept.sum())


def measure_spectrum(
    pieces: Sequence[Piece], psf: Kernel, levels: Levels, span: Range
) -> tuple[Levels, Correlation | None]:
    """With the `levels`, which are those of the highest frequencies, scaled to frequency 0."""
    deep = psf.ndim == 3 and min(len(values) for values, _ in pieces) >= _DEPTH
    for shape in [(_DEPTH, _SIDE, _SIDE)] * deep + [(1, _SIDE, _SIDE)[-psf.ndim :]]:
        found = [_windows(*piece, shape, _PIXELS // math.prod(shape) // len(pieces) + 1) for piece in pieces]
        windows, depth = (np.concatenate(parts) for parts in zip(*found, strict=True))
        if len(windows) >= _LEAST_WINDOWS:
            break
    else:
        return levels, None
    taper, axes, camera = _taper(shape), tuple(range(1, windows.ndim)), fit_camera(levels, span)
    light = np.tensordot(windows, taper**2, len(shape)) - camera.zero
    variance = np.maximum(light / camera.gain, levels.variance.min() * (1 - levels.lowest.max())) / depth
    # Each plane loses its own mean, or a lamp's flicker would pass for correlation.
    windows -= np.einsum("...yx,...yx->...", windows, taper)[..., None, None] / taper.sum((-2, -1), keepdims=True)
    windows *= taper / np.sqrt(variance).reshape(-1, *[1] * len(shape))
    powers = np.abs(fft.rfftn(windows, axes=axes)) ** 2 + EPSILON**2
    for axis in axes[:-1]:  # the mean over positive and negative frequencies
        half = np.arange(powers.shape[axis] // 2 + 1)
        powers = (powers.take(half, axis) + powers.take(-half, axis)) / 2
    # So many windows cover the same noise.
    overlap = max(len(windows) / float(np.sum(taper**4)) / sum(np.isfinite(values).sum() for values, _ in pieces), 1)
    factor, correlation = _measured(powers, span.rounding / variance, overlap, transfer_of(psf, shape))
    return levels.times(factor), correlation


def _measured(powers: Values, rounding: Values, overlap: float, transfer: Values) -> tuple[float, Correlation | None]:
    """At each frequency, a window counts for less once its sources could outweigh the noise there."""
    shape, transfer, powers = powers.shape[1:], transfer.ravel(), powers.reshape(len(powers), -1)
    places = np.indices(shape).reshape(len(shape), -1)
    steps = places[-2:].max(0)
    sources, used = powers[:, steps < _RING - 1].sum(1), steps >= _RING
    fine = powers[:, steps > _SIDE // 4].mean(1)
    sane = fine <= MARGIN * median(fine)  # the others hold an outlier, or a sharp star
    power, leak = np.array([median(column) for column in powers.T]), powers.sum(0) / sources.sum()
    for _ in range(_ROUNDS):
        weights = np.outer(sources, leak / power)
        np.divide(sane[:, None], np.add(weights, 1, out=weights), out=weights)
        np.square(np.square(weights, out=weights), out=weights)  # a fourth power would take ten times as long
        weights *= 1 / weights.sum(0)
        power = np.einsum("wf,wf->f", weights, powers)
    error = np.sqrt(overlap * np.einsum("wf,wf->f", weights, weights) + SAME_NUMBER**2)
    # What is left of the scene is at most all the power in a ring of low frequencies, and falls as that of the PSF
    # or of the bright windows does.
    ring = (steps == _RING) & (places[:-2].sum(0) == 0)
    sparse = np.maximum(powers.mean(0) - power, 0) / powers[:, ring].sum(1).mean()
    scene = powers[:, ring].sum(1) @ weights * np.maximum(transfer / transfer[ring].sum(), sparse)
    bounds = np.log(np.maximum([scene + rounding @ weights, power], 1e-30))[:, used]
    curves = np.hstack([np.eye(n)[place] for n, place in zip(shape, places, strict=True)])
    _, white = _fitted(np.ones((used.sum(), 1)), bounds, error[used])
    logarithms, shaped = _fitted(curves[used], bounds, error[used])
    # Chance explains a half for each parameter. Correlation sets in by degrees, so that like data get a like model.
    share = min((white - shaped) / max(sum(shape), shaped) - 1, 1)
    lines = np.split(np.exp(max(share, 0) * logarithms), np.cumsum(shape[:-1]))
    factor = math.prod(map(_at_zero, lines))
    if factor <= 1 or share <= 0:  # resampling only ever takes from the highest frequencies
        return 1, None
    return factor, correlation_of([line / _at_zero(line) for line in lines], transfer.reshape(shape))


def _fitted(terms: Values, bounds: Values, error: Values) -> tuple[Values, float]:
    """The flattest sum of `terms` that explains the power, and its misfit.

    `bounds` holds the logarithms of the most that is not noise, and of the power.
    """

    def misfits(factors: Values) -> Values:
        model = terms @ factors
        gap = np.maximum(model - bounds[1], 0) + np.minimum(np.logaddexp(model, bounds[0]) - bounds[1], 0)
        scale = np.where(gap < 0, np.hypot(error, np.exp(bounds[0] - bounds[1]) / MARGIN), error)
        return np.append(gap / scale, factors)

    found = scipy.optimize.least_squares(misfits, np.zeros(terms.shape[1]), loss="soft_l1")
    return found.x, float(found.cost)


def _whitening(noise: Values, transfer: Values) -> tuple[float, ...]:
    """Fitted where the PSF still passes detail. It may not raise the PSF's power above 1, or steps would diverge."""
    waves = np.ix_(*(np.linspace(0, math.pi, n) for n in noise.shape))
    terms = np.stack([np.broadcast_to(2 - 2 * np.cos(wave), noise.shape).ravel() for wave in waves], 1)
    weight, noise = np.sqrt(np.sqrt(transfer.ravel())), noise.ravel()
    factors = scipy.optimize.nnls(terms * (weight * noise)[:, None], weight * (1 - noise))[0]
    factors = np.minimum(factors, _MOST_WHITENING)
    room = np.maximum(1 / transfer.ravel() - 1, 0)[1:] / np.maximum(terms @ factors, 1e-9)[1:]
    return tuple(round(float(factor), 2) for factor in factors * min(room.min(), 1))


def _at_zero(line: Values) -> float:
    """From a parabola through the curve's start, which is steadier than one value and undoes the taper's blur."""
    count = len(line) // 2
    # A tapered window spreads each frequency with a variance of a third of a step squared.
    return math.exp(np.polyfit(np.arange(count) ** 2 + 1 / 3, np.log(line[:count]), 1)[1]) if count else float(line[0])


def share_of(lines: Iterable[Sequence[float] | Values]) -> float:
    """The mean of a spectrum with these curves along its axes, which is a single pixel's share of the noise."""
    return math.prod(float(np.trapezoid(line) / (len(line) - 1) if len(line) > 1 else line[0]) for line in lines)


def known_correlation(spectra: Sequence[Sequence[float]], psf: Kernel) -> Correlation | None:
    """None for curves that are as flat as a gain is sure."""
    lines = [np.array(line) for line in spectra]
    if max(np.abs(line - 1).max() for line in lines) < 1 / 8:
        return None
    return correlation_of(lines, transfer_of(psf, tuple(2 * len(line) - 2 for line in lines)))


def correlation_of(lines: Sequence[Values], transfer: Values) -> Correlation:
    spectra = tuple(tuple(rounded(value, 3) for value in line) for line in lines)
    return Correlation(
        spectra, rounded(share_of(lines), 4), _whitening(np.asarray(math.prod(np.ix_(*lines))), transfer)
    )
