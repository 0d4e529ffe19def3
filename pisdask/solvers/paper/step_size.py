"""The paper's Algorithm 1: the smallest μ on the grid of powers of α whose step stays under the surrogate."""

import math
from collections.abc import Callable

from pisdask.solvers.paper.synthesis import Move

ALPHA = 0.8
MOST_CURVATURE = 1e12  # of a surrogate, and its inverse the least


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

    start, move = mu, accepted(mu)
    if move is None:
        while move is None:
            if (mu := mu / ALPHA) > MOST_CURVATURE:
                return start, None
            move = accepted(mu)
    else:
        while descend and move.length and mu > 1 / MOST_CURVATURE and (longer := accepted(mu * ALPHA)):
            mu, move = mu * ALPHA, longer
    return mu, move if move.length else None
