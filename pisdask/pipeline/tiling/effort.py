"""How much work a cut into tiles makes, and how much of it goes into halos."""

import math
import timeit
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from pisdask.regions import Region, Shape

_SECONDS = {2: 12e-9, 3: 17e-9}  # for a pixel of the grid and an iteration of the default method, on a Zen 3 core
_FFT_SECONDS = 9e-5  # that `slowness` measures on the same core
_SET_UP = 7  # iterations take as long as reading, screening, preparing and writing a tile
LARGE_BLUR = 1.5  # times as long a step takes whose blur has many kernels, or one as deep as the stack
_COUNTED = 4096  # tiles along an axis, beyond which those at its ends no longer matter


@cache
def slowness() -> float:
    """Of this processor, from a few milliseconds of FFTs. It varies, so only what is printed may depend on it.

    The solver's own kernels would tell more, but the command's process never loads them.
    """
    rows = np.ones((16, 512))  # so few that they are allocated without the system's help
    return min(timeit.repeat(partial(np.fft.rfft, rows), number=4, repeat=20)) / _FFT_SECONDS


@dataclass(frozen=True)
class Effort:
    """`region` lies in a plane of `shape`, and `planes` of them get so many `iterations` on average.

    A solve's grid has a `margin`, and a step costs `weight` times the default method's. For haze, pixels as far as
    `reach` around a tile cost as much as `binned` iterations each.
    """

    shape: Shape
    region: Region
    planes: int
    iterations: float
    margin: Shape
    weight: float
    reach: Shape
    binned: float

    def _pixels(self, tile: Shape, halo: Shape, margin: Shape) -> float:
        total = 1.0
        for n, part, side, depth, more in zip(self.shape, self.region, tile, halo, margin, strict=True):
            count = math.ceil((part.stop - part.start) / side)
            starts = part.start + side * np.linspace(0, count - 1, min(count, _COUNTED))
            lengths = np.minimum(np.minimum(starts + side, part.stop) + depth, n) - np.maximum(starts - depth, 0)
            total *= count * (float(lengths.mean()) + 2 * more)
        return total

    def _work(self, tile: Shape, halo: Shape, reach: Shape, margin: Shape) -> float:
        own = self._pixels(tile, halo, margin) * (self.iterations * self.weight + _SET_UP)
        return own + self._pixels(tile, reach, margin) * self.binned

    def halo_share(self, tile: Shape, halo: Shape) -> float:
        none = (0,) * len(tile)
        return 1 - self._work(tile, none, none, none) / self._work(tile, halo, self.reach, none)

    def seconds(self, tile: Shape, halo: Shape) -> float:
        """On one core whose `slowness` is 1."""
        return self.planes * self._work(tile, halo, self.reach, self.margin) * _SECONDS[len(tile)]
