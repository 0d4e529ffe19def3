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

from pisdask.arrays import Floats, Kernel
from pisdask.calibration.noise.camera import rounded
from pisdask.calibration.survey import Mapper
from pisdask.significance import SIGNIFICANT
from pisdask.solvers.method import Weights
from pisdask.solvers.pis.iteration import USUAL, Pis
from pisdask.solvers.pis.sources.survey import compact_sources
from pisdask.tuning.misfit import Misfit
from pisdask.tuning.request import Request
from pisdask.tuning.risk import Probe, Trial

# Good weights lie along a valley, in which the sparsity falls as the root of `smoothness + _CRISPEST`. A place in the
# search is the logarithm of that sum, and that of the sparsity over the valley's.
_CRISPEST, _SMOOTHEST = 0.005, 24
_BOUNDS = np.log([[_CRISPEST, 1 / 10], [_SMOOTHEST + _CRISPEST, 10]])
_STEPS = (1.1, 0.6)  # of each round: far enough to differ by more than chance, and near enough for a spline
_STENCIL = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
_GRID = np.array(list(itertools.product(np.linspace(-1.5, 1.5, 61), repeat=2)))  # in steps
_THRESHOLDS = (SIGNIFICANT, 2 * SIGNIFICANT, math.inf)
# Weights that are too weak leave fine noise, which the blurred data do not show. This is its cost for each pixel.
_UNSEEN = 3e-4
_CHANCE = 0.1  # times the root of the pixels: a difference of risk that counts as a factor e
K = dict(burden=2.0, log=False)


def _tried(iterations: int | None, item: tuple[Probe, Weights]) -> Trial:
    probe, weights = item
    return next(probe.trials(weights, [iterations or Pis.iterations(probe.view.response.kernel, weights)]))


def _lights(thresholds: Sequence[float], weights: Weights, item: tuple[Probe, int]) -> list[Floats]:
    view = item[0].twins()[item[1]]
    found = compact_sources(view, thresholds, weights.point_size, weights.point_share)
    return [sources.light if sources else np.zeros_like(view.counts) for sources in found]


class Search:
    """Finds the `request`'s open weights, and keeps the `given` ones."""

    def __init__(self, request: Request, given: Weights, probes: Sequence[Probe], mapper: Mapper) -> None:
        self._request, self._given, self._probes, self._mapper = request, given, list(probes), mapper
        self._pixels = sum(int(np.count_nonzero(probe.view.weight)) for probe in probes)
        self._chance = _CHANCE * math.sqrt(self._pixels)
        self._open = np.array([name in request.open for name in ("smoothness", "sparsity")])
        self.misfits: list[Misfit] = []  # for each view, the least of any trial
        self.spent = 0  # iterations on the whole sample

    def _at(self, place: Kernel) -> Weights:
        given = self._given
        smoothness = max(math.exp(place[0]) - _CRISPEST, 0) if self._open[0] else given.smoothness
        sparsity = USUAL.sparsity * math.exp(place[1]) * (USUAL.smoothness / (smoothness + _CRISPEST)) ** 0.5
        return replace(given, smoothness=smoothness, sparsity=sparsity if self._open[1] else given.sparsity)

    def _risks(self, options: Sequence[tuple[Sequence[Probe], Weights]], judging: bool = True) -> Kernel:
        """A place that no weights fit, such as a flaw, would reward what bends the image to hide it, so it counts less."""
        count, most, kernel = len(self._probes), self._request.iterations, self._probes[0].view.response.kernel
        trials = self._mapper(partial(_tried, most), [(probe, own) for probes, own in options for probe in probes])
        self.spent += 2 * sum(most or Pis.iterations(kernel, own) for _, own in options)
        risks = np.zeros(len(options))
        self.misfits = [Misfit.least([trial.misfit for trial in trials[n::count]] + self.misfits[n : n + 1]) for n in range(count)]
        if judging:
            self._trusts = [np.maximum(ndimage.maximum_filter(own.power, 3) / 2, 1) ** -2 for own in self.misfits]
        for n, trust in enumerate(self._trusts):
            risks += [(trust * trial.risk).sum() for trial in trials[n::count]]
        if K["log"]:
            print([(round(o.smoothness, 3), round(o.sparsity, 4)) for _, o in options], (risks - risks.min()).round())
        return risks

    def _chances(self, risks: Kernel, costs: Kernel) -> Kernel:
        """`costs` are the prior's, in units of the unseen noise."""
        return np.asarray(special.softmax(-(risks + _UNSEEN * self._pixels * costs) / self._chance))

    def _mean(self, places: Kernel, risks: Kernel) -> Kernel:
        off = (places - [math.log(2 * USUAL.smoothness), 0]) * self._open
        return np.asarray(self._chances(risks, (off**2 * np.where(off < 0, 1, 1 / 5)).sum(1)) @ places)

    def _along_valley(self) -> Kernel:
        places = np.array([(along, 0) for along in np.linspace(*_BOUNDS[:, 0], 5)])
        return self._mean(places, self._risks([(self._probes, self._at(place)) for place in places]))

    def _polished(self, place: Kernel) -> Kernel:
        """By a spline through the trials around it. The risk's root has gentler walls than the risk."""
        stencil, tried, risks = np.unique(_STENCIL * self._open, axis=0), np.empty((0, 2)), np.empty(0)
        for step in _STEPS:
            place = np.clip(place, _BOUNDS[0] + step, _BOUNDS[1] - step)
            tried = np.concatenate([tried, place + step * stencil])
            risks = np.append(risks, self._risks([(self._probes, self._at(own)) for own in tried[len(risks) :]], not len(risks)))
            roots = np.sqrt(risks - risks.min() + self._chance)
            spline = scipy.interpolate.RBFInterpolator(tried[:, self._open], roots, smoothing=1e-3, kernel="cubic")
            places = np.clip(place + step * _GRID * self._open, *_BOUNDS)
            place = self._mean(places, np.maximum(spline(places[:, self._open]), 0) ** 2)
        return place

    def _with_sources(self, thresholds: Sequence[float]) -> Floats:
        """For each view, `[twin, threshold]` of the sources' light."""
        items = list(itertools.product(self._probes, range(2)))
        found = self._mapper(partial(_lights, thresholds, self._given), items)
        return [np.array(found[n : n + 2]) for n in range(0, len(found), 2)]

    def _lit(self, lights: Sequence[Floats], chances: Kernel) -> list[Probe]:
        means = (np.tensordot(chances.astype(np.float32), own, (0, 1)) for own in lights)
        return [replace(probe, lights=tuple(own) if own.any() else (None, None)) for probe, own in zip(self._probes, means, strict=True)]

    def weights(self) -> Weights:
        thresholds = _THRESHOLDS if "points" in self._request.open else (self._given.points or math.inf,)
        lights, each = self._with_sources(thresholds), np.eye(len(thresholds))
        self._probes = self._lit(lights, each[0])
        place = self._along_valley() if self._open[0] else np.zeros(2)
        points = self._given.points
        if len(thresholds) > 1 and any((own[0, 0] != own[0, -1]).any() for own in lights):
            chances = self._chances(self._risks([(self._lit(lights, one), self._at(place)) for one in each]), K["burden"] * np.array([1, 1, 0]))
            self._probes, rarity = self._lit(lights, chances), round(max(4 * float(chances @ np.reciprocal(thresholds)) - 1 / SIGNIFICANT, 0) / 3, 3)
            points = rarity and rounded(1 / rarity, 3)
        found = self._at(self._polished(place))
        # The coarse levels matter only for the smoothest scenes.
        diffuse = round(2 * found.smoothness / _SMOOTHEST, 1) if "diffuse" in self._request.open else found.diffuse
        smoothness, sparsity = np.where(self._open, [rounded(round(found.smoothness, 4), 3), rounded(found.sparsity, 3)], [found.smoothness, found.sparsity]).tolist()
        return replace(found, smoothness=smoothness, sparsity=sparsity, points=points, diffuse=diffuse)
