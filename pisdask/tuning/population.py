"""The prior that the field's own sources set: how wide its points are, and what share of its sources they make."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from pisdask.arrays import Kernel
from pisdask.calibration.survey import Mapper
from pisdask.model.view import View
from pisdask.significance import SIGNIFICANT, share_of
from pisdask.solvers.method import Weights
from pisdask.solvers.pis.sources import sizes
from pisdask.solvers.pis.sources.detection import fitted, standing_out

_SIZES = np.linspace(-1, 2, 151)  # px²; beyond them the PSF is wrong, or the sources are no points
_SHARES = (np.arange(40) + 1 / 2) / 40


def _evidence(assumed: Weights, tried: Kernel, shares: Kernel, view: View) -> Kernel:
    """`[size, share]`: the log-likelihood of the view's sources, from a fit with the `assumed` prior."""
    if not (found := fitted(view, assumed, looks=2)):
        return np.zeros((len(tried), len(shares)))
    (fitter, known), widest = found, found[1].chances[:, -1]  # with which an edge or a filament is tiled
    clear = share_of(standing_out(fitter, known, widest) / SIGNIFICANT)
    counting = known.presence * (1 - widest) * clear * (known.stamp == 1)
    known, counting = known[counting > 0], counting[counting > 0]
    # Each rung's log-evidence is a parabola in the size.
    low, middle, high = (
        sizes.evidence(known.fisher, known.gradient, known.excess - np.diag(step / fitter.residuals.variances))
        for step in (-1, 0, 1)
    )
    steps = tried[:, None, None] - assumed.point_size
    rungs = middle + steps * (high - low) / 2 + steps**2 * (high + low - 2 * middle) / 2
    resolved = special.logsumexp(rungs[..., 1:], -1, sizes.odds(0)[1:])
    best = np.maximum(rungs[..., 0], resolved).max(0)  # no single source rules a size out, as it may be a flaw
    point, resolved = (np.exp(own - best) + math.exp(-(SIGNIFICANT**2) / 2) for own in (rungs[..., 0], resolved))
    return np.array([np.log(share * point + (1 - share) * resolved) @ counting for share in shares]).T


def with_population(weights: Weights, wanted: frozenset[str], sample: Sequence[View], mapper: Mapper) -> Weights:
    """With the posterior means of `point_size` and `point_share`, as far as those are `wanted`."""
    tried = _SIZES if "point_size" in wanted else np.array([weights.point_size])
    shares = _SHARES if "point_share" in wanted else np.array([weights.point_share])
    prior = np.add.outer(-4 * tried**2, np.zeros_like(shares))  # with no evidence, the PSF is taken as it is
    for look in range(3):
        evidence = sum(mapper(partial(_evidence, weights, tried, shares), sample)) if look else 0
        chances = special.softmax(evidence + prior)
        size, share = (round(float(mean), 3) for mean in (chances.sum(1) @ tried, chances.sum(0) @ shares))
        weights = replace(weights, point_size=size, point_share=share)
    return weights
