"""Data without fine noise: either they have no noise at all, or it was blurred too, as in a radio map.

Blurred noise has the spectrum of a scene. But it is Gaussian and fills the image, whereas a scene's detail comes in
patches.
"""

import math
from collections.abc import Sequence

import numpy as np

from pisdask.arrays import Kernel
from pisdask.calibration.noise.camera import Range
from pisdask.calibration.noise.levels import (
    MARGIN,
    TAIL,
    Levels,
    Piece,
    Places,
    Values,
    gaussian_variance,
    leak_of,
)
from pisdask.calibration.noise.spectrum import correlation_of, share_of, transfer_of
from pisdask.model.pixel_noise import Correlation
from pisdask.operators.order import median, quantile
from pisdask.operators.short_filters import ORDER, correlated, taps_of
from pisdask.tolerances import EPSILON

_NO_NOISE = 3e-4  # of the range; a scene that leaks into the measure stays below it
_ALIKE = 1.5  # the factor within which noise gives one variance, however it is measured
_FILTERED = 0.09  # a pixel's share of the noise at frequency 0, within a plane; the mean of 3 x 3 leaves a ninth
_WAVES = 512  # frequencies, and widths of the blur, in the table of what each width implies
_WIDEST = 32  # pixels; the largest standard deviation in that table


def is_filtered(levels: Levels, correlation: Correlation | None, rounding: float) -> bool:
    """Whether the noise is smoother than resampling leaves it, or no more than the rounding of the values."""
    if correlation:
        return share_of(correlation.spectra[-2:]) < _FILTERED
    return median(levels.variance) < _ALIKE * rounding


def has_plateaus(pieces: Sequence[Piece], span: Range) -> bool:
    """Whether neighbours are equal far more often than they are one step apart, as after a median filter.

    Zeros on a faint sky do not count, nor do the whole columns that a nearest-neighbour resampling repeats.
    """
    gaps = [np.where(values[..., 1:] > span.least, np.abs(np.diff(values)), np.nan) for values, _ in pieces]
    equal, near, known = (sum(np.count_nonzero(g <= n) for g in gaps) for n in (0, _ALIKE * span.step, np.inf))
    ragged = sum(np.count_nonzero((g[..., 1:, :] == 0) & (g[..., :-1, :] > 0)) for g in gaps)
    return bool(equal > near - equal and ragged > known * TAIL / 2)


def _is_gaussian(squares: Values) -> bool:
    variances = [gaussian_variance(squares, share) for share in (0.25, 0.5, 1 - TAIL)]
    return max(variances) < _ALIKE * min(variances)


def is_noise_free(places: Places, psf: Kernel) -> bool:
    """Whether the finest detail is faint, and could be the scene's or that of single precision."""
    span = quantile(places.mean, 1 - TAIL) - quantile(places.mean, TAIL)
    if not (places.blank or gaussian_variance(places.fine[: len(places.fine) // 2 + 1]) < (_NO_NOISE * span) ** 2):
        return False
    leak = min(leak_of(psf), MARGIN**-2) * places.curvature + (EPSILON * places.mean) ** 2
    return median(places.fine) < median(leak)


def measure_smooth(
    pieces: Sequence[Piece], places: Places, psf: Kernel, levels: Levels, rounding: float
) -> tuple[Levels, Correlation] | None:
    """The levels at frequency 0 and the correlation of noise that a Gaussian has blurred, if that is what they show.

    Such noise can be too smooth for the windows of `spectrum`. It is measured in the darker half of the image, by
    the lowest order of differences that is rid of the scene.
    """
    if places.blank or MARGIN * median(places.fine) > median(places.curvature):
        return None
    darkest, dark, middle = (quantile(places.mean, share) for share in (TAIL, 0.25, 0.5))
    fine, rounding = float(np.interp(dark, levels.mean, levels.variance)), max(rounding, (EPSILON * middle) ** 2)
    means = [correlated(values, taps_of(0) ** 2, taps_of(0) ** 2) for values, _ in pieces]
    for order in range(1, ORDER + 1):
        fields = [
            np.where(mean <= middle, _differences(piece, order), np.nan)
            for piece, mean in zip(pieces, means, strict=True)
        ]
        squares, dips = (
            np.concatenate([f[m <= top] ** 2 for f, m in zip(fields, means, strict=True)]) for top in (middle, darkest)
        )
        if not len(dips) or (seen := gaussian_variance(squares)) < 2 * rounding:
            break
        if not _is_gaussian(squares):
            continue
        filters = [[np.ones(1)] * (psf.ndim - 2) + [taps_of(n)] * 2 for n in (order, ORDER)]
        widths = [_width(fields, axis, taps, rounding) for axis, taps in enumerate(filters[0])]
        passed, finest = (share_of(map(_power, widths, taps)) for taps in filters)
        spectra = [_power(width, np.ones(1)) for width in widths]
        share, in_plane = share_of(spectra), share_of(spectra[-2:])
        if in_plane >= _FILTERED:
            break
        variance = (seen - rounding) / passed
        # Further noise at the finest scale shows that the rest is a scene or only resampled, unless that is very
        # smooth and much of it is negative.
        alone = fine < _ALIKE * (variance * finest + rounding)
        negative = middle**2 < variance * share and _ALIKE * in_plane < _FILTERED
        # Noise is as rough in its dips as elsewhere. Only noise that rides on a far stronger scene need not be.
        even, riding = _ALIKE * dips.mean() > squares.mean(), MARGIN**2 * variance * share < (middle - darkest) ** 2
        if (even and (alone or negative)) or (alone and riding):
            return levels.times(variance / fine), _correlation(widths, psf)
    return None


def _correlation(widths: Sequence[float], psf: Kernel) -> Correlation:
    shape = tuple(2 * math.ceil(8 * width) + 2 for width in widths)
    lines = [np.exp(-((w * np.linspace(0, math.pi, n // 2 + 1)) ** 2)) for w, n in zip(widths, shape, strict=True)]
    return correlation_of(lines, transfer_of(psf, shape))


def _differences(piece: Piece, order: int) -> Values:
    """Along both axes, at a depth of 1."""
    (values, depth), taps = piece, taps_of(order)
    field = correlated(values, taps, taps)
    return field if depth is None else field / np.sqrt(correlated(1 / depth, taps**2, taps**2))


def _power(width: float | Values, taps: Values) -> Values:
    """Of white noise after a Gaussian blur and a filter, in even steps of frequency from 0 to π."""
    waves = np.linspace(0, math.pi, _WAVES)
    gain = np.abs(np.polyval(taps, np.exp(1j * waves))) ** 2
    return np.asarray(gain * np.exp(-(np.multiply.outer(width, waves) ** 2)))


def _width(fields: Sequence[Values], axis: int, taps: Values, rounding: float) -> float:
    """The standard deviation of the blur along `axis` that makes neighbours as alike as they are."""
    parts = ((*(slice(None),) * axis, part) for part in (slice(-1), slice(1, None)))
    early, late = (np.concatenate([field[part] for field in fields], None) for part in parts)
    if not (known := np.isfinite(early) & np.isfinite(late)).any():
        return 0.0
    widths = np.linspace(0, math.sqrt(_WIDEST), _WAVES) ** 2
    power = _power(widths, taps)
    alike = np.asarray(np.trapezoid(power * np.cos(np.linspace(0, math.pi, _WAVES))) / np.trapezoid(power))
    total, change = (gaussian_variance(pair(late, early)[known] ** 2) for pair in (np.add, np.subtract))
    return float(np.interp((total - change - 4 * rounding * alike[0]) / (total + change - 4 * rounding), alike, widths))
