"""The rows of all tiles as one sequence, in which each source stands once. Only a few tiles' are held at a time."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask.pipeline.catalogue.rows import MARGIN, Table
from pisdask.pipeline.tiling.plan import Plan
from pisdask.regions import Shape


def merged(plan: Plan, spatial: Shape, rows_at: Callable[[Shape], Table]) -> Iterator[Table]:
    """With `source` counting through them from 1. Of two tiles that list a source, the earlier keeps it."""
    count, steps = 0, [own for own in itertools.product((-1, 0, 1), repeat=len(spatial)) if own < (0,) * len(spatial)]
    for index in np.ndindex(plan.counts):
        rows = rows_at(index)
        for step in steps:
            other = np.array(index)
            other[list(spatial)] += step
            if (other >= 0).all() and (other < plan.counts).all():
                rows = _without(rows, plan, spatial, tuple(other.tolist()), rows_at)
        numbers, order = np.unique(rows["source"], return_inverse=True)
        rows = rows.copy()
        rows["source"], count = order + count + 1, count + len(numbers)
        yield rows[np.argsort(order, kind="stable")]


def _without(rows: Table, plan: Plan, spatial: Shape, other: Shape, rows_at: Callable[[Shape], Table]) -> Table:
    low, high = np.array([(part.start, part.stop) for part in plan.tile_at(other)])[list(spatial)].T
    # A source may lie beyond the mosaic, but only along an axis on which the two tiles do not follow each other.
    places = rows["place"][:, list(spatial)].clip(0, np.array(plan.shape)[list(spatial)] - 1)
    near = ((places > low - 2 * MARGIN) & (places < high + MARGIN)).all(1)
    if not (near.any() and len(theirs := rows_at(other))):
        return rows
    near[near] = scipy.spatial.KDTree(theirs["place"]).query(rows["place"][near])[0] < MARGIN / 2
    return np.asarray(rows[~near])
