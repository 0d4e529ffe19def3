"""Sweeps towards each candidate's posterior: as one Gaussian, and as a pair of points.

All candidates step at once, from the light that the others had before, so no result depends on their order.
"""

import numpy as np

from pisdask.arrays import Kernel
from pisdask.model.scene import PSF_DOUBT
from pisdask.operators.gaussians import Gaussians
from pisdask.operators.source_fit.newton import Rules, Stepper
from pisdask.significance import WORTH_A_FIT, share_of
from pisdask.solvers.pis.sources import sizes
from pisdask.solvers.pis.sources.candidates import Candidates
from pisdask.solvers.pis.sources.mixture import mixture_of
from pisdask.solvers.pis.sources.residuals import DARKEST, Residuals, radii_of

_DAMPING = 0.7  # of the way that a sweep finds; in a crowd, neighbours would else amplify each other's rounding
_PAIRS = 0.1  # the prior odds that a point has a companion which no peak shows
_SAY = 3  # times a stamp's pixels, over which the smooth level is measured
_PRESENT = 6  # standard deviations, at which half of a candidate's light is taken from the residuals
_MILDER = 6  # the root of the clutter by which that rises
_RESOLVING = 24  # those for half of a pair's chance. A fainter one is as likely a galaxy, and its fit would run away.
FAINTEST = WORTH_A_FIT * _PRESENT - 1  # peak that is kept, since it may rise as it is fitted


class Fitter:
    def __init__(self, residuals: Residuals, kernel: Kernel, point_share: float, stamps: set[int]) -> None:
        """`stamps` are the radii that the candidates' stamps have, over the usual one."""
        self.residuals, sigmas, point_size = residuals, np.sqrt(residuals.variances), residuals.point_size
        self.unit, self.point = np.outer(sigmas, sigmas), point_size * np.eye(len(sigmas))  # the unit of an excess
        ladder, self._steppers = sizes.ladder(len(sigmas), point_share), {}
        for size in stamps:
            radii = radii_of(residuals.widths) * size
            box = np.indices(tuple(2 * radii + 1)).reshape(len(radii), -1).T - radii
            # No source is narrower than a true point, and the wings of a clipped star say little of its width.
            least, most = (-max(point_size, 0) / self.unit.max(), 2 * sizes.RUNGS[-1]) if size == 1 else (0, 0)
            rules = Rules(point_size, least, most, PSF_DOUBT, DARKEST, _DAMPING, _PAIRS * point_share**2)
            offsets = box[((box / (radii + 1 / 2)) ** 2).sum(1) <= 1]
            self._steppers[size] = Stepper(offsets, mixture_of(kernel, size + 2), sigmas, ladder, rules)

    def covariances(self, own: Candidates) -> Kernel:
        return np.asarray(self.point + self.unit * own.excess)

    def gaussians(self, own: Candidates, shares: Kernel) -> Gaussians:
        """Those `shares` of the candidates' posterior mean."""
        stars = own.pair.reshape(-1, own.pair.shape[2])
        points = np.broadcast_to(self.point, (len(stars), *self.point.shape))
        singles = Gaussians(own.places, own.fluxes * shares * (1 - own.paired), self.covariances(own))
        return singles + Gaussians(stars[:, 1:], stars[:, 0] * np.repeat(shares * own.paired, 2), points)

    def subtract(self, own: Candidates, anew: bool = False) -> None:
        self.residuals.subtract(self.gaussians(own, own.presence), anew)

    def sweep(self, known: Candidates, steps: tuple[int, int]) -> Candidates:
        """So many `steps` for each, as one and as a pair. The residuals must be those that the `known` leave."""
        # Part of the clutter is the fit's own misfit. In full, it would keep a galaxy from ever growing out of a point.
        clutter = self.residuals.clutter(known.places)
        # The smooth level has no say in clutter, or while it holds the source's light.
        freedom = 1 / (1 + _SAY * known.presence / clutter**2)
        given = np.array([known.presence, np.sqrt(clutter), freedom]), self.residuals.images
        for size, stepper in self._steppers.items():
            stepper(tuple(vars(known).values())[2:], np.flatnonzero(known.stamp == size), *given, steps)
        # Clutter holds faint peaks back, or they would tile a galaxy. But a source's own light is clutter at first.
        known.presence = share_of(known.height / clutter ** (1 / _MILDER) / _PRESENT)
        known.paired *= share_of(known.height / _RESOLVING)
        return known[known.height > FAINTEST]
