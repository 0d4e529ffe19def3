"""Stripes along whole columns or rows: finding them, measuring them, and taking them out.

A stripe is the same all along its line, and owes nothing to the next line. A scene changes along a line, and what
does not has passed through the PSF. So the mean step from each line to the next, taken between the sources, is
compared with how that mean scatters along the line, frequency by frequency, and a Wiener filter keeps what is stripe.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from pisdask.arrays import Floats, Kernel
from pisdask.images.sampling import even_parts
from pisdask.regions import Region
from pisdask.significance import SIGNIFICANT

Values = NDArray[np.float64]
AXES = {"rows": -2, "columns": -1}  # across which they lie
STRETCHES = 8  # of a line, whose scatter tells the error of their mean
SLIGHT = 1 / 8  # of a pixel's noise: stripes that are worth measuring
_LEAST = 32  # lines, and pixels along them
_AROUND = 5  # pixels, over which the scene's roughness is taken
_FINE = 2 / 3  # of the highest frequency; from there on a blurred scene has little power
_BLIND = 0.01  # the share of its contrast that the PSF leaves to a scene at frequencies that it no longer passes
_USUAL = 0.9  # a quantile. Lines far beyond it are single ones: of the scene, or for the search for outliers.
_SMOOTHING = 25  # frequencies
_MEDIAN = float(special.chdtri(1, 1 / 2))  # of a Gaussian's square, over its variance
_TINY = 1e-300


@dataclass(frozen=True)
class Profile:
    """A line holds `(1 + scaled) value + added`. A run's record stores it, so its names are part of that format."""

    added: tuple[float, ...]
    scaled: tuple[float, ...] = ()

    def removed(self, values: Floats, region: Region, axis: int) -> Floats:
        added, scaled = (
            np.array(line[region[axis]] or 0, np.float32).reshape(-1, *[1] * (-1 - axis))
            for line in (self.added, self.scaled)
        )
        return np.asarray((values - added) / (1 + scaled))


@dataclass(frozen=True, eq=False)
class Steps:
    """For stretches of the lines, weighted sums of the steps to the next line. A weight is an inverse variance."""

    sums: Values  # times the powers 0 and 1 of the level, by stretch and line
    weights: Values  # likewise, up to the power 2
    variance: float  # of a usual pixel

    @classmethod
    def of(cls, values: Floats, axis: int, stretches: int) -> "Steps | None":
        """None if it is too small or blank. Bad pixels are NaN."""
        lines = np.swapaxes(values, axis, -1).astype(float).reshape(-1, values.shape[-3 - axis], values.shape[axis])
        good = np.isfinite(steps := np.diff(lines))
        if min(lines.shape[1:]) < _LEAST or good.sum() < _LEAST**2:
            return None
        steps[~good], weight = 0, good.astype(float)
        for _ in range(2):  # the stripes must be out of the way, or they would pass for roughness
            rest = good * (steps - (weight * steps).sum((0, 1)) / np.maximum(weight.sum((0, 1)), _TINY))
            rough = ndimage.uniform_filter(rest * rest, (1, _AROUND, _AROUND))
            usual, high = np.quantile(rough[:, ::3][good[:, ::3]] if good[:, ::3].any() else 0, [1 / 2, _USUAL])
            if not (usual := usual if usual > high / 100 else float(rough.mean())) > 0:  # photons may be that rare
                return None
            weight = good / (usual * np.square(np.maximum(rough / usual, 1)))
        along = partial(ndimage.uniform_filter1d, size=_AROUND, axis=1)
        level = along(np.where(good, lines[..., 1:] - steps / 2, 0)) / np.maximum(along(good * 1.0), 1 / _AROUND)
        starts = [part.start for part in even_parts(steps.shape[1], steps.shape[1] / stretches)]
        terms = weight * steps, weight * level * steps, weight, weight * level, weight * level**2
        summed = np.add.reduceat([term.sum(0) for term in terms], starts, 1)
        return cls(summed[:2], summed[2:], float(usual) / 2)

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        """Of further stretches of the same lines."""
        sums, weights = (np.concatenate([getattr(own, name) for own in parts], 1) for name in ("sums", "weights"))
        return cls(sums, weights, float(np.median([own.variance for own in parts])))

    def of_height(self, base: float, slope: float) -> tuple[Values, Values]:
        """The sums and weights for stripes whose height is `base + slope * level`."""
        return np.tensordot([base, slope], self.sums, 1), np.tensordot(
            [base**2, 2 * base * slope, slope**2], self.weights, 1
        )

    def height(self) -> tuple[float, float]:
        """The base and slope that explain the steps best. Lines may differ in their offset, their gain, or both."""
        total, first, second = self.weights.sum((1, 2))
        mean, spread = first / total, math.sqrt(max(second / total - (first / total) ** 2, self.variance))

        def explained(slope: float) -> float:
            sums, weights = self.of_height(1 - slope * mean, slope)
            mixed = (sums.sum(0) ** 2 - np.square(sums).sum(0)) / np.maximum(weights.sum(0), _TINY)  # without noise
            return float(np.minimum(mixed, np.quantile(mixed, 0.99)).sum())

        slope = max(np.geomspace(1 / 32, 2, 25) / spread, key=explained)
        needed = explained(0) + SIGNIFICANT * math.sqrt(self.sums.shape[-1])
        return (1 - slope * mean, float(slope)) if explained(slope) > needed else (1.0, 0.0)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The cosine `terms` of a profile across the lines, without its mean, and the variance of each."""

    terms: Values
    noise: Values

    @classmethod
    def of(cls, sums: Values, weights: Values) -> "Spectrum":
        shares = weights / (total := np.maximum(weights.sum(0), _TINY))
        mean = sums.sum(0) / total
        errors = (sums / total - shares * mean) / np.sqrt(np.maximum(1 - shares, 1 / STRETCHES))
        sizes = np.abs(np.diff(mean, 2, prepend=mean[0], append=mean[-1])), np.linalg.norm(errors, axis=0)
        usual = np.logical_and(*(own <= SIGNIFICANT / 2 * np.quantile(own, _USUAL) for own in sizes))
        usual = ndimage.minimum_filter1d(usual, 2 * _AROUND + 1)  # the flanks of such a line are its own too
        # The sine terms of the steps are the cosine terms of the profile, times these factors.
        factors = -2 * np.sin(math.pi / 2 * np.arange(1, len(mean) + 1) / (len(mean) + 1))
        terms, *others = fft.dst(np.array([mean, *errors]) * usual, 1, norm="ortho")
        white = 1 / (2 * np.median(total))  # few events may scatter less than that by chance
        return cls(terms / factors, np.maximum(_smoothed(np.square(others).sum(0)) / factors**2, white))

    @property
    def frequencies(self) -> Values:
        """As shares of the highest."""
        return np.arange(1, len(self.terms) + 1) / (len(self.terms) + 1)

    def excess(self, passed: Values, slight: float) -> tuple[Values, Values]:
        """The power that no scene of long lines explains, over the noise and a `slight` one: at the fine frequencies,
        and at those that the PSF does not pass.

        Such a scene's power is measured where the PSF `passed` much of it, or where it peaks, as a grating's does. It
        falls as the PSF's own power does, or more slowly if that was given too wide.
        """
        fine, ring, power = self.frequencies > _FINE, (passed > 1 / 3) & (passed < 4 / 5), self.terms**2
        if not ring.any() or passed[fine].mean() > 1 / 3:  # under so sharp a PSF, nothing tells them apart
            return np.zeros(0), np.zeros(0)
        sure = _smoothed(power) - self.noise * (1 + math.sqrt(8 / _SMOOTHING))
        peak = np.argmax(np.where((passed > _BLIND) & (passed < 4 / 5), sure, -np.inf))
        broad, peaked = (
            (power - max(sure[at].mean(), 0) * passed / passed[at].mean()) / (self.noise + slight)
            for at in (ring, peak)
        )
        return broad[fine], peaked[fine & (passed < _BLIND)]

    def profile(self, passed: Values) -> Values:
        """The stripes. Where the PSF passes anything, they have no more power than at the finest scale."""
        rest, fine, blind = _smoothed(self.terms**2) - self.noise, self.frequencies > _FINE, passed < _BLIND
        white = max(np.median(self.terms[fine] ** 2) / _MEDIAN - self.noise[fine].mean(), 0)
        # Stripes that repeat have peaks instead, of much the same height at each harmonic.
        most = max(white, rest[blind].max(initial=0) - 2 * white - self.noise[-1])
        own = np.clip(rest, white, np.where(blind, np.inf, most))
        share = own / (own + self.noise + np.maximum(rest - 2 * own, 0))
        return np.asarray(fft.idct(np.append(0, self.terms * share), norm="ortho"))


def _smoothed(power: Values) -> Values:
    return np.asarray(np.maximum(ndimage.correlate1d(power, np.ones(_SMOOTHING) / _SMOOTHING), 0))


def passed_by(psf: Kernel, axis: int, frequencies: Values) -> Values:
    """The share of their contrast that the PSF leaves to long lines, in its sharpest plane."""
    plane = psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]]
    line = plane.sum(-3 - axis) / plane.sum()
    return np.asarray(np.abs(np.exp(1j * math.pi * np.outer(frequencies, np.arange(len(line)))) @ line))


def are_striped(found: Sequence[Steps], psf: Kernel, axis: int, share: float) -> bool:
    """Whether the lines differ significantly, and by about this `share` of a pixel's noise or more.

    Where the PSF passes anything, a few frequencies do not count, since a grating would have them.
    """
    excesses = [(np.zeros(0), np.zeros(0))]
    for steps in found:
        own = Spectrum.of(*steps.of_height(1, 0))
        passed = passed_by(psf, axis, own.frequencies)
        excesses.append(own.excess(passed, share**2 * steps.variance))
    many, few = map(np.concatenate, zip(*excesses, strict=True))
    if len(many) and np.median(many) / _MEDIAN > 1 + SIGNIFICANT * math.sqrt(6 / len(many)):
        return True
    return bool(len(few) and few.mean() > 1 + SIGNIFICANT * math.sqrt(6 / len(few)))


def measured(steps: Steps, psf: Kernel, axis: int) -> tuple[Values, Values]:
    """What is added to each line, and by what share it is scaled."""
    base, slope = steps.height()
    spectrum = Spectrum.of(*steps.of_height(base, slope))
    profile = spectrum.profile(passed_by(psf, axis, spectrum.frequencies))
    profile *= profile.var() > (SLIGHT / 2) ** 2 * steps.variance
    return base * profile, np.clip(slope * profile, -1 / 2, 1 / 2)
