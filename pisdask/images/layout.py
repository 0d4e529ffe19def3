"""An image seen as channels of planes. A plane is what one PSF blurs: 2-D or 3-D."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pisdask.arrays import Floats
from pisdask.errors import InputError
from pisdask.images import axes as axis_names
from pisdask.images.image import Image
from pisdask.regions import Region, Shape, describe_shape

MOST_GUESSED_CHANNELS = 8
_VERTICAL = {"y": {"z": "y", "y": "z"}, "x": {"z": "y", "y": "x", "x": "z"}}  # by the thin axis


@dataclass(frozen=True)
class Layout:
    """Which axes are blurred, and which tell channels apart. Planes along other axes share their tuning."""

    shape: Shape
    spatial: tuple[int, ...]
    channel_axes: tuple[int, ...]

    @cached_property
    def other_axes(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.shape)) if i not in self.spatial + self.channel_axes)

    @property
    def plane_shape(self) -> Shape:
        return tuple(self.shape[i] for i in self.spatial)

    @property
    def planes(self) -> int:
        return math.prod(self.shape[i] for i in self.other_axes)

    @property
    def channels(self) -> int:
        return math.prod(self.shape[i] for i in self.channel_axes)

    def channel_of(self, region: Region) -> int:
        channel = 0
        for axis in self.channel_axes:
            channel = channel * self.shape[axis] + region[axis].start
        return channel

    def channels_in(self, region: Region) -> list[int]:
        numbers = np.arange(self.channels).reshape([self.shape[i] for i in self.channel_axes])
        return [int(number) for number in np.ravel(numbers[tuple(region[i] for i in self.channel_axes)])]

    def locate(self, channel: int, plane: int, part: Region) -> Region:
        """The place in the whole array of `part` of a plane."""
        region = dict(zip(self.spatial, part, strict=True))
        for number, axes in ((channel, self.channel_axes), (plane, self.other_axes)):
            for axis in reversed(axes):
                number, index = divmod(number, self.shape[axis])
                region[axis] = slice(index, index + 1)
        return tuple(region[i] for i in range(len(self.shape)))

    def expand(self, spatial: Shape, other: int) -> Shape:
        """A value for every axis from values for the spatial ones."""
        values = dict(zip(self.spatial, spatial, strict=True))
        return tuple(values.get(i, other) for i in range(len(self.shape)))


class LaidOut(Protocol):
    """An image with its layout."""

    @property
    def image(self) -> Image: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def space(self) -> tuple[str, ...]:
        """The names of the blurred axes, as the PSF has them."""

    def values(self, region: Region) -> Floats:
        """Within one plane and along its own axes, with NaN for bad pixels."""


def with_named_space(image: Image, dimensions: int) -> Image:
    """Name y and x, and z if the PSF is 3-D, where the file left them unnamed."""
    if axis_names.colour_last(image.axes, image.shape):
        raise InputError(
            f"the image is {describe_shape(image.shape)} and its last axis could be colour or x; "
            f"say which with --axes, such as {'tzyxc'[-len(image.shape) :]} or {'tczyx'[-len(image.shape) :]}"
        )
    image = image.with_plane()
    if dimensions == 2 or "z" in image.axes:
        return image
    free = [axis for axis in image.axes if axis_names.unnamed(axis)]
    depth = [axis for axis in free if image.length(axis) > 1] or free
    if not depth:
        raise InputError(
            f"the PSF is 3-D but the image has no z axis (its axes are {', '.join(image.axes)}); "
            "give a 2-D PSF, or use --axes to name z, or c where the PSF has a plane for each band"
        )
    return image.renamed(tuple("z" if axis == depth[-1] else axis for axis in image.axes))


def thin_axis(image: Image) -> str | None:
    """Where the image is a single section of space, the axis that it lacks. An unnamed axis may yet be z."""
    long = {axis for axis in image.axes if image.length(axis) > 1}
    if len(lacking := {"z", "y", "x"} - long) != 1 or (lacking == {"z"} and any(map(axis_names.unnamed, long))):
        return None
    return lacking.pop()


def as_plane(image: Image, dimensions: int = 2) -> Image:
    """As a PSF of so many `dimensions` sees it. The y of a 2-D one runs down a vertical section, along its z."""
    names = _VERTICAL.get(thin_axis(image) or "") if dimensions == 2 else None
    return image.renamed(tuple(names.get(axis, axis) for axis in image.axes)) if names else image


def layout_of(image: Image, dimensions: int) -> Layout:
    image = as_plane(image, dimensions)
    spatial = tuple(i for i, axis in enumerate(image.axes) if axis in ("z", "y", "x")[-dimensions:])
    channels = [
        i for i, axis in enumerate(image.axes) if axis not in ("t", "z", "y", "x") and not axis_names.unnamed(axis)
    ]
    # A short unnamed axis is probably the channel. If not, its planes are merely tuned one by one.
    short = [
        i for i, a in enumerate(image.axes) if axis_names.unnamed(a) and 1 < image.shape[i] <= MOST_GUESSED_CHANNELS
    ]
    return Layout(image.shape, spatial, tuple(channels or short[-1:]))
