"""Stripes along whole columns or rows: finding them, measuring them, and taking them out.

A stripe is the same all along its line, and owes nothing to the next line. A scene changes along a line, and what
does not has passed through the PSF. So the mean step from each line to the next, taken between the sources, is
compared with how that mean scatters along the line, frequency by frequency, and a Wiener filter keeps what is stripe.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from pisdask.arrays import Floats, Kernel
from pisdask.calibration.detector.steps import AROUND, TINY, Steps, Values
from pisdask.regions import Region
from pisdask.significance import SIGNIFICANT

AXES = {"rows": -2, "columns": -1}  # across which they lie
STRETCHES = 8  # of a line, whose scatter tells the error of their mean
SLIGHT = 1 / 8  # of a pixel's noise: stripes that are worth measuring
_FINE = 2 / 3  # of the highest frequency; from there on a blurred scene has little power
_BLIND = 0.01  # the share of its contrast that the PSF leaves to a scene at frequencies that it no longer passes
_USUAL = 0.9  # a quantile. Lines far beyond it are single ones: of the scene, or for the search for outliers.
_SMOOTHING = 25  # frequencies
_MEDIAN = float(special.chdtri(1, 1 / 2))  # of a Gaussian's square, over its variance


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
class Spectrum:
    """The cosine `terms` of a profile across the lines, without its mean, and the variance of each.

    Its steps at the `gaps` are unknown, and taken as 0.
    """

    terms: Values
    noise: Values
    gaps: NDArray[np.intp]

    @classmethod
    def of(cls, sums: Values, weights: Values, flanks: int = 0) -> "Spectrum":
        """Single lines that stand out are gaps, with so many more on their `flanks`."""
        shares = weights / (total := np.maximum(weights.sum(0), TINY))
        mean = sums.sum(0) / total
        errors = (sums / total - shares * mean) / np.sqrt(np.maximum(1 - shares, 1 / STRETCHES))
        sizes = np.abs(mean - np.median(mean)), np.linalg.norm(errors, axis=0)
        usual = np.logical_and(*(own <= SIGNIFICANT / 2 * np.quantile(own, _USUAL) for own in sizes))
        usual = ndimage.minimum_filter1d(usual, 2 * flanks + 1) & (total > TINY)
        terms, *others = _cosine_terms(np.array([mean, *errors]) * usual)
        factors = _factors(len(mean))
        white = 1 / (2 * np.median(total))  # few events may scatter less than that by chance
        noise = np.maximum(_smoothed(np.square(others).sum(0) * factors**2) / factors**2, white)
        return cls(terms, noise, np.flatnonzero(~usual))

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
        whole = own + self.noise + np.maximum(rest - 2 * own, 0)
        return np.asarray(fft.idct(np.append(0, self.bridged(whole).terms * own / whole), norm="ortho"))

    def bridged(self, power: Values) -> "Spectrum":
        """With the likeliest steps in its gaps, for a profile of that `power`. Others would shift all lines beyond."""
        if not len(self.gaps):
            return self
        units = _cosine_terms(1.0 * (self.gaps[:, None] == np.arange(len(self.terms))))
        steps = np.linalg.lstsq((units / np.sqrt(power)).T, -self.terms / np.sqrt(power))[0]
        return replace(self, terms=self.terms + steps @ units)


def _factors(count: int) -> Values:
    """The sine terms of so many steps over the cosine terms of their profile."""
    return -2 * np.sin(math.pi / 2 * np.arange(1, count + 1) / (count + 1))


def _cosine_terms(steps: Values) -> Values:
    return np.asarray(fft.dst(steps, 1, norm="ortho") / _factors(steps.shape[-1]))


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
        own = Spectrum.of(*steps.of_height(1, 0), AROUND)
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
    spectrum = spectrum.bridged(spectrum.noise + np.median(spectrum.terms**2))  # roughly, to measure its power
    profile = spectrum.profile(passed_by(psf, axis, spectrum.frequencies))
    profile *= profile.var() > (SLIGHT / 2) ** 2 * steps.variance
    return base * profile, np.clip(slope * profile, -1 / 2, 1 / 2)
