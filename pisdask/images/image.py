"""A lazy, picklable image with named axes."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pisdask import regions
from pisdask.images import axes as axis_names
from pisdask.images import extents
from pisdask.images.axes import Axes
from pisdask.images.metadata import Channel, Metadata
from pisdask.regions import Region, Shape

STREAM_PIXELS = 2**23
BARE, LABELLED = "array", "xarray"  # the formats of an array without and with names for its axes


class Pixels:
    """Where values come from. A subclass holds a path rather than a handle, so any worker can read it."""

    def read(self, region: Region) -> NDArray[Any]:
        raise NotImplementedError

    def staged(self, folder: Path) -> "Pixels":
        """The same values with quick random access, unpacked into `folder` if the file offers none."""
        return self

    def file(self) -> Path | None:
        """What must exist for a process to read these pixels."""
        return getattr(self, "path", None)

    def parts(self) -> list[Path]:
        """The files that hold them, where `file` is only a way in."""
        return []

    def lazy(self) -> Any:
        """The Dask array behind these pixels, if there is one."""
        return None


@dataclass(frozen=True)
class Selection:
    """What the user said about a file that holds several images or leaves its axes unnamed."""

    hdu: str | None = None
    series: str | None = None
    axes: str | None = None
    whole_set: bool = False  # one file of a set stands for the images of all


@dataclass(frozen=True)
class Image:
    pixels: Pixels
    shape: Shape
    dtype: np.dtype[Any]
    axes: Axes
    chunks: Shape  # the least that a read decodes
    meta: Metadata = field(default_factory=Metadata)
    format: str = BARE
    has_note: bool = False  # written by pisdask
    record: dict[str, Any] | None = None  # of the run that wrote it
    hdu: int | None = None  # its place in a FITS file
    dims: tuple[Hashable, ...] = ()  # what xarray called its axes, as it was opened

    def read(self, region: Region | None = None) -> NDArray[Any]:
        return np.asarray(self.pixels.read(region or regions.whole(self.shape)), self.dtype)

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def stream(self, unit: Shape | None = None) -> Iterator[tuple[Region, NDArray[Any]]]:
        """Every pixel once, in blocks of bounded size that are multiples of `unit`."""
        for region in regions.grid(self.shape, regions.block_shape(self.shape, unit or self.chunks, STREAM_PIXELS)):
            yield region, self.read(region)

    def check_visible(self) -> None:
        if (file := self.pixels.file()) is not None and not file.exists():
            raise FileNotFoundError(f"there is no {file}")

    def staged(self, folder: Path) -> "Image":
        pixels = self.pixels.staged(folder)
        return self if pixels == self.pixels else replace(self, pixels=pixels, chunks=(1,) * len(self.shape))

    def renamed(self, axes: Axes) -> "Image":
        return replace(self, axes=axes, meta=self.meta.renamed(dict(zip(self.axes, axes, strict=True))))

    def labelled(self, text: str | None) -> "Image":
        """With the axes that the user named, which may turn any of them into channels."""
        image = self.renamed(axis_names.parse(text, self.axes, self.shape)) if text else self
        extents.check_channels(image.axes, image.shape, self.pixels.file() or "the array")
        return image

    def without_record(self) -> "Image":
        return replace(self, record=None)

    def with_plane(self) -> "Image":
        return self.renamed(axis_names.with_plane(self.axes, self.shape))

    def cropped(self, region: Region) -> "Image":
        meta = self.meta.cropped(dict(zip(self.axes, region, strict=True)))
        return replace(self, pixels=_Cropped(self.pixels, region), shape=regions.extent(region), meta=meta)

    def at(self, place: dict[str, int]) -> "Image":
        """A view of one index along each axis in `place`, without those axes."""
        if not place:
            return self
        parts = zip(self.axes, regions.whole(self.shape), strict=True)
        box = tuple(slice(place[axis], place[axis] + 1) if axis in place else part for axis, part in parts)
        return replace(self.cropped(box), meta=self.meta).arranged(tuple(a for a in self.axes if a not in place))

    def described(self, meta: Metadata) -> "Image":
        """With a file's metadata, whose channels count only if there is one for each of the image's."""
        fitting = len(meta.channels) == self.length("c") and any(channel != Channel() for channel in meta.channels)
        return replace(self, meta=meta if fitting else meta.replace(channels=()))

    def mapped(self, function: Callable[[NDArray[Any]], NDArray[Any]], dtype: DTypeLike) -> "Image":
        """A view through a picklable function that treats each pixel by itself."""
        return replace(self, pixels=_Mapped(self.pixels, function, np.dtype(dtype)), dtype=np.dtype(dtype))

    def scaled(self, factor: float) -> "Image":
        """In double precision, since a change of unit may leave the range of any other type."""
        return self if factor == 1 else self.mapped(partial(np.multiply, factor, dtype=float), float)

    def flipped(self, axis: str) -> "Image":
        """A view that runs backwards along `axis`, with the same metadata."""
        return replace(self, pixels=_Flipped(self.pixels, self.axes.index(axis), self.length(axis)))

    def arranged(self, axes: Axes) -> "Image":
        """A view in another axis order. Axes left out must have length 1, and new ones get length 1."""
        if axes == self.axes:
            return self
        chunks = dict(zip(self.axes, self.chunks, strict=True))
        return replace(
            self,
            pixels=_Arranged(self.pixels, self.axes, axes),
            shape=tuple(self.length(axis) for axis in axes),
            axes=axes,
            chunks=tuple(chunks.get(axis, 1) for axis in axes),
        )


def from_array(array: Any) -> Image:
    """Wrap a NumPy or Dask array."""
    shape = tuple(int(n) for n in array.shape)
    extents.check_shape(shape, "the array")
    return Image(ArrayPixels(array), shape, array.dtype, axis_names.named([None] * len(shape)), (1,) * len(shape))


@dataclass(frozen=True, eq=False)
class ArrayPixels(Pixels):
    array: Any

    def read(self, region: Region) -> NDArray[Any]:
        return np.asarray(self.array[region])

    def lazy(self) -> Any:
        return None if isinstance(self.array, np.ndarray) else self.array


@dataclass(frozen=True)
class Derived(Pixels):
    """A view of other pixels."""

    source: Pixels

    def staged(self, folder: Path) -> Pixels:
        return replace(self, source=self.source.staged(folder))

    def file(self) -> Path | None:
        return self.source.file()

    def parts(self) -> list[Path]:
        return self.source.parts()


@dataclass(frozen=True)
class _Cropped(Derived):
    box: Region

    def read(self, region: Region) -> NDArray[Any]:
        return self.source.read(regions.placed(region, self.box))


@dataclass(frozen=True)
class _Flipped(Derived):
    axis: int
    length: int

    def read(self, region: Region) -> NDArray[Any]:
        part = slice(self.length - region[self.axis].stop, self.length - region[self.axis].start)
        return np.flip(self.source.read((*region[: self.axis], part, *region[self.axis + 1 :])), self.axis).copy()


@dataclass(frozen=True)
class _Mapped(Derived):
    function: Callable[[NDArray[Any]], NDArray[Any]]
    dtype: np.dtype[Any]

    def read(self, region: Region) -> NDArray[Any]:
        return self.function(self.source.read(region))

    def lazy(self) -> Any:
        array = self.source.lazy()
        return None if array is None else array.map_blocks(self.function, meta=np.empty((0,) * array.ndim, self.dtype))


@dataclass(frozen=True)
class _Arranged(Derived):
    stored: Axes
    shown: Axes

    def read(self, region: Region) -> NDArray[Any]:
        parts = dict(zip(self.shown, region, strict=True))
        return np.asarray(self._view(self.source.read(tuple(parts.get(axis, slice(0, 1)) for axis in self.stored))))

    def lazy(self) -> Any:
        return None if (array := self.source.lazy()) is None else self._view(array)

    def _view(self, array: Any) -> Any:
        kept = [axis for axis in self.stored if axis in self.shown]
        array = array[tuple(slice(None) if axis in kept else 0 for axis in self.stored)]
        array = array.transpose([kept.index(axis) for axis in self.shown if axis in kept])
        return array[tuple(slice(None) if axis in kept else None for axis in self.shown)]
