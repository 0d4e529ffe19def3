"""The least of a costly function of one unknown, from a few trials."""

from collections.abc import Callable

import numpy as np

from pisdask.arrays import Kernel

_MOST_TRIALS = 7


def enclosed(cost_of: Callable[[float], float], first: float, step: float, finest: float) -> tuple[Kernel, Kernel]:
    """The places that were tried, in order, and their costs.

    Trials go downhill by `step` until they enclose the least, and then halve the gaps around it down to `finest`.
    """
    tried = {at: cost_of(at) for at in (first, first + step)}
    while True:
        places, costs = np.transpose(sorted(tried.items()))
        if (best := int(costs.argmin())) in (0, len(places) - 1):
            gap = abs(step) * (1 if best else -1) * (len(places) - 1) ** 0.5
        else:
            gaps = places[[best - 1, best + 1]] - places[best]
            gap = gaps[np.abs(gaps * (1, 1.01)).argmax()] / 2
        if abs(gap) < finest or len(tried) == _MOST_TRIALS:
            return places, costs
        at = float(places[best] + gap)
        tried[at] = cost_of(at)
