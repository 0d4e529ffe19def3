"""The posterior of a Gaussian likelihood under a prior that is a sum of Gaussians, its rungs."""

import math

import numpy as np

from pisdask.arrays import Kernel
from pisdask.operators.simd.compiled import kernel, part
from pisdask.operators.source_fit.small_matrices import SIDE, eliminate
from pisdask.operators.source_fit.stamps import MISFIT, TERMS

STEPS, VARIANCES, EVIDENCE, CHANCES = range(4)  # the rows of a posterior; the last two have a value for each rung
Ladder = tuple[Kernel, Kernel, Kernel, Kernel]  # each rung's precision, its log-determinant, its mean and its odds
LADDER = "Tuple((f8[:, :, ::1], f8[::1], f8[:, ::1], f8[::1]))"


@part
def weigh(ladder: Ladder, normal: Kernel, count: int, shape: Kernel, systems: Kernel, found: Kernel) -> float:
    """Fills `found` from the `normal` equations of `count` parameters, and returns the log-evidence.

    The ladder is the prior of the last parameters, the `shape`. That of the others is that a step is about 1. They
    are integrated out first, which serves every rung. `systems` is room for a matrix a rung, and two more.
    """
    held, determinants, means, odds = ladder
    rungs, size, best, total = len(odds), len(shape), -1e300, 0.0
    first, whole, spread = count - size, systems[rungs], systems[rungs + 1]
    for i in range(count):
        for j in range(count):
            whole[i, j] = normal[TERMS + i, TERMS + j]
        whole[i, i] += i < first
        whole[i, count] = normal[TERMS + i, MISFIT]
    common = -normal[MISFIT, MISFIT] - math.log(eliminate(whole, first, count))
    for i in range(first):
        common += whole[i, count] * normal[TERMS + i, MISFIT]
        found[STEPS, i], found[VARIANCES, i] = whole[i, count], whole[i, i]
    if size == 0:
        return float(common / 2)
    for rung in range(rungs):
        system, twice = systems[rung], common + determinants[rung]
        for i in range(size):
            drawn = 0.0
            for j in range(size):
                system[i, j] = whole[first + i, first + j] + held[rung, i, j]
                drawn += held[rung, i, j] * (means[rung, j] - shape[j])
            twice -= drawn * (means[rung, i] - shape[i])
            system[i, size] = system[size, i] = whole[first + i, count] + drawn
        twice -= math.log(eliminate(system, size, size))
        for i in range(size):
            twice += system[i, size] * system[size, i]
        found[EVIDENCE, rung] = twice / 2
        best = max(best, twice / 2) if odds[rung] else best
    for rung in range(rungs):
        found[CHANCES, rung] = odds[rung] * math.exp(min(found[EVIDENCE, rung] - best, 0.0))
        total += found[CHANCES, rung]
    for rung in range(rungs):
        found[CHANCES, rung] /= total
    for i in range(size):
        mean = 0.0
        for rung in range(rungs):
            mean += found[CHANCES, rung] * systems[rung, i, size]
        for rung in range(rungs):
            systems[rung, i, size] -= mean
        for j in range(i + 1):
            both = 0.0
            for rung in range(rungs):
                both += found[CHANCES, rung] * (systems[rung, i, j] + systems[rung, i, size] * systems[rung, j, size])
            spread[i, j] = spread[j, i] = both
        found[STEPS, first + i], found[VARIANCES, first + i] = mean, spread[i, i]
    for k in range(first):
        for i in range(size):
            found[STEPS, k] -= whole[k, first + i] * found[STEPS, first + i]
            for j in range(size):
                found[VARIANCES, k] += whole[k, first + i] * spread[i, j] * whole[k, first + j]
    return best + math.log(total)


@kernel(f"{LADDER}, f8[:, :, ::1], i8, f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1]")
def _weigh_all(ladder: Ladder, normals: Kernel, count: int, shapes: Kernel, systems: Kernel, found: Kernel) -> None:
    for n in range(len(found)):
        weigh(ladder, normals[n], count, shapes[n], systems, found[n])


def posteriors(ladder: Ladder, fisher: Kernel, gradient: Kernel, shapes: Kernel) -> Kernel:
    """`[source, row, parameter or rung]`."""
    sources, count = gradient.shape
    found, normals = np.zeros((sources, CHANCES + 1, SIDE)), np.zeros((sources, TERMS + count, TERMS + count))
    normals[:, TERMS:, TERMS:], normals[:, TERMS:, MISFIT] = fisher, gradient
    _weigh_all(ladder, normals, count, np.ascontiguousarray(shapes), np.zeros((len(ladder[0]) + 2, SIDE, SIDE)), found)
    return found
