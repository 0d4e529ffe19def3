"""Steps of Gauss and Newton for each source: as one Gaussian, and as a pair of points.

All sources step at once, from the light that the others had before, so no result depends on their order.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pisdask.arrays import Floats, Kernel
from pisdask.operators.gaussians import Gaussians, clipped
from pisdask.significance import SIGNIFICANT
from pisdask.solvers.pis.sources import sizes
from pisdask.solvers.pis.sources.residuals import Residuals, Stamps

_DAMPING = 0.75  # of a step, without which neighbours would overshoot each other
_BATCH = 2**17  # pixels of stamps at a time
K = dict(pair=0.1, long=3, doubt=0.003, ramp=0.4, pres=SIGNIFICANT, temper=1.0)


def share_of(ratio: Kernel) -> Kernel:
    """From 0 to 1 as a significance over the one that is asked for goes through 1, without a corner."""
    rise = np.clip((ratio - 1) / (2 * K["ramp"]) + 0.5, 0, 1)
    return np.asarray(rise * rise * (3 - 2 * rise))


@dataclass(eq=False)
class Candidates:
    """Each is fitted in a stamp of `stamp` times the usual radius, and stands `height` standard deviations high.

    `single[n]` is its flux, its place and the upper triangle of its covariance's excess, in the units of `sizes`.
    `pair[n, star]` has a flux and a place too. `paired` is how far that explains the data better.
    """

    stamp: NDArray[np.intp]
    height: Kernel
    single: Kernel
    single_errors: Kernel
    chances: Kernel
    fisher: Kernel
    gradient: Kernel
    pair: Kernel
    pair_errors: Kernel
    paired: Kernel

    @classmethod
    def at(cls, places: Kernel, stamp: NDArray[np.intp]) -> "Candidates":
        count, axes = places.shape
        single, rungs, pair = ((axes + 1) * (axes + 2) // 2,), sizes.RUNGS.shape, (2, 1 + axes)
        made = cls(stamp, *(np.zeros((count, *own)) for own in ((), single, single, rungs, 2 * single, single, pair, pair, ())))
        made.places[:] = places
        return made

    def __len__(self) -> int:
        return len(self.stamp)

    def __getitem__(self, chosen: NDArray[np.generic]) -> "Candidates":
        return Candidates(*(values[chosen] for values in vars(self).values()))

    def __setitem__(self, chosen: NDArray[np.generic], other: "Candidates") -> None:
        for field in fields(self):
            getattr(self, field.name)[chosen] = getattr(other, field.name)

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def places(self) -> Kernel:
        return self.single[:, 1 : self.pair.shape[2]]

    @property
    def presence(self) -> Kernel:
        """How surely it is more than noise."""
        return share_of(self.height / K["pres"])

    def matrices(self, values: Kernel) -> Kernel:
        """`[n, axis, axis]`, from the upper triangles in `single` or its errors."""
        axes = self.places.shape[1]
        index = np.zeros((axes, axes), int)
        index[np.triu_indices(axes)] = np.arange(1 + axes, values.shape[1])
        return values[:, np.maximum(index, index.T)]


class Fitter:
    def __init__(self, residuals: Residuals, point_share: float) -> None:
        self.residuals, self._point_share, sigmas = residuals, point_share, np.sqrt(residuals.variances)
        self.unit, self.point = np.outer(sigmas, sigmas), residuals.point_size * np.eye(len(sigmas))
        self._least = -max(residuals.point_size, 0) / residuals.variances.max()
        self._sigmas, self._triangle = sigmas, np.triu_indices(len(sigmas))

    def covariances(self, own: Candidates) -> Kernel:
        return np.asarray(self.point + self.unit * own.matrices(own.single))

    def gaussians(self, own: Candidates, shares: Kernel) -> Gaussians:
        """Those `shares` of the candidates' posterior mean."""
        stars = own.pair.reshape(-1, own.pair.shape[2])
        points = np.broadcast_to(self.point, (len(stars), *self.point.shape))
        singles = Gaussians(own.places, own.single[:, 0] * shares * (1 - own.paired), self.covariances(own))
        return singles + Gaussians(stars[:, 1:], stars[:, 0] * np.repeat(shares * own.paired, 2), points)

    def sweep(self, known: Candidates, pairs: bool) -> Candidates:
        """One step for each, which keeps the residuals up to date."""
        for size in np.unique(known.stamp).tolist():
            chosen = np.flatnonzero(known.stamp == size)
            count = max(_BATCH // len(self.residuals.pixels(size)), 1)
            for first in range(0, len(chosen), count):
                own = known[chosen[first : first + count]]
                self._step(own, self.residuals.stamps(own.places, size), pairs and size == 1)
                known[chosen[first : first + count]] = own
        known = known[known.height > SIGNIFICANT / 2]
        self.residuals.subtract(self.gaussians(known, known.presence))
        return known

    def _step(self, own: Candidates, stamps: Stamps, pairs: bool) -> None:
        terms = stamps.terms(own.places, self.covariances(own), 2)
        fluxes, image = own.single[:, 0], terms[:, 0].copy()
        known = (own.presence * (1 - own.paired) * fluxes)[:, None] * image
        if (split := own.paired > 0).any():
            known[split] += (own.presence * own.paired)[split, None] * self._pair(own.pair[split], stamps[split])[0]
        data = stamps.residuals + known
        if (new := fluxes == 0).any():
            fisher, gradient, _ = stamps[new].normal(terms[new, :1], data[new])
            fluxes[new] = np.maximum(gradient[:, 0], 1e-30) / np.maximum(fisher[:, 0, 0], 1e-30)
        units = np.ones_like(own.single) * np.concatenate([[1], self._sigmas, self.unit[self._triangle]])
        fisher, gradient, misfit = stamps.normal(terms, data - fluxes[:, None] * image)
        scale = units * fluxes[:, None]
        fisher, gradient = fisher * scale[:, None] * scale[..., None], gradient * scale
        clutter = self.residuals.clutter(own.places) ** K["temper"] + K["doubt"] ** 2 * fisher[:, 0, 0]
        share = np.where(new, 0, 1) / clutter
        found = sizes.posterior(fisher * share[:, None, None], gradient * share[:, None], own.matrices(own.single), self._point_share)
        units[:, 0], units[:, 1 + len(self._sigmas) :] = fluxes, 1
        own.single_errors, own.chances = units * np.sqrt(found.variances), found.chances
        before = own.single.copy()
        own.single += units * _limited(found.steps * ~new[:, None])
        excess = clipped(own.matrices(own.single), self._least, 2 * sizes.RUNGS[-1]) * (own.stamp == 1)[:, None, None]
        own.single[:, 1 + len(self._sigmas) :] = excess[:, *self._triangle]
        own.places[:] = np.clip(own.places, -self.residuals.widths, self.residuals.shape + self.residuals.widths)
        moved = (own.single - before) / units
        own.fisher, own.gradient = fisher * share[:, None, None], (gradient - (fisher @ moved[..., None])[..., 0]) * share[:, None]
        own.height = stamps.significance(own.single[:, :1] * image, known)
        # A pair shows first as an excess along one axis.
        long = np.linalg.eigvalsh(excess)[:, -1] * np.sqrt(fisher[:, 0, 0] / clutter) > K["long"]
        if pairs and (tried := long | (own.paired > 0)).any():
            some = own[tried]
            single = special.logsumexp(found.evidence, 1, sizes.odds(self._point_share)) - misfit / clutter / 2
            gain = self._step_pair(some, stamps[tried], data[tried], clutter[tried]) - single[tried]
            some.paired = special.expit(gain + np.log(K["pair"] * self._point_share**2))
            own[tried] = some

    def _pair(self, pair: Kernel, stamps: Stamps) -> tuple[Floats, Floats]:
        """Its light, and the derivatives of that by both stars' parameters."""
        points = np.broadcast_to(self.point, (len(pair), *self.point.shape))
        terms = [stamps.terms(star[:, 1:], points, 1) * star[:, :1, None].astype(np.float32) for star in pair.swapaxes(0, 1)]
        return terms[0][:, 0] + terms[1][:, 0], np.concatenate(terms, 1)

    def _step_pair(self, own: Candidates, stamps: Stamps, data: Floats, clutter: Kernel) -> Kernel:
        """Returns χ². A new pair has the single source's flux, centroid and length."""
        new = own.pair[:, 0, 0] == 0
        values, vectors = np.linalg.eigh(own.matrices(own.single)[new])
        arms = np.sqrt(np.maximum(values[:, -1:], 0)) * vectors[..., -1] * self._sigmas
        own.pair[new, :, 0] = own.single[new, :1] / 2
        own.pair[new, :, 1:] = own.places[new, None] + np.stack([arms, -arms], 1)
        light, terms = self._pair(own.pair, stamps)
        scale = np.tile(np.append(1, self._sigmas), 2)
        fisher, gradient, misfit = stamps.normal(terms * scale[:, None], data - light)
        fisher, gradient = fisher / clutter[:, None, None] + np.eye(len(scale)), gradient / clutter[:, None]
        covariances = np.linalg.inv(fisher)
        steps = (covariances @ gradient[..., None])[..., 0]
        units = np.ones_like(own.pair) * scale.reshape(2, -1)
        units[..., 0] = own.pair[..., 0]
        own.pair_errors = units * np.sqrt(covariances.diagonal(0, 1, 2)).reshape(units.shape)
        own.pair += units * _limited(steps).reshape(units.shape)
        return np.asarray((steps * gradient).sum(1) - misfit / clutter - np.linalg.slogdet(fisher)[1]) / 2


def _limited(steps: Kernel) -> Kernel:
    """Damped, and shortened to where the terms still hold."""
    return np.asarray(_DAMPING * steps / np.hypot(1, 2 * np.abs(steps).max(1, keepdims=True)))
