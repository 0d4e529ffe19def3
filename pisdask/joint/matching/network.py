"""A value for each image from the differences that pairs of them show, all fitted together."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads its slow subpackages on first use
from numpy.typing import NDArray

from pisdask.arrays import Kernel
from pisdask.significance import SIGNIFICANT

_ROUNDS = 7  # in each, a difference is trusted twice as far, and those that contradict the others lose their weight


@dataclass(frozen=True, eq=False)
class Network:
    """`values` are 0 for an image that is in no pair, and for the first. `left` is what each pair still differs by."""

    values: Kernel
    left: Kernel


def solve_network(
    count: int, pairs: NDArray[np.intp], differences: Kernel, information: Kernel, floor: float
) -> Network:
    """Each row of `differences` is the first image's vector minus the second's, and has at least the error `floor`.

    The values scatter around 0 by as much as they themselves suggest. So those that were right already stay so.
    """
    rows, size = differences.shape
    if not rows:
        return Network(np.zeros((count, size)), differences)
    sparse, eye = scipy.sparse, np.eye(size)
    links = sparse.coo_array(
        (np.tile([1.0, -1.0], rows), (np.repeat(np.arange(rows), 2), pairs.ravel())), (rows, count)
    )
    design, linked = sparse.kron(links, eye, "csr"), np.unique(pairs)
    spread, left = np.full(size, np.abs(differences).max() * count + floor), np.zeros_like(differences)
    for doubt in floor * 2.0 ** np.array([*range(_ROUNDS, 0, -1), 0, 0, 0]):
        weights = np.linalg.solve(eye + doubt**2 * information, information)
        odd = np.einsum("ni,nij,nj->n", left, weights, left)
        weights /= (1 + odd / (size * SIGNIFICANT**2))[:, None, None] ** 2
        weighted = design.T @ sparse.bsr_array((weights, np.arange(rows), np.arange(rows + 1)))
        normal = weighted @ design + sparse.diags_array(np.tile(spread**-2, count))
        values = scipy.sparse.linalg.spsolve(normal.tocsc(), weighted @ differences.ravel()).reshape(count, size)
        left = differences - links @ values
        if doubt == floor:
            spread = np.sqrt(np.square(values[linked]).sum(0) / max(len(linked) - 1, 1)) + floor / 10
    _, groups = sparse.csgraph.connected_components(links.T @ links, directed=False)
    values[groups == groups[0]] -= values[0].copy()
    return Network(values, left)
