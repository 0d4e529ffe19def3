"""A scan's shading as a polynomial, and what the fields' own mean says of it.

Overlaps show only its edges. That the scene knows nothing of the fields shows its middle, once they are many.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from pisdask import regions
from pisdask.arrays import Kernel
from pisdask.images.sampling import even_parts
from pisdask.joint.exposure import Exposure

_DEGREE = 6
_ORDERS = np.array([(down, total - down) for total in range(1, _DEGREE + 1) for down in range(total + 1)])
# Of each term of its logarithm. Optics darken the corners, and each further order is much weaker.
SPREADS = np.where(_ORDERS.sum(1) == 1, 1 / 10, 1 / 4 / 5.0 ** (_ORDERS.sum(1) - 2))
_BINS = 12  # a side
_ALIKE = 16  # bins, over which a scene may well be equally bright
_MOST_PLANES = 4


def basis(places: Kernel) -> Kernel:
    """Each term along a new last axis, at places whose y and x run from -1 to 1."""
    down, across = (legendre.legvander(places[..., axis], _DEGREE) for axis in (0, 1))
    return np.asarray(down[..., _ORDERS[:, 0]] * across[..., _ORDERS[:, 1]])


def _centres() -> Kernel:
    line = (2 * np.arange(_BINS) + 1) / _BINS - 1
    return np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2)


def coefficients(terms: Kernel) -> Kernel:
    """By their orders along y and x, for a shading whose mean is 1."""
    found = np.zeros((_DEGREE + 1,) * 2)
    found[*_ORDERS.T], found[0, 0] = terms, -np.log(np.exp(basis(_centres()) @ terms).mean())
    return found


def coarse_field(exposure: Exposure, plane: int) -> Kernel | None:
    """Its usual level in a few bins across y and x. None unless each of them has data."""
    shape = exposure.placement.shape
    if min(shape[-2:]) < _BINS:
        return None
    depth = [slice(at := max(n - _MOST_PLANES, 0) // 2, min(at + _MOST_PLANES, n)) for n in shape[:-2]]
    found = []
    for rows in _parts(shape[-2]):
        own = exposure.samples(plane, (*depth, rows, *regions.whole(shape[-1:])))
        sums = np.array([own.values * (own.weight > 0), own.weight > 0]).reshape(2, -1, shape[-1]).sum(1, float)
        for columns in _parts(shape[-1]):  # The median of its columns passes over small, bright things.
            total, count = sums[:, columns]
            if not count.any():
                return None
            found.append(np.median(total[count > 0] / count[count > 0]))
    return np.array(found)


def _parts(length: int) -> list[slice]:
    return even_parts(length, length / _BINS)


def typical(fields: Sequence[Kernel], dark: float) -> tuple[Kernel, Kernel]:
    """The normal equations that `coarse_field`s add for the terms. Blank fields count most, as they agree best."""
    light, terms = np.array(fields) - dark, basis(_centres())
    light = light[(light > 0).all(1)]
    if len(light) < 3:
        return np.zeros((len(_ORDERS),) * 2), np.zeros(len(_ORDERS))
    logarithms = np.log(light) - np.log(light).mean(1, keepdims=True)
    scatter = (logarithms - np.median(logarithms, 0)).var(1) + np.finfo(np.float32).eps
    weights = 1 / np.maximum(scatter, np.sort(scatter)[max(len(scatter) // 4, 2)])
    terms -= terms.mean(0)
    return terms.T @ terms * weights.sum() / _ALIKE, terms.T @ (weights @ logarithms) / _ALIKE
