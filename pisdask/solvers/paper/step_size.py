"""The paper's Algorithm 1: the smallest μ on the grid of powers of α whose step stays under the surrogate."""

import math
from collections.abc import Callable

from pisdask.operators.simd.pointwise import LEAST_MEAN
from pisdask.solvers.paper.synthesis import Move

ALPHA = 0.8
MOST_CURVATURE = LEAST_MEAN**-2  # the likelihood's, for one photon where the model is darkest; its inverse is the least


def search_mu(
    trial: Callable[[float], Move], excess: Callable[[Move], float], mu: float, descend: bool = True
) -> tuple[float, Move | None]:
    """Walk from `mu`, down while `μ ‖Δc‖² >= 2 F` holds or up until it does. Returns that μ with its move.

    The paper starts every walk at 1; starting at the last step's μ saves most of the trials. There is no move if
    the step changes nothing, which would be acceptable at every μ, or if no μ is acceptable.
    """

    def accepted(mu: float) -> Move | None:
        move = trial(mu)
        return move if math.isfinite(move.length) and mu * move.length >= 2 * excess(move) else None

    start = mu
    while (move := accepted(mu)) is None:
        if (mu := mu / ALPHA) > MOST_CURVATURE:
            return start, None
    while descend and move.length and 1 / MOST_CURVATURE < mu <= start and (longer := accepted(mu * ALPHA)):
        mu, move = mu * ALPHA, longer
    return mu, move if move.length else None
