"""The state of a run's tiles on a map of bounded size. Channels, planes and depth fall on the same cells."""

import math
from typing import Any

import numpy as np

from pisdask.regions import Region, Shape

_MOST_CELLS = 40  # a side


class TileMap:
    """`counts` is the number of tiles along each axis, and `plane` the axes y and x."""

    def __init__(self, counts: Shape, plane: Shape) -> None:
        self._plane = plane
        self._group = [math.ceil(counts[axis] / _MOST_CELLS) for axis in plane]
        sides = [np.bincount(np.arange(counts[axis]) // n) for axis, n in zip(plane, self._group, strict=True)]
        self._tiles = np.outer(*sides) * (math.prod(counts) // math.prod(counts[axis] for axis in plane))
        self._done, self._failed = np.zeros((2, *self._tiles.shape), int)
        self._fit = np.full(self._tiles.shape, np.nan)

    def cell(self, index: Shape) -> tuple[int, int]:
        return index[self._plane[0]] // self._group[0], index[self._plane[1]] // self._group[1]

    def cells(self, box: Region) -> tuple[int, ...]:
        """The first row and column that a box of tile indices falls on, then the last."""
        return *self.cell(tuple(part.start for part in box)), *self.cell(tuple(part.stop - 1 for part in box))

    def finish(self, index: Shape, fit: float | None) -> None:
        """A cell shows the fit that lies furthest from 1."""
        cell = self.cell(index)
        self._done[cell] += 1
        if fit is not None and not abs(fit - 1) <= abs(self._fit[cell] - 1):
            self._fit[cell] = fit

    def fail(self, index: Shape) -> None:
        self._failed[self.cell(index)] += 1

    @property
    def fits(self) -> list[list[float | None]]:
        return [[round(fit, 2) if math.isfinite(fit) else None for fit in row] for row in self._fit.tolist()]

    def recall(self, fits: list[list[float | None]]) -> None:
        """Take over what an earlier run of the same plan measured."""
        if (earlier := np.array(fits, float)).shape == self._fit.shape:
            self._fit = earlier

    def snapshot(self) -> dict[str, Any]:
        counts = {"tiles": self._tiles, "done": self._done, "failed": self._failed}
        return {name: cells.tolist() for name, cells in counts.items()} | {"fit": self.fits, "group": self._group}
