"""A rough and quick stand-in for a PSF that varies slowly: one kernel for each block of the mosaic.

The blocks are aligned to the mosaic and sized by the whole field, so every tile sees the same operator.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats, Kernel
from pisdask.operators.blur.uniform import Convolution, convolutions
from pisdask.psf.varying.field import Field
from pisdask.regions import Region, Shape
from pisdask.tolerances import SLIGHT_LIGHT

_WIDEST = 1024  # pixels a side, which bounds how far from a tile the field must be known
_MOST_OVERHEAD = 2.0  # a block with its margins over the block alone; beyond that, the exact sum is as quick
_FEWEST_PIXELS = 2**13  # smaller blocks spend their time in Python


def block_sides(field: Field) -> Shape | None:
    """0 stands for an axis along which the PSF does not vary. None, if it varies too quickly."""
    step = 2 * (2 * SLIGHT_LIGHT) / np.count_nonzero(field.slopes)  # a block's corner is half a side from its middle
    sides = tuple(int(np.clip(step / slope, 1, _WIDEST)) if slope else 0 for slope in field.slopes)
    overhead = math.prod(1 + n / side for n, side in zip(field.shape, sides, strict=True) if side)
    large = math.prod(side or _WIDEST for side in sides) >= _FEWEST_PIXELS
    return sides if large and overhead <= _MOST_OVERHEAD else None


def known_near(field: Field, region: Region) -> Field:
    """As much of the field as a solve of `region` reads: across its grid's margin, and to the middle of a block."""
    margins = (n + _WIDEST for n in field.shape)
    return field.around(tuple(slice(p.start - n, p.stop + n) for p, n in zip(region, margins, strict=True)))


class Patchwork:
    """An `Operator` on a grid whose first pixel lies at `origin` in the field.

    Both directions gather with the kernel of the block that they write, so they are adjoint only roughly. `out` must
    not be `image`.
    """

    def __init__(self, field: Field, origin: Shape, shape: Shape, window: Region, taps: Sequence[Kernel]) -> None:
        self._there: list[Convolution] = []
        self._back: list[Convolution] = []
        for pieces in itertools.product(*map(_pieces, block_sides(field) or (0,) * field.ndim, origin, shape)):
            block, middle = zip(*pieces, strict=True)
            make, seen = convolutions(field.at(middle), taps), _common(block, window)
            self._there += [make(regions.whole(shape), seen, 1)] if all(regions.extent(seen)) else []
            self._back.append(make(window, block, -1))

    def forward(self, image: Floats, out: Floats) -> Floats:
        for convolve in self._there:
            convolve(image, out)
        return out

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        for convolve in self._back:
            convolve(image, out)
        return out


def _common(region: Region, bounds: Region) -> Region:
    return tuple(
        slice(*np.clip([p.start, p.stop], b.start, b.stop).tolist()) for p, b in zip(region, bounds, strict=True)
    )


def _pieces(side: int, origin: int, length: int) -> list[tuple[slice, float]]:
    """The blocks along one axis of the grid, each with its middle in the field."""
    if not side:
        return [(slice(0, length), 0.0)]
    starts = range(origin // side * side, origin + length, side)
    return [(slice(max(at - origin, 0), min(at + side - origin, length)), at + (side - 1) / 2) for at in starts]
