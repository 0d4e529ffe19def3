"""The prior on a source's size and shape, and the posterior that it gives with a stamp's likelihood.

A source's covariance is a point's plus an excess, counted in units of the variance of a point's image. The prior of
that excess is a ladder of Gaussians: one narrow rung for the points, and ever wider ones for what is resolved.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pisdask.arrays import Kernel
from pisdask.model.scene import PSF_DOUBT

# For each rung: the mean excess, its standard deviation in size, and that in shape. Neighbouring rungs overlap.
RUNGS, _IN_SIZE, _IN_SHAPE = np.transpose(
    [(0, PSF_DOUBT, PSF_DOUBT / 2), (0.1, 0.12, 0.17), (0.4, 0.28, 0.45), (1.3, 0.8, 1.2)]
)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The mean step of each source's parameters, their variances, and each rung's log-evidence and probability."""

    steps: Kernel
    variances: Kernel
    evidence: Kernel
    chances: Kernel


def odds(point_share: float) -> Kernel:
    """The prior probability of each rung."""
    return np.append(point_share, np.full(len(RUNGS) - 1, (1 - point_share) / (len(RUNGS) - 1)))


def posterior(fisher: Kernel, gradient: Kernel, excess: Kernel, point_share: float) -> Posterior:
    """The parameters are the flux, the place and the upper triangle of `excess[source, axis, axis]`.

    The flux is in units of itself, and the place in standard deviations of a point's image. Their prior is only that
    a step is of about one such unit.
    """
    rows, columns = np.triu_indices(excess.shape[1])
    first, diagonal = 1 + excess.shape[1], rows == columns
    held = np.tile(np.eye(fisher.shape[1]), (len(RUNGS), 1, 1))
    size = np.outer(diagonal, diagonal)
    shape = np.diag(1 + diagonal) - 2 * size / excess.shape[1]  # what leaves the trace as it is
    held[:, first:, first:] = np.linalg.inv(
        np.multiply.outer(_IN_SIZE**2, size) + np.multiply.outer(_IN_SHAPE**2, shape)
    )
    apart = np.zeros((len(excess), *held.shape[:2]))
    apart[..., first:] = RUNGS[:, None] * diagonal - excess[:, None, rows, columns]
    drawn = (held @ apart[..., None])[..., 0]
    precisions, pulls = fisher[:, None] + held, gradient[:, None] + drawn
    covariances = np.linalg.inv(precisions)
    steps = (covariances @ pulls[..., None])[..., 0]
    evidence = (
        (steps * pulls - drawn * apart).sum(2) + np.linalg.slogdet(held)[1] - np.linalg.slogdet(precisions)[1]
    ) / 2
    with np.errstate(divide="ignore"):
        chances = special.softmax(evidence + np.log(odds(point_share)), 1)
    mean = np.einsum("nr,nrp->np", chances, steps)
    variances = np.einsum("nr,nrp->np", chances, covariances.diagonal(0, 2, 3) + (steps - mean[:, None]) ** 2)
    return Posterior(mean, variances, evidence, chances)
