"""Writing OME-Zarr: the finest level, and the coarser ones that are binned from it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import zarr
from numpy.typing import NDArray

from pisdask import regions
from pisdask.errors import warn
from pisdask.formats.block_runner import BlockRunner
from pisdask.formats.ome.dimensions import standardised
from pisdask.formats.zarr import access, ngff
from pisdask.formats.zarr.shards import shard_box
from pisdask.formats.zarr.write import Manner, create_array, default_chunks, fill, stored_block, write_block
from pisdask.images import axes
from pisdask.images.image import Image
from pisdask.images.scaling import Scaling, part_of
from pisdask.regions import Region, Shape
from pisdask.storage import provenance, zarr_stores
from pisdask.storage.places import zarr_store

_SMALLEST_LEVEL = 256
Ranges = dict[int, tuple[float, float]]  # by channel, its least and greatest finite value


def ome_layout(image: Image) -> Image:
    image = standardised(image, ngff.FORMAT)
    order = tuple(axis for axis in axes.STANDARD if axis in image.axes)
    if order != image.axes:
        warn(f"OME-Zarr fixes the order of axes, so {''.join(image.axes)} is written as {''.join(order)}")
    return image.arranged(order)


def create_pyramid(path: Path, image: Image, chunks: Shape, version: str, shard: Shape = ()) -> None:
    """The group and its empty finest level. `image` must be in `ome_layout`."""
    zarr_format: Literal[2, 3] = 2 if version == "0.4" else 3
    attributes = ngff.attributes(image, [[1] * len(image.shape)], [], version) | {
        provenance.KEY: provenance.make(image, checksummed=False)
    }
    zarr.create_group(zarr_store(path), zarr_format=zarr_format, attributes=attributes)
    create_array(path / "0", image, chunks, zarr_format, has_note=False, shard=shard)


def level_shapes(shape: Shape) -> list[Shape]:
    """Of the coarser levels: each is binned by two in y and x, until one fits a screen."""
    shapes = []
    while max(shape[-2:]) > _SMALLEST_LEVEL:
        shapes.append(shape := (*shape[:-2], *(math.ceil(n / 2) for n in shape[-2:])))
    return shapes


def sound_levels(path: Path, shape: Shape) -> list[str]:
    """The coarser levels that are there with the right metadata, whatever their chunks."""
    found = ((str(n), own, zarr_stores.opened(path / str(n))) for n, own in enumerate(level_shapes(shape), 1))
    return [name for name, own, array in found if array is not None and array.shape == own]


def finish_pyramid(path: Path, image: Image, manner: Manner, dense: bool = False) -> None:
    """Add the coarser levels, and describe them. Of `sound_levels`, chunks that pass their checksum are kept."""
    group = zarr.open_group(zarr_store(path), mode="r+")
    kept, factors = sound_levels(path, image.shape), [[1] * len(image.shape)]
    described = len(image.meta.channels) == image.length("c")
    scaling = Scaling.of(image) if image.dtype == np.uint16 else None
    blank = scaling.along(image, "blank") if scaling else np.zeros([1] * len(image.shape), bool)
    binning, ranges = _Binning(path, 0, image.shape, image.axes if described else (), dense, blank), []
    for number, shape in enumerate(level_shapes(image.shape), 1):
        if str(number) not in kept:
            chunks = default_chunks(coarse := replace(image, shape=shape))
            box = shard_box(shape, chunks, image.dtype.itemsize, manner.shard)
            create_array(path / str(number), coarse, chunks, group.metadata.zarr_format, has_note=False, shard=box)
        ranges.append(binning.run(manner.run_blocks, resumed=str(number) in kept))
        binning = replace(binning, finer=number, shape=shape, axes=())  # it flattens the peaks, so gives no ranges
        factors.append([*factors[-1][:-2], *(2 * n for n in factors[-1][-2:])])
    if described and not ranges:
        ranges.append({})
        for region in regions.grid(image.shape, default_chunks(image)):
            _widen(ranges[0], _ranges(image.axes, region, binning.read(region)))
    windows = [ranges[0].get(channel, (0.0, 1.0)) for channel in range(len(image.meta.channels) * described)]
    group.attrs.update(ngff.attributes(image, factors, windows, "0.4" if group.metadata.zarr_format == 2 else "0.5"))


@dataclass(frozen=True)
class _Binning:
    """Makes the level after `finer`, which has `shape`. With `axes`, it also finds the ranges of the channels.

    `blank` broadcasts to the image, and says in which channels a 0 marks a pixel without a value.
    """

    path: Path
    finer: int
    shape: Shape
    axes: axes.Axes
    dense: bool
    blank: NDArray[Any]
    resumed: bool = False

    @property
    def _level(self) -> Path:
        return self.path / str(self.finer + 1)

    def read(self, region: Region) -> NDArray[Any]:
        """Of the finer level, with NaN for its blanks."""
        block, blank = access.read(self.path, str(self.finer), region), part_of(self.blank, region)
        return np.where(blank & (block == 0), np.nan, block) if blank.any() else block

    def run(self, run_blocks: BlockRunner, resumed: bool) -> Ranges:
        array, ranges = zarr_stores.opened(self._level), Ranges()
        counts = regions.counts(array.shape, unit := array.shards or array.chunks)
        for found in run_blocks(
            replace(self, resumed=resumed), counts, math.prod(unit), f"blocks of level {self.finer + 1}"
        ):
            _widen(ranges, found)
        return ranges

    def __call__(self, index: Shape) -> Ranges:
        """For one stored chunk or shard."""
        array, ranges = zarr.open_array(zarr_store(self._level, read_only=True), mode="r"), Ranges()
        region = regions.cell(index, array.shards or array.chunks, array.shape)
        done = self.resumed and stored_block(self._level, region) is not None
        if done and not self.axes:
            return ranges
        block = np.empty(regions.extent(region), array.dtype)
        for part in regions.grid(block.shape, array.chunks):
            own = regions.placed(part, region)
            rows = [slice(2 * p.start, min(2 * p.stop, n)) for p, n in zip(own[-2:], self.shape[-2:], strict=True)]
            finer = self.read((*own[:-2], *rows))
            halved = _halved(finer)
            block[part] = np.rint(np.nan_to_num(halved)) if self.blank.any() else halved
            if self.axes:
                _widen(ranges, _ranges(self.axes, own, finer))
        if not done:
            write_block(self._level, region, block, self.dense)
        return ranges


def _halved(block: NDArray[Any]) -> NDArray[Any]:
    """The mean of the finite pixels of each 2 x 2 cell."""
    ends = [(0, 0)] * (block.ndim - 2) + [(0, n % 2) for n in block.shape[-2:]]
    even = np.pad(block, ends, "edge") if np.any(ends) else block
    corners = [even[..., i::2, j::2] for i in (0, 1) for j in (0, 1)]
    count: Any = 4
    if block.dtype.kind == "f" and not np.isfinite(block).all():
        count = sum(np.isfinite(corner).astype(np.uint8) for corner in corners)
        corners = [np.where(np.isfinite(corner), corner, 0) for corner in corners]
    mean = corners[0].astype(float)
    for corner in corners[1:]:
        mean += corner
    with np.errstate(invalid="ignore"):
        mean /= count
    return np.asarray(mean if block.dtype.kind == "f" else np.rint(mean), block.dtype)


def _ranges(names: axes.Axes, region: Region, block: NDArray[Any]) -> Ranges:
    channels = np.moveaxis(block, names.index("c"), 0) if "c" in names else block[None]
    first = region[names.index("c")].start if "c" in names else 0
    finite = (values[np.isfinite(values)] for values in channels)
    return {i: (float(values.min()), float(values.max())) for i, values in enumerate(finite, first) if values.size}


def _widen(ranges: Ranges, more: Ranges) -> None:
    for channel, ends in more.items():
        low, high = ranges.get(channel, ends)
        ranges[channel] = min(low, ends[0]), max(high, ends[1])


def write_ome_zarr(image: Image, path: Path, manner: Manner) -> None:
    chunks = default_chunks(image := ome_layout(image))
    box = shard_box(image.shape, chunks, image.dtype.itemsize, manner.shard)
    create_pyramid(path, image, chunks, manner.ome_version, box)
    fill(path / "0", image, manner.run_blocks)
    finish_pyramid(path, image, manner)
