"""Blocks that are spread over all planes of a channel, and no more of them however large it is."""

import itertools
import math

import numpy as np

from pisdask.regions import Region, Shape

BLOCKS = 64  # the most that are read, so that tuning costs the same for any larger mosaic
BLOCK_SHAPES = {2: (1024, 1024), 3: (32, 192, 192)}  # about a tile, and a stored chunk
Block = tuple[int, Region]  # the number of a plane, and a part of it


def even_parts(length: int, side: float) -> list[slice]:
    edges = np.linspace(0, length, max(1, round(length / side)) + 1).round().astype(int)
    return [slice(int(a), int(b)) for a, b in itertools.pairwise(edges)]


def blocks(planes: int, shape: Shape, cell: Shape, attempt: int = 0) -> list[Block]:
    """Every block of a small channel, or one at random from each of `BLOCKS` equal parts of a large one.

    A further `attempt` gives other blocks, for a mosaic that is mostly without data.
    """
    sides = list(map(even_parts, shape, map(max, BLOCK_SHAPES[len(shape)], cell)))
    counts = [planes, *map(len, sides)]
    if math.prod(counts) <= BLOCKS and attempt:
        return []
    parts = [1] * len(counts)
    while growable := [
        i for i, n in enumerate(counts) if parts[i] < n and math.prod(parts) // parts[i] * (parts[i] + 1) <= BLOCKS
    ]:
        parts[min(growable, key=lambda i: (parts[i], -i))] += 1
    rng = np.random.default_rng(attempt)
    chosen = []
    for index in np.ndindex(*parts):
        plane, *place = (
            int(rng.integers(i * n // k, (i + 1) * n // k)) for i, n, k in zip(index, counts, parts, strict=True)
        )
        chosen.append((plane, tuple(side[i] for side, i in zip(sides, place, strict=True))))
    return chosen


def crossing(axis: int, planes: int, shape: Shape, cell: Shape) -> list[Block]:
    """Equally many blocks at each place along `axis`, or none if that would take too many."""
    sides = list(map(even_parts, shape, map(max, BLOCK_SHAPES[len(shape)], cell)))
    strips, others = sides[axis], [range(planes), *(side for side in sides if side is not sides[axis])]
    counts = list(map(len, others))
    count, rng, chosen = min(BLOCKS // len(strips), math.prod(counts)), np.random.default_rng(0), []
    for strip, number in itertools.product(strips, range(count)):
        at = rng.integers(number * math.prod(counts) // count, (number + 1) * math.prod(counts) // count)
        plane, *place = (own[i] for own, i in zip(others, np.unravel_index(at, counts), strict=True))
        place.insert(axis % len(shape), strip)
        chosen.append((plane, tuple(place)))
    return chosen
