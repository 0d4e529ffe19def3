"""What a layer holds and which part of it is in view, as plain values that another thread may use."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pisdask import regions
from pisdask.errors import InputError
from pisdask.images.axes import Axes, unnamed
from pisdask.regions import Region, Shape
from pisdask.units import Size

MOST_IN_A_TRIAL = 2**22  # pixels of one channel


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`data` is the layer's finest level. The tuples have a value for each of its axes, an RGB layer's colours too."""

    name: str
    data: Any
    labels: tuple[str, ...]
    steps: tuple[Size, ...]
    origin: tuple[float, ...]
    path: str | None = None  # from which napari read it

    @property
    def shape(self) -> Shape:
        return tuple(int(n) for n in self.data.shape)


@dataclass(frozen=True)
class Sight:
    """In a layer's pixels: the middle of the view, and its edges along each axis that is displayed."""

    middle: tuple[float, ...]
    edges: Mapping[int, tuple[float, float]]

    def box(self, shape: Shape, axes: Axes) -> tuple[Region, bool]:
        """What a trial restores, and whether that is less than what is in view.

        It has every channel, the present frame, and as many planes around the present one as a trial can afford.
        """
        box = list(regions.whole(shape))
        for axis, (low, high) in self.edges.items():
            box[axis] = slice(max(math.floor(low + 0.5), 0), min(math.ceil(high + 0.5), shape[axis]))
        if min(regions.extent(tuple(box))) <= 0:
            raise InputError("no part of the layer is in view; move to it, or reset the view")
        seen = sorted(self.edges, key=lambda axis: box[axis].stop - box[axis].start)
        wanted, left = regions.extent(tuple(box)), float(MOST_IN_A_TRIAL)
        for number, axis in enumerate(seen):
            box[axis] = self._around(axis, box[axis], left ** (1 / (len(seen) - number)))
            left /= box[axis].stop - box[axis].start
        # As for pisdask itself, the last unnamed axis is depth if the PSF is 3-D.
        depth = [] if "z" in axes else [name for name, n in zip(axes, shape, strict=True) if unnamed(name) and n > 1]
        for axis, name in enumerate(axes):
            if axis not in seen and name != "c":
                box[axis] = self._around(axis, box[axis], left if name in ("z", "y", "x", *depth[-1:]) else 1)
                left /= box[axis].stop - box[axis].start
        return tuple(box), any(regions.extent(tuple(box))[axis] < wanted[axis] for axis in seen)

    def _around(self, axis: int, part: slice, most: float) -> slice:
        length = min(max(int(most), 1), part.stop - part.start)
        start = min(max(round(self.middle[axis]) - length // 2, part.start), part.stop - length)
        return slice(start, start + length)
