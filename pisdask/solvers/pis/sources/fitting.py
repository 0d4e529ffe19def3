"""Steps of Gauss and Newton towards each candidate's posterior: as one Gaussian, and as a pair of points.

All candidates step at once, from the light that the others had before, so no result depends on their order.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pisdask.arrays import Floats, Kernel
from pisdask.operators.gaussians import Gaussians, clipped
from pisdask.significance import SIGNIFICANT, WORTH_A_FIT
from pisdask.solvers.pis.sources import sizes
from pisdask.solvers.pis.sources.candidates import Candidates
from pisdask.solvers.pis.sources.residuals import Residuals, Stamps

_DAMPING = 0.75  # of a step, without which neighbours would overshoot each other
_PAIRS = 0.1  # the prior odds that a point has a companion which no peak shows
_BATCH = 2**17  # pixels of stamps at a time


class Fitter:
    def __init__(self, residuals: Residuals, point_share: float) -> None:
        self.residuals, self._point_share, self._sigmas = residuals, point_share, np.sqrt(residuals.variances)
        self.unit = np.outer(self._sigmas, self._sigmas)  # of an excess
        self.point = residuals.point_size * np.eye(len(self._sigmas))

    def covariances(self, own: Candidates) -> Kernel:
        return np.asarray(self.point + self.unit * own.excess)

    def gaussians(self, own: Candidates, shares: Kernel) -> Gaussians:
        """Those `shares` of the candidates' posterior mean."""
        stars = own.pair.reshape(-1, own.pair.shape[2])
        points = np.broadcast_to(self.point, (len(stars), *self.point.shape))
        singles = Gaussians(own.places, own.fluxes * shares * (1 - own.paired), self.covariances(own))
        return singles + Gaussians(stars[:, 1:], stars[:, 0] * np.repeat(shares * own.paired, 2), points)

    def sweep(self, known: Candidates, pairs: bool) -> Candidates:
        """One step for each. The residuals are then those of the candidates that are returned."""
        for size in np.unique(known.stamp).tolist():
            chosen, count = np.flatnonzero(known.stamp == size), max(_BATCH // len(self.residuals.pixels(size)), 1)
            for batch in np.split(chosen, range(count, len(chosen), count)):
                own = known[batch]
                self._step(own, self.residuals.stamps(own.places, size), pairs and size == 1)
                known[batch] = own
        known = known[known.height > WORTH_A_FIT * SIGNIFICANT - 1]
        self.residuals.subtract(self.gaussians(known, known.presence))
        return known

    def _step(self, own: Candidates, stamps: Stamps, pairs: bool) -> None:
        terms = stamps.terms(own.places, self.covariances(own), 2)
        # Part of the clutter is the fit's own misfit. In full, it would keep a galaxy from ever growing out of a point.
        clutter = np.sqrt(self.residuals.clutter(own.places))
        light = (own.presence * (1 - own.paired) * own.fluxes)[:, None] * terms[:, 0]
        if (split := own.paired > 0).any():
            light[split] += (own.presence * own.paired)[split, None] * self._pair(own.pair[split], stamps[split])[0]
        # Where the mixture spills light that the PSF does not, a dark pixel would seem to say far too much.
        stamps, data = replace(stamps, mean=np.maximum(stamps.mean, light)), stamps.residuals + light
        single = self._step_single(own, stamps, terms, data, clutter)
        own.height = stamps.significance(own.fluxes[:, None] * terms[:, 0], light)
        if pairs:  # one shows first as an excess along one axis
            length = np.linalg.eigvalsh(own.excess)[:, -1] * np.sqrt(own.fisher[:, 0, 0])
            if (tried := split | (length > WORTH_A_FIT * SIGNIFICANT)).any():
                some = own[tried]
                gain = self._step_pair(some, stamps[tried], data[tried], clutter[tried]) - single[tried]
                some.paired = special.expit(gain + np.log(_PAIRS * self._point_share**2 + 1e-300))
                own[tried] = some

    def _step_single(self, own: Candidates, stamps: Stamps, terms: Floats, data: Floats, clutter: Kernel) -> Kernel:
        """Returns the log-evidence. A new candidate, whose own light is all the clutter, only gets a flux."""
        axes, new = len(self._sigmas), own.fluxes == 0
        if new.any():
            fisher, gradient, _ = stamps[new].normal(terms[new, :1], data[new])
            own.fluxes[new] = np.maximum(gradient[:, 0], 0) / np.maximum(fisher[:, 0, 0], 1e-30)
        triangle = np.triu_indices(axes)
        scale = np.outer(own.fluxes, np.concatenate([[1], self._sigmas, self.unit[triangle]]))
        fisher, gradient, misfit = stamps.normal(terms, data - own.fluxes[:, None] * terms[:, 0])
        scale *= (~new / np.sqrt(clutter))[:, None]
        own.fisher, own.gradient = (
            fisher * scale[:, None] * scale[..., None],
            gradient * scale / np.sqrt(clutter)[:, None],
        )
        found, before = sizes.posterior(own.fisher, own.gradient, own.excess, self._point_share), own.single.copy()
        units = np.ones_like(before)
        units[:, 0], units[:, 1 : 1 + axes] = np.maximum(own.fluxes, 1e-30), self._sigmas
        own.single_errors, own.chances = units * np.sqrt(found.variances), found.chances
        own.single += units * _limited(found.steps * ~new[:, None])
        # No source is narrower than a true point, and the wings of a clipped star say little of its width.
        least = -max(self.residuals.point_size, 0) / self.unit.max()
        own.single[:, 1 + axes :] = (
            clipped(own.excess, least, 2 * sizes.RUNGS[-1])[:, *triangle] * (own.stamp == 1)[:, None]
        )
        own.places[:] = np.clip(own.places, -self.residuals.widths, self.residuals.shape + self.residuals.widths)
        own.gradient -= (own.fisher @ ((own.single - before) / units)[..., None])[..., 0]
        return np.asarray(special.logsumexp(found.evidence, 1, sizes.odds(self._point_share)) - misfit / clutter / 2)

    def _pair(self, pair: Kernel, stamps: Stamps) -> tuple[Floats, Floats]:
        """Its light, and the derivatives of that by each star's place and by the logarithm of its flux."""
        points = np.broadcast_to(self.point, (len(pair), *self.point.shape))
        terms = [stamps.terms(star[:, 1:], points, 1) * star[:, :1, None] for star in pair.swapaxes(0, 1)]
        return terms[0][:, 0] + terms[1][:, 0], np.concatenate(terms, 1)

    def _step_pair(self, own: Candidates, stamps: Stamps, data: Floats, clutter: Kernel) -> Kernel:
        """Returns the log-evidence. A new pair has the single source's flux, centroid and length."""
        new = own.pair[:, 0, 0] == 0
        values, vectors = np.linalg.eigh(own.excess[new])
        arms = np.sqrt(np.maximum(values[:, -1:], 0)) * vectors[..., -1] * self._sigmas
        own.pair[new, :, 0] = own.fluxes[new, None] / 2
        own.pair[new, :, 1:] = own.places[new, None] + np.stack([arms, -arms], 1)
        (light, terms), scale = self._pair(own.pair, stamps), np.tile(np.append(1, self._sigmas), 2)
        fisher, gradient, misfit = stamps.normal(terms * scale[:, None], data - light)
        fisher, gradient = fisher / clutter[:, None, None] + np.eye(len(scale)), gradient / clutter[:, None]
        covariances = np.linalg.inv(fisher)
        steps, units = (covariances @ gradient[..., None])[..., 0], np.ones_like(own.pair) * scale.reshape(2, -1)
        units[..., 0] = own.pair[..., 0]
        own.pair_errors = units * np.sqrt(covariances.diagonal(0, 1, 2)).reshape(units.shape)
        own.pair += units * _limited(steps).reshape(units.shape)
        return np.asarray(((steps * gradient).sum(1) - misfit / clutter - np.linalg.slogdet(fisher)[1]) / 2)


def _limited(steps: Kernel) -> Kernel:
    """Damped, and shortened to where the derivatives still hold."""
    return np.asarray(_DAMPING * steps / np.hypot(1, 2 * np.abs(steps).max(1, keepdims=True)))
