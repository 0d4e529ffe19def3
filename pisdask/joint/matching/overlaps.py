"""Which images overlap, and the few pairs of them that are worth comparing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pisdask.joint.placement import Placement

_TOUCHING = 50  # Fields with a gap of one part in so many were meant to meet.
_PARTNERS = 4  # as a field of a scan has


@dataclass(frozen=True)
class Overlaps:
    """`pairs` tie each image to all others, except for those that lie `apart` from the first's group.

    `share` is how much of the usual image its best partner sees too.
    """

    pairs: list[tuple[int, int]]
    apart: list[int]
    share: float


def find_overlaps(placements: Sequence[Placement]) -> Overlaps:
    """Each image's largest overlaps, and the tree of the largest ones that holds them together (Prim's)."""
    low, high = (
        np.array([own.bounds + np.outer([-1, 1], own.steps) / 2 for own in placements]).transpose(1, 2, 0).copy()
    )
    sides, count = high - low, len(placements)
    pairs, shares = set[tuple[int, int]](), []
    best, partner, waiting, latest = np.zeros(count), np.zeros(count, int), np.ones(count, bool), 0
    while True:
        waiting[latest], own = False, (slice(None), slice(latest, latest + 1))
        common = np.minimum(high, high[own]) - np.maximum(low, low[own])
        near = np.flatnonzero((common > -1 - sides[own] / _TOUCHING).all(0))
        near = near[near != latest]
        share = (np.maximum(common[:, near], 0) / np.minimum(sides[:, near], sides[own])).prod(0)
        shares.append(share.max(initial=0))
        # Where all see nearly the same, a few are enough, and the first spares the others a chain of errors.
        order = np.argsort(-share - (near == 0) * (share > 1 / 2), kind="stable")
        order = order[: _PARTNERS // (2 if shares[-1] > 3 / 4 else 1)]
        pairs |= {(min(latest, n), max(latest, n)) for n in near[order[share[order] > shares[-1] / _PARTNERS]].tolist()}
        better = 1 + share > best[near]
        best[near[better]], partner[near[better]] = 1 + share[better], latest
        if not (waiting[latest := int(np.argmax(best * waiting))] and best[latest]):
            return Overlaps(sorted(pairs), np.flatnonzero(waiting).tolist(), float(np.median(shares)))
        if best[latest] > 1:
            pairs.add((min(latest, int(partner[latest])), max(latest, int(partner[latest]))))
