"""The prior on a source's size and shape, and the evidence that it gives with a stamp's likelihood.

A source's covariance is a point's plus an excess, counted in units of the variance of a point's image. The prior of
that excess is a ladder of Gaussians: one narrow rung for the points, and ever wider ones for what is resolved.
"""

import numpy as np

from pisdask.arrays import Kernel
from pisdask.model.scene import PSF_DOUBT
from pisdask.operators.source_fit.ladder import EVIDENCE, Ladder, posteriors

# For each rung: the mean excess, its standard deviation in size, and that in shape. Neighbouring rungs overlap.
RUNGS, _IN_SIZE, _IN_SHAPE = np.transpose(
    [(0, PSF_DOUBT, PSF_DOUBT / 2), (0.1, 0.12, 0.25), (0.4, 0.28, 0.6), (1.3, 0.8, 1.2)]
)


def odds(point_share: float) -> Kernel:
    """The prior probability of each rung."""
    return np.append(point_share, np.full(len(RUNGS) - 1, (1 - point_share) / (len(RUNGS) - 1)))


def ladder(axes: int, point_share: float) -> Ladder:
    """The prior of the excess's upper triangle."""
    diagonal = np.equal(*np.triu_indices(axes))
    size = np.outer(diagonal, diagonal)
    shape = np.diag(1 + diagonal) - 2 * size / axes  # what leaves the trace as it is
    held = np.linalg.inv(np.multiply.outer(_IN_SIZE**2, size) + np.multiply.outer(_IN_SHAPE**2, shape))
    return held, np.linalg.slogdet(held)[1], np.outer(RUNGS, diagonal), odds(point_share)


def evidence(fisher: Kernel, gradient: Kernel, excess: Kernel) -> Kernel:
    """`[source, rung]`: its logarithm, for sources with `excess[source, axis, axis]` and that log-likelihood there."""
    axes = excess.shape[1]
    return posteriors(ladder(axes, 1), fisher, gradient, excess[:, *np.triu_indices(axes)])[:, EVIDENCE, : len(RUNGS)]
