"""Judging settings without a truth, by Stein's unbiased estimate of the prediction's squared error.

A solve that follows the noise also follows a small nudge of the counts. So the error is the residuals' power plus twice
the part of such a nudge that shows in the prediction. Each pixel's nudge is fixed by its place in the mosaic, so the
estimate changes smoothly with the data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import fft

from pisdask.arrays import Floats
from pisdask.model.scene import PSF_DOUBT
from pisdask.model.view import View
from pisdask.operators.blur.fourier import fast_shape, transfer_function
from pisdask.operators.blur.separable import box_mean, filtered, gaussian_taps
from pisdask.psf import geometry
from pisdask.regions import whole
from pisdask.solvers.loop import METHODS, iterate
from pisdask.solvers.method import Recipe, Weights
from pisdask.solvers.problem import Problem
from pisdask.tuning.misfit import FAINT, Misfit, zones

NUDGE = 0.3  # of the noise: small enough for a solve to respond in proportion, and far above its rounding
_EMPHASIS = 0.03  # the PSF's transfer, squared, below which the blur is no longer undone
_UNSEEN = 0.08  # the weight of the noise that the result holds beyond that; in full it would cost every sharp edge
_LOCAL = 11  # pixels a side, whose mean gives a pixel's noise without following it
_BAND = (4, 16)  # px², of Gaussians whose difference passes detail that is faint in a faint image, but hardly blurred
_PERIODS = (31, 251, 257)  # of the nudges


@lru_cache(32)
def _signs(axes: int, seed: int) -> Floats:
    return np.random.default_rng(seed).choice(np.array([-1, 1], np.int8), _PERIODS[-axes:])


def stand_in(view: View, seed: int = 0) -> Floats:
    """For the view's noise, with its variance and its correlation. The pattern is fixed in the mosaic."""
    signs = _signs(view.counts.ndim, seed)
    at = np.ix_(*(np.arange(part.start, part.stop) % n for part, n in zip(view.grid.region, signs.shape, strict=True)))
    return np.asarray(view.noise.imposed(signs[at].astype(np.float32)) * np.sqrt(np.maximum(view.counts, 0)))


@dataclass(frozen=True, eq=False)
class Trial:
    """For each zone of a view: the estimated `risk`, up to a constant, and how well the solve fits."""

    risk: Floats
    misfit: Misfit


@dataclass(frozen=True, eq=False)
class Probe:
    """A view, and the `lights` of the compact sources that are found in it and in its nudged twin."""

    view: View
    recipe: Recipe
    lights: Sequence[Floats | None] = (None, None)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which is quicker to rebuild than to send."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _noise(self) -> Floats:
        return stand_in(self.view)

    @property
    def twin(self) -> View:
        return replace(self.view, counts=self.view.counts + np.float32(NUDGE) * self._noise)

    def detail(self) -> tuple[float, float]:
        """The power of the data, and of noise alone, in the band that sets the weights.

        Half of the sources' light counts too: where they are bright, the extended emission must mend their fit.
        """
        view, light = self.view, 0 if self.lights[0] is None else self.lights[0]
        fine, coarse = ([gaussian_taps(variance, 1e-3)] * view.counts.ndim for variance in _BAND)
        left = view.counts - view.weight * (view.background.total + light / 2)
        variance = np.maximum(filtered(view.counts, coarse), 0) + FAINT
        seen = [np.maximum(filtered(view.weight, taps), 1e-6) for taps in (fine, coarse)]
        bands = (filtered(own, fine) / seen[0] - filtered(own, coarse) / seen[1] for own in (left, self._noise))
        signal, noise = (float(np.sum(np.square(view.weight * band) / variance, dtype=float)) for band in bands)
        return signal, noise

    @cached_property
    def _problems(self) -> list[Problem]:
        padding = METHODS[self.recipe.method].padding(Weights(), self.recipe)
        return [Problem(view, padding, light) for view, light in zip((self.view, self.twin), self.lights, strict=True)]

    @cached_property
    def _scoring(self) -> tuple[Floats, Floats, Floats]:
        """What standardises the residuals, each frequency's emphasis, and the share of the scene which that misses."""
        view, shape = self.view, fast_shape(self.view.counts.shape)
        good, kernel = view.weight > 0, view.response.kernel
        local = np.maximum(box_mean(view.counts, _LOCAL), 0) / np.maximum(box_mean(good, _LOCAL), 1e-6)
        excess = np.maximum(local - view.weight * view.background.total, 0)
        variance = local + np.square(np.float32(PSF_DOUBT) * excess) + FAINT
        power, whitening = np.abs(transfer_function(kernel, shape)) ** 2, view.noise.inverse(shape)
        if view.response.throughput < 1:  # fine detail passes only through the focal spot
            power /= geometry.spot_share(kernel) ** 2
        emphasis, missed = np.sqrt(
            [whitening / (whitening * power + _EMPHASIS), _EMPHASIS / (power + _EMPHASIS)], dtype=np.float32
        )
        for ramp in np.ix_(*(np.minimum(np.arange(n), np.arange(n)[::-1]) + 1 for n in good.shape[-2:])):
            variance /= np.minimum(ramp / _LOCAL, 1) ** 2  # at a sharp edge the emphasis would ring
        return good / np.sqrt(variance), emphasis, missed

    def _filtered(self, values: Floats, gains: Floats) -> Floats:
        shape = fast_shape(values.shape)
        return np.asarray(fft.irfftn(fft.rfftn(values * self._scoring[0], shape) * gains, shape)[whole(values.shape)])

    def trials(self, weights: Weights, marks: Sequence[int]) -> Iterator[Trial]:
        """Of one solve from the start, as a tile's is, after each of the rising numbers of iterations."""
        view, (_, emphasis, missed) = self.view, self._scoring
        noise, nudge = self._filtered(self._noise, emphasis), view.weight / np.float32(NUDGE)
        own, nudged = (METHODS[self.recipe.method](problem, weights, self.recipe) for problem in self._problems)
        for steps in np.diff([0, *marks]).tolist():
            prediction = iterate(own, steps).prediction()
            followed = self._filtered(nudge * (iterate(nudged, steps).prediction() - prediction), emphasis)
            risk = self._filtered(view.counts - view.weight * prediction, emphasis) ** 2 + 2 * noise * followed
            unseen = self._filtered(nudge * (nudged.image() - own.image()), missed) * view.response.throughput
            yield Trial(zones(risk + _UNSEEN * unseen**2).sum(-1, dtype=float), Misfit.of(view, prediction))
