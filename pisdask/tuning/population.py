"""The prior that the field's own sources set: how wide its points are, and what share of its sources they make."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from pisdask.arrays import Kernel
from pisdask.calibration.survey import Mapper
from pisdask.model.view import View
from pisdask.significance import SIGNIFICANT
from pisdask.solvers.pis.sources import sizes
from pisdask.solvers.pis.sources.fitting import share_of
from pisdask.solvers.pis.sources.survey import surveyed

_SIZES = np.linspace(-1, 2, 151)  # px²; beyond them the PSF is wrong, or the sources are no points
_SHARES = (np.arange(40) + 1 / 2) / 40
K = dict(rounds=2, first=0.3, thr=SIGNIFICANT)


def _evidence(size: float, share: float, tried: Kernel, shares: Kernel, view: View) -> Kernel:
    """`[size, share]`: the log-likelihood of the view's sources, from a fit that assumes these."""
    found = surveyed(view, size, share, True, pairs=False)
    assert found
    fitter, known = found
    weights = share_of(known.height / np.sqrt(fitter.residuals.clutter(known.places)) / K["thr"]) * (known.stamp == 1)
    known, weights = known[weights > 0], weights[weights > 0]
    # Each rung's log-evidence is a parabola in the size.
    low, middle, high = (
        sizes.posterior(known.fisher, known.gradient, known.matrices(known.single) - np.diag(step / fitter.residuals.variances), share).evidence
        for step in (-1, 0, 1)
    )
    steps, odds = (tried - size)[:, None, None], np.array([sizes.odds(own) for own in shares]).T
    evidence = middle + steps * (high - low) / 2 + steps**2 * (high + low - 2 * middle) / 2
    most = evidence.max(2, keepdims=True, initial=-np.inf)
    each = np.logaddexp(np.log(np.exp(evidence - most) @ odds) + most, most.max(0) + K.get("stray", -8))
    return np.asarray(weights @ each)


def population(sample: Sequence[View], size: float | None, share: float | None, mapper: Mapper) -> tuple[float, float]:
    """The posterior means of those that are None."""
    sizes, shares = (tried if given is None else np.array([given]) for tried, given in ((_SIZES, size), (_SHARES, share)))
    size, share = K["first"] if size is None else size, float(shares.mean())
    for _ in range(K["rounds"]):
        evidence = sum(mapper(partial(_evidence, size, share, sizes, shares), sample))
        chances = special.softmax(evidence - (sizes[:, None] - K["first"]) ** 2 / K.get("pv", .5))
        size, share = round(float(chances.sum(1) @ sizes), 3), round(float(chances.sum(0) @ shares), 3)
    return size, share
