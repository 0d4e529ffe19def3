"""The posterior of a Gaussian likelihood under a prior that is a sum of Gaussians, its rungs."""

import math

import numpy as np

from pisdask.arrays import Kernel
from pisdask.operators.simd.compiled import kernel, part
from pisdask.operators.source_fit.small_matrices import SIDE, solve

STEPS, VARIANCES, EVIDENCE, CHANCES = range(4)  # the rows of a posterior; the last two have a value for each rung
Ladder = tuple[Kernel, Kernel, Kernel, Kernel]  # each rung's precision, its log-determinant, its mean and its odds
LADDER = "Tuple((f8[:, :, ::1], f8[::1], f8[:, ::1], f8[::1]))"


@part
def weigh(ladder: Ladder, fisher: Kernel, gradient: Kernel, shape: Kernel, systems: Kernel, found: Kernel) -> float:
    """Fills `found`, and returns the log-evidence. The prior of the parameters before `shape` is on their step."""
    held, determinants, means, odds = ladder
    count, best, total = len(gradient), -1e300, 0.0
    first = count - len(shape)
    for rung in range(len(odds)):
        system, twice = systems[rung], determinants[rung]
        for i in range(count):
            drawn = 0.0
            for j in range(count):
                system[i, j] = fisher[i, j] + held[rung, i, j]
            if i >= first:
                for j in range(len(shape)):
                    drawn += held[rung, i, first + j] * (means[rung, j] - shape[j])
                twice -= drawn * (means[rung, i - first] - shape[i - first])
            system[i, count] = system[count, i] = gradient[i] + drawn
        twice -= solve(system, count)
        for i in range(count):
            twice += system[i, count] * system[count, i]
        found[EVIDENCE, rung] = twice / 2
        best = max(best, twice / 2) if odds[rung] else best
    for rung in range(len(odds)):
        found[CHANCES, rung] = odds[rung] * math.exp(min(found[EVIDENCE, rung] - best, 0.0))
        total += found[CHANCES, rung]
    for rung in range(len(odds)):
        found[CHANCES, rung] /= total
    for i in range(count):
        mean = variance = 0.0
        for rung in range(len(odds)):
            mean += found[CHANCES, rung] * systems[rung, i, count]
        for rung in range(len(odds)):
            apart = systems[rung, i, count] - mean
            variance += found[CHANCES, rung] * (systems[rung, i, i] + apart * apart)
        found[STEPS, i], found[VARIANCES, i] = mean, variance
    return best + math.log(total)


@kernel(f"{LADDER}, f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1]")
def _weigh_all(ladder: Ladder, fisher: Kernel, gradient: Kernel, shape: Kernel, systems: Kernel, found: Kernel) -> None:
    for n in range(len(found)):
        weigh(ladder, fisher[n], gradient[n], shape[n], systems, found[n])


def posteriors(ladder: Ladder, fisher: Kernel, gradient: Kernel, shapes: Kernel) -> Kernel:
    """`[source, row, parameter or rung]`."""
    found, systems = np.zeros((len(fisher), CHANCES + 1, SIDE)), np.empty((len(ladder[0]), SIDE, SIDE))
    fisher, gradient, shapes = map(np.ascontiguousarray, (fisher, gradient, shapes))
    _weigh_all(ladder, fisher, gradient, shapes, systems, found)
    return found
