"""Work on a few flagged pixels, at a cost that grows with their number and not with the image."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Flags, Floats
from pisdask.regions import Region

_CALL = 4096  # pixels that take about as long as the calls for one more box
_RIM = 4  # pixels around the inside of a gap, within which the nearest data lie


def places_of(flags: Flags) -> tuple[NDArray[np.intp], ...]:
    """As `numpy.nonzero`, which is ten times as slow on more than one axis."""
    return np.unravel_index(np.flatnonzero(flags), np.maximum(flags.shape, 1).tolist())


def beside(array: NDArray[Any], places: tuple[NDArray[np.intp], ...], beyond: float = False) -> Iterator[NDArray[Any]]:
    """The array's values at each of the 3 x 3 pixels around the places within their planes, or `beyond`."""
    (*planes, y, x), (rows, columns) = places, array.shape[-2:]
    for row, column in itertools.product((y - 1, y, y + 1), (x - 1, x, x + 1)):
        inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        yield np.where(inside, array[*planes, row % rows, column % columns], beyond)


def boxes_around(flags: Flags, margin: Sequence[int]) -> list[tuple[Region, Region]]:
    """Boxes that cover the flagged pixels, each without and with a margin. Where one for all is less work, that one."""
    if not flags.any():
        return []
    lines = (np.flatnonzero(flags.any(tuple(set(range(flags.ndim)) - {axis}))) for axis in range(flags.ndim))
    around = tuple(slice(int(line[0]), int(line[-1]) + 1) for line in lines)
    labels, count = ndimage.label(flags[around])
    ways = [[around]]
    if count * _CALL < labels.size:
        ways.append([regions.placed(box, around) for box in ndimage.find_objects(labels)])
    pairs = ([(box, regions.grown(box, margin, flags.shape)) for box in way] for way in ways)
    return min(pairs, key=lambda way: sum(math.prod(regions.extent(wide)) + _CALL for _, wide in way))


def fill_from_nearest(values: Floats, missing: Flags) -> None:
    """Give each missing pixel the value of the nearest other one."""
    inside, places = missing.copy(), places_of(missing)
    for axis in reversed(range(values.ndim)):
        for step in (-1, 1):
            there = (*places[:axis], np.clip(places[axis] + step, 0, values.shape[axis] - 1), *places[axis + 1 :])
            left = missing[there]
            done = tuple(at[~left] for at in places)
            values[done], inside[done] = values[tuple(at[~left] for at in there)], False
            places = tuple(at[left] for at in places)
    for box, wide in boxes_around(inside, (_RIM,) * values.ndim):
        if not missing[wide].all():
            nearest = ndimage.distance_transform_edt(missing[wide], return_distances=False, return_indices=True)
            found = values[wide][tuple(nearest[:, *regions.within(box, wide)])]
            np.copyto(values[box], found, where=inside[box])
