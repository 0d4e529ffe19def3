"""The default method's weights: predicted from the scene's detail, and polished by a few trials side by side.

They are posterior means. The mean over near-ties changes smoothly with the data, where the winner would jump.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage, special

from pisdask.arrays import Kernel
from pisdask.calibration.noise.camera import rounded
from pisdask.calibration.survey import Mapper
from pisdask.model.scene import CompactSources
from pisdask.model.view import View
from pisdask.significance import share_of
from pisdask.solvers.method import Weights
from pisdask.solvers.pis.iteration import USUAL, Pis
from pisdask.solvers.pis.sources.detection import THRESHOLD, compact_sources
from pisdask.tuning.misfit import Misfit, blame_on_psf
from pisdask.tuning.request import Request
from pisdask.tuning.risk import Probe, Trial

# Good weights lie along a valley, in which the sparsity falls as the root of `smoothness + _CRISPEST`. A place in the
# search is the logarithm of that sum, and that of the sparsity over the valley's.
_CRISPEST, _SMOOTHEST, _WALLS = 0.005, 24, 10
_DETAIL = (1600, 90, 1, 0.05)  # times the noise
_PREDICTED = np.array([(-2.2, 0.1), (-1, -0.25), (0.4, 0.1), (2.3, 0.7)])  # the best place for each of those
_STEPS = np.array([1.3, 0.8])  # to the trials: far enough to differ by more than chance, and near enough for a parabola
_ARMS = np.array([-1, 0, 1])
_SURE = 8  # twice the log-odds against a place that is one step from the predicted one
_CHANCE = 0.1  # times the root of the pixels: a difference of risk that counts as a factor e
_FAR, _ROUNDS = 25, 3  # a step that gains so many of those is repeated, in so many rounds at most
_HARMFUL = 18  # of them, which sources that are truly there hardly ever cost
_REFITTED = -1  # in place of a share: all of the sources' light, fitted anew for each twin
_ZONE_CHANCE = 50  # a difference within one zone that chance reaches
_KNOTS = 1.5  # px²; points so much wider than the PSF are as likely knots of the scene
_RAREST = 16  # peaks for each source, from which the same holds


def _tried(iterations: int | None, item: tuple[Probe, Weights]) -> Trial:
    probe, weights = item
    return next(probe.trials(weights, [iterations or Pis.iterations(probe.view.response.kernel, weights)]))


class Search:
    """Finds the `request`'s open weights, and keeps the `given` ones. A `share` is that of the sources' light."""

    def __init__(self, request: Request, given: Weights, probes: Sequence[Probe], mapper: Mapper) -> None:
        self._request, self._given, self._mapper, self._probes = request, given, mapper, {0.0: list(probes)}
        self._chance = _CHANCE * math.sqrt(sum(int(np.count_nonzero(probe.view.weight)) for probe in probes))
        self._open = np.array([name in request.open for name in ("smoothness", "sparsity")])
        self._sources: list[CompactSources | None] = []
        self._tried: dict[tuple[float, Weights], list[Trial]] = {}
        self._misfits: list[Misfit] = []  # for each view, the least of any trial
        self._details: dict[float, float] = {}
        self.spent = 0  # iterations on the whole sample

    def _at(self, place: Kernel) -> Weights:
        given = self._given
        smoothness = rounded(round(max(math.exp(place[0]) - _CRISPEST, 0), 4), 3) if self._open[0] else given.smoothness
        sparsity = USUAL.sparsity * math.exp(place[1]) * (USUAL.smoothness / (smoothness + _CRISPEST)) ** 0.5
        return replace(given, smoothness=smoothness, sparsity=rounded(sparsity, 3) if self._open[1] else given.sparsity)

    def _lit(self, share: float) -> list[Probe]:
        if share not in self._probes:
            lights = [own.light * np.float32(share) if own else None for own in self._sources]
            self._probes[share] = [
                replace(own, lights=[lit] * 2) for own, lit in zip(self._lit(0), lights, strict=True)
            ]
        return self._probes[share]

    def _bounds(self, share: float) -> Kernel:
        """Weak weights would only turn noise, and what is left of compact sources, into spikes.

        Resampling shows in the noise, and leaves no step or spike in the data that is not its own artefact.
        """
        taken = min(share * THRESHOLD / (self._given.points or np.inf), 1)
        finest = USUAL.smoothness * max(1 - self._lit(0)[0].view.noise.share, taken * self._given.point_share / 2)
        return np.log([[finest + _CRISPEST, max(taken / 2, 1 / _WALLS)], [_SMOOTHEST + _CRISPEST, _WALLS]])

    def _predicted(self, share: float) -> Kernel:
        if share not in self._details:
            signal, noise = np.sum(self._mapper(Probe.detail, self._lit(share)), 0)
            self._details[share] = max(signal / max(noise, 1e-30) - 1, 0) + _DETAIL[-1]
        return np.array([np.interp(-math.log(self._details[share]), -np.log(_DETAIL), own) for own in _PREDICTED.T])

    def _centred(self, share: float, place: Kernel) -> Kernel:
        low, high = self._bounds(share)
        return np.asarray(np.clip(place, low + _STEPS, high - _STEPS))

    def _risks(self, options: Sequence[tuple[float, Kernel]]) -> Kernel:
        """`[option, zone]`, for pairs of a share and a place.

        A zone that no weights fit, such as a flaw, would reward what bends the image to hide it. So it counts less.
        """
        keys = [(share, self._at(place)) for share, place in options]
        new = [key for key in dict.fromkeys(keys) if key not in self._tried]
        plain, most = self._lit(0), self._request.iterations
        items = [(probe, own) for share, own in new for probe in self._lit(share)]
        trials = iter(self._mapper(partial(_tried, most), items))
        self._tried |= {key: [next(trials) for _ in plain] for key in new}
        self.spent += 2 * sum(most or Pis.iterations(plain[0].view.response.kernel, own) for _, own in new)
        self._misfits = [Misfit.least([own.misfit for own in view]) for view in zip(*self._tried.values(), strict=True)]
        powers = np.concatenate([ndimage.maximum_filter(own.power, 3).ravel() for own in self._misfits])
        risks = np.array([np.concatenate([trial.risk.ravel() for trial in self._tried[key]]) for key in keys])
        return np.asarray(risks * np.maximum(powers / 2, 1) ** -2)

    def _polished(self, share: float, place: Kernel, rounds: int = _ROUNDS) -> Kernel:
        """By a parabola through three trials along each axis. The risk's cube root has gentler walls than the risk.

        Each round goes less far, or a move along both axes at once could swing to and fro.
        """
        centre, found = self._centred(share, place), place.copy()
        cross = [(share, centre + arm * step) for step in np.diag(_STEPS * self._open) for arm in _ARMS]
        risks = self._risks(cross).sum(1).reshape(2, -1) / self._chance
        places = np.clip(centre + np.outer(np.linspace(-1, 1, 61) * rounds / 2, _STEPS), *self._bounds(share))
        steps, off = (places - centre) / _STEPS, (places - self._predicted(share)) / _STEPS
        for axis, own in enumerate(risks):
            bend, *line = np.polyfit(_ARMS, np.cbrt(own - own.min() + 1), 2)
            roots = np.polyval([max(bend, 0), *line], steps[:, axis])
            costs = np.maximum(roots, 0) ** 3 + _SURE * off[:, axis] ** 2 / 2
            found[axis] = special.softmax(-costs) @ places[:, axis]
        # The sparsity moves the best smoothness only from the usual one up, where the risk also sees all detail.
        gains = (risks[:, 1] - risks.min(1)) * (1, np.clip(centre[0] - math.log(USUAL.smoothness), 0, 1))
        moved = np.abs(self._centred(share, found) - centre) / _STEPS
        again = (share_of(gains / _FAR) * share_of(2 * moved)).max() * (rounds > 1)
        return found + again * (self._polished(share, found, rounds - 1) - found) if again else found

    @property
    def blame(self) -> float:
        """How surely the PSF is wrong."""
        return blame_on_psf(self._misfits) if self._misfits else 0

    def _found(self, views: Iterable[View]) -> list[CompactSources | None]:
        return self._mapper(partial(compact_sources, weights=self._given), list(views))

    def _share(self) -> float:
        """It falls by degrees where the sample shows next to no sources, or where they plainly raise the risk."""
        found, plain = [own for own in self._sources if own], self._lit(0)
        taken = sum(own.measured.shares.sum() for own in found) / max(sum(own.peaks for own in found), 1)
        light = sum(own.light.sum(dtype=float) for own in found)
        scene = sum((own.view.counts - own.view.weight * own.view.background.total).sum(dtype=float) for own in plain)
        size = self._given.point_size / _KNOTS
        # A few true points may hold most of the light, as beads do.
        most = share_of(2 * light / max(scene, light, 1)) * (1 - share_of(3 * size))
        if not (share := share_of(taken * _RAREST + 2 * most) * (1 - share_of(size))):
            return 0.0
        # Only here does the twin get a fit of its own, which can jump by chance and would then sway the weights.
        twins = zip(plain, self._sources, self._found(probe.twin for probe in plain), strict=True)
        self._probes[_REFITTED] = [replace(own, lights=[f.light if f else None for f in fits]) for own, *fits in twins]
        places = (self._centred(own, self._predicted(own)) for own in (1, 0))
        lit, unlit = self._risks(list(zip((_REFITTED, 0), places, strict=True)))
        harm = np.arcsinh((lit - unlit) / _ZONE_CHANCE).sum() * _ZONE_CHANCE  # no single source decides for all
        # Sources among many other peaks must show a gain. Where they hold most of the light, extended emission
        # fits better only by bending each to the PSF's error in its own way.
        return round(float(share * (1 - share_of(harm / self._chance / _HARMFUL + 1 - taken) * (1 - most))), 2)

    def weights(self) -> Weights:
        request = self._request
        if "points" in request.open:
            self._given = replace(self._given, points=THRESHOLD)
        self._sources = self._found(probe.view for probe in self._lit(0))
        share = self._share() if "points" in request.open and not request.recipe.resolution else 1.0
        place = self._polished(share, self._predicted(share))
        # The data cannot say how sharp the scene is if the PSF is wrong, so weak weights then rise to the usual.
        found = self._at(place + self.blame * np.maximum([math.log(USUAL.smoothness), 0] - place, 0))
        if "diffuse" in request.open:  # wide detail needs it only once G is as wide as the frame's coarse level
            found = replace(found, diffuse=round(math.log2(np.clip(found.smoothness / 3, 1, 4)), 2))
        return found if share == 1 else replace(found, points=share and rounded(THRESHOLD / share, 3))
