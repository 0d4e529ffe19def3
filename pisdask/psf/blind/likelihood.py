"""Fitting a few unknowns of a PSF to a spectrum, with the scene's terms and the noise's level integrated out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pisdask.arrays import Kernel
from pisdask.psf.blind.scenes import SOFT, own_blur, terms_of
from pisdask.psf.blind.spectrum import Spectrum

_SCENE_SCATTER = {2: 0.04, 3: 0.5}  # of a bin's logarithm around the scene's terms
_NOISE_SCATTER = (0.02, 0.15)  # the same for white noise, and for noise whose correlation was measured
_TAILS = 6  # degrees of freedom of that scatter, so that stripes and lattices count little
_STEPS = 8
_PROBES = 30  # in an unknown's spread, for its slope


@dataclass(frozen=True, eq=False)
class Fit:
    """What a spectrum says of the unknowns, and last of the scene's own blur, without their priors.

    Near `values`, the cost is `cost + slope d + d information d / 2`. It is a negative logarithm of the likelihood.
    """

    values: Kernel
    cost: float
    slope: Kernel
    information: Kernel

    def under(self, means: Kernel, deviations: Kernel) -> tuple[Kernel, Kernel, float]:
        """The posterior's mean and covariance under a Gaussian prior, and the cost with all integrated out."""
        off = means - self.values
        slope = deviations * (self.slope + self.information @ off)
        curvature = self.information * np.outer(deviations, deviations) + np.eye(len(off))
        inverse = np.linalg.inv(curvature)
        cost = self.cost + self.slope @ off + off @ self.information @ off / 2
        cost += (np.linalg.slogdet(curvature)[1] - slope @ inverse @ slope) / 2
        return means - deviations * (inverse @ slope), inverse * np.outer(deviations, deviations), float(cost)


@dataclass(frozen=True, eq=False)
class _Point:
    """The PSF's `values` with their logarithm of the bins, and the noise's level and the scene's terms as `others`."""

    values: Kernel
    blur: Kernel
    others: Kernel
    cost: float
    residuals: Kernel
    share: Kernel  # of each bin that is the scene's
    weights: Kernel


class Likelihood:
    """Of the logarithms of a spectrum's bins."""

    def __init__(self, spectrum: Spectrum, ripple: float, flattening: float) -> None:
        samples, blur = np.maximum(spectrum.samples, 1), own_blur(spectrum)
        self._data = np.log(spectrum.power) - special.digamma(samples) + np.log(samples)
        self._chance = special.polygamma(1, samples * 2 / 3)  # no scene is quite a Gaussian field
        mean, terms = terms_of(spectrum, ripple, flattening)
        self._terms, self._usual = np.column_stack([terms, SOFT.doubt * blur]), mean + SOFT.variance * blur
        self._noise = np.log(np.maximum(spectrum.noise, 1e-12))
        self._scatter = _SCENE_SCATTER[len(spectrum.shape)], _NOISE_SCATTER[not spectrum.is_white]
        self._prior = np.append(1 / 100, np.ones(self._terms.shape[1]))

    def _at(self, values: Kernel, blur: Kernel, others: Kernel) -> _Point:
        scene = blur + self._usual + self._terms @ others[1:]
        total = np.logaddexp(scene, self._noise + others[0])
        residuals, share = self._data - total, np.exp(scene - total)
        variances = self._chance + (self._scatter[0] * share) ** 2 + (self._scatter[1] * (1 - share)) ** 2
        cost = ((_TAILS + 1) * np.log1p(residuals**2 / variances / _TAILS) + np.log(variances)).sum()
        weights = (_TAILS + 1) / (_TAILS * variances + residuals**2)
        return _Point(values, blur, others, float(cost + self._prior @ others**2) / 2, residuals, share, weights)

    def _begun(self, values: Kernel, blur: Kernel) -> _Point:
        """With the noise's level from the faintest bins, and the scene's from the brightest."""
        order = np.argsort(blur)
        noise = np.median((self._data - self._noise)[order[: len(order) // 4 + 1]])
        level = np.median((self._data - blur - self._usual)[order[-len(order) // 10 - 1 :]]) / self._terms[0, 0]
        return self._at(values, blur, np.array([noise, level, *np.zeros(len(self._prior) - 2)]))

    def _normal(self, point: _Point, slopes: Kernel, prior: Kernel) -> tuple[Kernel, Kernel]:
        """The cost's curvature and its pull, for the others and then for the unknowns that have `slopes`."""
        share, prior = point.share[:, None], np.append(self._prior, prior)
        design = np.hstack([1 - share, share * self._terms, share * slopes])
        at = np.append(point.others, point.values)[: len(prior)]
        weighed = design.T * point.weights
        return weighed @ design + np.diag(prior), weighed @ point.residuals - prior * at

    def _settled(self, point: _Point) -> _Point:
        """The others fitted, by Gauss and Newton."""
        for _ in range(2 * _STEPS):
            curvature, pull = self._normal(point, np.zeros((len(self._data), 0)), np.zeros(0))
            if (move := np.linalg.solve(curvature, pull)) @ pull < 1 / 10:
                break
            move /= max(np.abs(point.share * (self._terms @ move[1:])).max() / 2, abs(move[0]), 1)
            point = self._at(point.values, point.blur, point.others + move)
        return point

    def fits(self, expected: Callable[[Kernel], Kernel], spreads: Kernel, starts: Sequence[Kernel]) -> list[Fit]:
        """At each step from the best start to the least cost. `expected` gives the spectrum's bins for any values."""
        count, prior, fits = len(self._prior), spreads**-2.0, []

        def cost(point: _Point) -> float:
            return float(point.cost + prior @ point.values**2 / 2)

        point = min((self._settled(self._begun(start, np.log(expected(start)))) for start in starts), key=cost)
        for _ in range(_STEPS):
            probes = [np.log(expected(point.values + own)) - point.blur for own in np.diag(spreads / _PROBES)]
            curvature, pull = self._normal(point, np.transpose(probes) / (spreads / _PROBES), prior)
            fits.append(self._summed_up(point, curvature, pull, prior))
            if (move := np.linalg.solve(curvature, pull)) @ pull < 1 / 10:
                break
            move /= max(2 * np.abs(move[count:] / spreads).max(), 1)
            for part in (move, move / 3):
                values = point.values + part[count:]
                tried = self._settled(self._at(values, np.log(expected(values)), point.others + part[:count]))
                if cost(tried) < cost(point):
                    break
            else:
                break
            point = tried
        return fits

    def _summed_up(self, point: _Point, curvature: Kernel, pull: Kernel, prior: Kernel) -> Fit:
        """The noise and the scene's terms are integrated out, but for its own blur."""
        count = len(self._prior) - 1
        own, rest = np.r_[count + 1 : len(pull), count], np.arange(count)
        coupling = np.linalg.solve(curvature[np.ix_(rest, rest)], curvature[np.ix_(rest, own)])
        prior, at = np.append(prior, 1), np.append(point.values, point.others[-1])
        information = curvature[np.ix_(own, own)] - curvature[np.ix_(own, rest)] @ coupling - np.diag(prior)
        cost = point.cost + (np.linalg.slogdet(curvature[np.ix_(rest, rest)])[1] - at[-1] ** 2) / 2
        scale = np.append(np.ones_like(point.values), SOFT.doubt)
        values = np.append(point.values, SOFT.variance + SOFT.doubt * at[-1])
        slope = coupling.T @ pull[rest] - pull[own] - prior * at
        return Fit(values, float(cost), slope / scale, information / np.outer(scale, scale))
