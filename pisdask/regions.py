"""Boxes in an array, as tuples of slices with explicit bounds and no step."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

Shape = tuple[int, ...]
Region = tuple[slice, ...]


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, n) for n in shape)


def extent(region: Region) -> Shape:
    return tuple(part.stop - part.start for part in region)


def grown(region: Region, margin: Sequence[int], shape: Sequence[int]) -> Region:
    """`region` with a margin, clipped to an array of `shape`."""
    return tuple(slice(max(p.start - m, 0), min(p.stop + m, n)) for p, m, n in zip(region, margin, shape, strict=True))


def within(region: Region, outer: Region) -> Region:
    """`region` counted from the corner of `outer`."""
    return tuple(slice(p.start - o.start, p.stop - o.start) for p, o in zip(region, outer, strict=True))


def placed(region: Region, outer: Region) -> Region:
    """The inverse of `within`."""
    return tuple(slice(p.start + o.start, p.stop + o.start) for p, o in zip(region, outer, strict=True))


def grid(shape: Sequence[int], block: Sequence[int]) -> Iterator[Region]:
    """Blocks that cover an array, last axis fastest."""
    axes = ([slice(i, min(i + b, n)) for i in range(0, n, b)] for n, b in zip(shape, block, strict=True))
    return itertools.product(*axes)


def counts(shape: Sequence[int], block: Sequence[int]) -> Shape:
    """How many blocks of a `grid` lie along each axis."""
    return tuple(math.ceil(n / side) for n, side in zip(shape, block, strict=True))


def cell(index: Sequence[int], block: Sequence[int], shape: Sequence[int]) -> Region:
    """One block of a `grid`."""
    return tuple(slice(i * side, min((i + 1) * side, n)) for i, side, n in zip(index, block, shape, strict=True))


def indices(region: Region) -> Iterator[Shape]:
    return itertools.product(*(range(part.start, part.stop) for part in region))


def block_shape(shape: Sequence[int], unit: Sequence[int], pixels: int) -> Shape:
    """The largest multiple of `unit` within about `pixels`, filled from the last axis."""
    block = [min(u, n) for u, n in zip(unit, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        block[axis] = min(shape[axis], block[axis] * max(1, pixels // math.prod(block)))
    return tuple(block)


def describe_region(region: Region) -> str:
    return ",".join(f"{part.start}:{part.stop}" for part in region)


def describe_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def clear_around(array: Any, region: Region, value: float = 0) -> None:
    """Set all of `array` outside `region` to `value`."""
    for axis, part in enumerate(region):
        array[(*region[:axis], slice(0, part.start))] = array[(*region[:axis], slice(part.stop, None))] = value
