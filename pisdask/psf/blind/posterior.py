"""What a spectrum says of a PSF's unknowns, averaged over the kinds of scene and over each unknown being right."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from pisdask.arrays import Kernel
from pisdask.psf.blind.likelihood import Fit, Likelihood
from pisdask.psf.blind.scenes import KINDS, smoothnesses
from pisdask.psf.blind.spectrum import Spectrum
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA

SPREAD = 0.6  # of the logarithm of a length that is wrong
ASKED = 3  # the odds that it is, if the user asks for a fit


@dataclass(frozen=True, eq=False)
class Posterior:
    """`changed` is the probability, for each unknown, that it is not as given, and `errors` are for that case."""

    values: Kernel
    errors: Kernel
    changed: Kernel
    cost: float


@dataclass(frozen=True)
class Measurement:
    """Of the first unknown, by other means."""

    value: float
    error: float

    def joined(self, fit: Fit) -> Fit:
        first, off = np.arange(len(fit.values)) == 0, (fit.values[0] - self.value) / self.error
        information = fit.information + np.diag(first / self.error**2)
        return replace(
            fit, cost=fit.cost + off**2 / 2, slope=fit.slope + first * off / self.error, information=information
        )


class SpectralFit:
    """Of unknowns that are 0 as given, and else off by about their `spreads`.

    `expected` gives the spectrum's bins for any of their values. The search goes on from the best of the `starts`.
    """

    def __init__(
        self, spectrum: Spectrum, expected: Callable[[Kernel], Kernel], spreads: Kernel, starts: Sequence[Kernel] = ()
    ) -> None:
        known, self._spreads = cache(lambda values: expected(np.frombuffer(values))), spreads
        self._smoothnesses = smoothnesses(float(np.mean(spectrum.widths[-2:]) / FWHM_PER_SIGMA) ** 2)
        self._searches = [
            Likelihood(spectrum, *kind).fits(lambda values: known(values.tobytes()), spreads, starts or [0 * spreads])
            for kind in KINDS
        ]

    def posterior(self, odds: Kernel | float, measured: Measurement | None = None) -> Posterior:
        """`odds` are those of each unknown being off. Of a search's fits, the nearest speaks for each case."""
        spreads, odds = self._spreads, np.broadcast_to(odds, len(self._spreads))
        searches = [list(map(measured.joined, fits)) if measured else fits for fits in self._searches]
        choices, favour = [(1,) if own == np.inf else (0, 1) for own in odds], np.log(np.where(odds < np.inf, odds, 1))
        cases, costs, means, variances = [], [], [], []
        for fits, scene, free in itertools.product(searches, self._smoothnesses, itertools.product(*choices)):
            prior = np.append(0 * spreads, scene.variance), np.append(spreads * free, scene.doubt)
            results = ((fit, *fit.under(*prior)) for fit in fits)
            _, mean, covariance, cost = min(results, key=lambda own: np.abs(own[1] - own[0].values)[:-1].sum())
            cases.append(free)
            costs.append(cost - math.log(scene.share) - favour @ free)
            means.append(mean[:-1])
            variances.append(np.diag(covariance)[:-1])
        weights = special.softmax(-np.array(costs))
        say = (weights[:, None] + 1e-300) * cases
        spread = np.average(np.square(means - np.average(means, 0, say)) + variances, 0, say)
        return Posterior(weights @ means, np.sqrt(spread), weights @ cases, float(-special.logsumexp(-np.array(costs))))
