"""The default method's weights, as posterior means over the estimated risk.

The mean over near-ties changes smoothly with the data, where the winner among them would jump. The trials of each
round do not depend on each other.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import ndimage, special

from pisdask.arrays import Kernel
from pisdask.calibration.noise.camera import rounded
from pisdask.calibration.survey import Mapper
from pisdask.model.scene import CompactSources
from pisdask.significance import SIGNIFICANT, share_of
from pisdask.solvers.method import Weights
from pisdask.solvers.pis.iteration import USUAL, Pis
from pisdask.solvers.pis.sources.detection import THRESHOLD, compact_sources
from pisdask.tuning.misfit import Misfit, blame_on_psf
from pisdask.tuning.request import Request
from pisdask.tuning.risk import Probe, Trial

# Good weights lie along a valley, in which the sparsity falls as the root of `smoothness + _CRISPEST`. A place in the
# search is the logarithm of that sum, and that of the sparsity over the valley's.
_CRISPEST, _SMOOTHEST, _WALLS = 0.005, 24, 10
_STEPS = (1.1, 0.6)  # of each round: far enough to differ by more than chance, and near enough for a spline
_STENCIL = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
_GRID = np.array(list(itertools.product(np.linspace(-1.5, 1.5, 61), repeat=2)))  # in steps
_PRIOR = 3e-4  # the risk for each pixel that weights are charged for being a factor e weaker than usual
_CHANCE = 0.1  # times the root of the pixels: a difference of risk that counts as a factor e
_HARMFUL = 18  # times that difference, which sources that are truly there hardly ever cost
_ZONE_CHANCE = 50  # a difference within one zone that chance reaches
_KNOTS = 1.5  # px²; points so much wider than the PSF are as likely knots of the scene
_RAREST = 16  # peaks for each source, from which the same holds


def _tried(iterations: int | None, item: tuple[Probe, Weights]) -> Trial:
    probe, weights = item
    return next(probe.trials(weights, [iterations or Pis.iterations(probe.view.response.kernel, weights)]))


class Search:
    """Finds the `request`'s open weights, and keeps the `given` ones."""

    def __init__(self, request: Request, given: Weights, probes: Sequence[Probe], mapper: Mapper) -> None:
        self._request, self._given, self._probes, self._mapper = request, given, list(probes), mapper
        self._pixels = sum(int(np.count_nonzero(probe.view.weight)) for probe in probes)
        self._chance = _CHANCE * math.sqrt(self._pixels)
        # Resampling shows in the noise, and leaves no step or spike in the data that is not its own artefact.
        finest = USUAL.smoothness * max(1 - probes[0].view.noise.share, 0)
        self._bounds = np.log([[finest + _CRISPEST, 1 / _WALLS], [_SMOOTHEST + _CRISPEST, _WALLS]])
        self._open = np.array([name in request.open for name in ("smoothness", "sparsity")])
        self.misfits: list[Misfit] = []  # for each view, the least of any trial
        self._sources: list[CompactSources | None] = []  # of each view, and then of its twin
        self._trust = np.ones(1)
        self.spent = 0  # iterations on the whole sample

    def _at(self, place: Kernel) -> Weights:
        given = self._given
        smoothness = rounded(round(max(math.exp(place[0]) - _CRISPEST, 0), 4), 3) if self._open[0] else given.smoothness
        sparsity = USUAL.sparsity * math.exp(place[1]) * (USUAL.smoothness / (smoothness + _CRISPEST)) ** 0.5
        return replace(given, smoothness=smoothness, sparsity=rounded(sparsity, 3) if self._open[1] else given.sparsity)

    def _zoned(self, options: Sequence[tuple[Sequence[Probe], Weights]], judging: bool = True) -> Kernel:
        """`[option, zone]` of the risk.

        A zone that no weights fit, such as a flaw, would reward what bends the image to hide it. So it counts less,
        from the trials on that are `judging`.
        """
        count, most, kernel = len(self._probes), self._request.iterations, self._probes[0].view.response.kernel
        trials = self._mapper(partial(_tried, most), [(probe, own) for probes, own in options for probe in probes])
        self.spent += 2 * sum(most or Pis.iterations(kernel, own) for _, own in options)
        self.misfits = [
            Misfit.least([trial.misfit for trial in trials[n::count]] + self.misfits[n : n + 1]) for n in range(count)
        ]
        if judging:
            powers = np.concatenate([ndimage.maximum_filter(own.power, 3).ravel() for own in self.misfits])
            self._trust = np.maximum(powers / 2, 1) ** -2
        risks = np.concatenate([trial.risk.ravel() for trial in trials]).reshape(len(options), -1)
        return np.asarray(risks * self._trust)

    def _risks(self, places: Kernel, judging: bool = True) -> Kernel:
        return np.asarray(self._zoned([(self._probes, self._at(place)) for place in places], judging).sum(1))

    def _mean(self, places: Kernel, risks: Kernel) -> Kernel:
        off = (places - [math.log(2 * USUAL.smoothness), 0]) * self._open
        costs = risks + _PRIOR * self._pixels * (off**2 * np.where(off < 0, 1, 1 / 5)).sum(1)
        return np.asarray(special.softmax(-costs / self._chance) @ places)

    def _along_valley(self) -> Kernel:
        places = np.linspace(self._bounds[0], self._bounds[1], 5) * (1, 0)
        return self._mean(places, self._risks(places) / len(places))  # so coarse a look should not be sure

    def _polished(self, place: Kernel) -> Kernel:
        """By a spline through the trials around it. The risk's root has gentler walls than the risk."""
        stencil, tried, risks = np.unique(_STENCIL * self._open, axis=0), np.empty((0, 2)), np.empty(0)
        for step in _STEPS:
            place = np.clip(place, self._bounds[0] + step, self._bounds[1] - step)
            tried = np.concatenate([tried, place + step * stencil])
            risks = np.append(risks, self._risks(tried[len(risks) :], not len(risks)))
            roots = np.sqrt(risks - risks.min() + self._chance)
            spline = scipy.interpolate.RBFInterpolator(tried[:, self._open], roots, smoothing=1e-3, kernel="cubic")
            places = np.clip(place + step * _GRID * self._open, *self._bounds)
            place = self._mean(places, np.maximum(spline(places[:, self._open]), 0) ** 2)
        return place

    @property
    def blame(self) -> float:
        """How surely the PSF is wrong. One that was measured from this image is as right as it can be."""
        return blame_on_psf(self.misfits) if self.misfits and not self._request.own_psf else 0

    def _guarded(self, place: Kernel) -> Kernel:
        """The data cannot say how sharp the scene is if the PSF is wrong, so weak weights then rise to the usual."""
        return place + self.blame * np.maximum([math.log(USUAL.smoothness), 0] - place, 0)

    def _lit(self, share: float) -> list[Probe]:
        """With that share of the sources' light."""
        lights = [own.light * np.float32(share) if own and share else None for own in self._sources]
        return [replace(probe, lights=lights[2 * n : 2 * n + 2]) for n, probe in enumerate(self._probes)]

    def _threshold(self, weights: Weights) -> float:
        """The usual one. It rises by degrees where sources plainly raise the risk, or the sample shows next to none."""
        lit, plain = self._zoned([(self._probes, weights), (self._lit(0), weights)])
        harm = np.arcsinh((lit - plain) / _ZONE_CHANCE).sum() * _ZONE_CHANCE  # no single source decides for all
        found = [(own.measured, own.peaks) for own in self._sources[::2] if own]
        taken = sum(own.shares.sum() for own, _ in found) / max(sum(peaks for _, peaks in found), 1)
        seen = sum(np.square(own.shares * own.fluxes / own.flux_errors).sum() for own, _ in found)
        against = share_of(np.array([harm / self._chance / _HARMFUL, weights.point_size / _KNOTS]))
        share = round(
            float((1 - against).prod() * share_of(np.array([taken * _RAREST, seen**0.5 / SIGNIFICANT])).prod()), 2
        )
        self._probes = self._lit(share)
        return share and rounded(THRESHOLD / share, 3)

    def weights(self) -> Weights:
        points, choosing = self._given.points, "points" in self._request.open
        first = replace(self._given, points=THRESHOLD if choosing else points)
        views = [view for probe in self._probes for view in probe.twins()]
        self._sources = self._mapper(partial(compact_sources, weights=first), views)
        self._probes = self._lit(1)
        if choosing and not self._request.recipe.resolution:
            points = self._threshold(self._given)
        if points:  # weak weights would only turn noise, and what is left of compact sources, into spikes
            taken = min(THRESHOLD / points, 1)
            finest = USUAL.smoothness * taken * self._given.point_share / 2
            self._bounds[0] = np.maximum(self._bounds[0], np.log([finest + _CRISPEST, taken / 2]))
        place = self._along_valley() if self._open[0] else np.zeros(2)
        found = self._at(self._guarded(self._polished(place)))
        # Wide detail needs smoothing only once G is as wide as the frame's coarse level, of 2 px.
        diffuse = round(float(np.interp(found.smoothness, (2, _SMOOTHEST), (0, 2))), 1)
        return replace(found, points=points, diffuse=diffuse if "diffuse" in self._request.open else found.diffuse)
