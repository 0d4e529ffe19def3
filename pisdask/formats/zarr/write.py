"""Writing Zarr arrays and OME-Zarr pyramids."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec

from pisdask import regions
from pisdask.errors import warn
from pisdask.formats import axes, stamp
from pisdask.formats.image import Image
from pisdask.formats.ome.axes import standardised
from pisdask.formats.places import zarr_store
from pisdask.formats.zarr import ngff
from pisdask.formats.zarr.read import ZarrPixels
from pisdask.regions import Region, Shape

_CHUNK_SIDE = 1024
_SMALLEST_LEVEL = 256


def create_array(path: Path, image: Image, chunks: Shape, version: Literal[2, 3] = 3, stamped: bool = True) -> None:
    """An empty array for `image`, with a checksum on every chunk."""
    # Through JSON and back, because a NaN that another tool stored would make the metadata invalid.
    attributes = json.loads(json.dumps(image.meta.attributes), parse_constant=str) if stamped else {}
    layout: dict[str, Any]
    if version == 3:
        layout = {"compressors": [BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()]}
        if not all(axes.unnamed(axis) for axis in image.axes):
            layout["dimension_names"] = image.axes
    else:
        # Readers of OME-Zarr 0.4 know no checksum codec; gzip has a checksum of its own.
        layout = {"compressors": {"id": "gzip", "level": 1}, "chunk_key_encoding": {"name": "v2", "separator": "/"}}
    zarr.create_array(
        zarr_store(path),
        shape=image.shape,
        chunks=chunks,
        dtype=image.dtype,
        fill_value=np.nan if image.dtype.kind == "f" else 0,
        attributes=attributes | ({stamp.KEY: stamp.make(image, sealed=False)} if stamped else {}),
        zarr_format=version,
        **layout,
    )


def write_block(path: Path, region: Region, block: NDArray[Any], dense: bool = False) -> None:
    """`region` must cover whole chunks. With `dense`, those that equal the fill value are stored too."""
    zarr.open_array(zarr_store(path), mode="r+").with_config({"write_empty_chunks": dense})[region] = block


def default_chunks(image: Image) -> Shape:
    named = image.with_plane()
    deep = named.length("z") > 1
    sides = {"z": 16, "y": _CHUNK_SIDE // (1 + 3 * deep), "x": _CHUNK_SIDE // (1 + 3 * deep)}
    return tuple(min(n, sides.get(axis, 1)) for axis, n in zip(named.axes, named.shape, strict=True))


def _fill(path: Path, image: Image, chunks: Shape) -> None:
    # Blocks cover the source's chunks too where that stays small, so that none is decoded many times.
    unit = tuple(math.ceil(theirs / ours) * ours for theirs, ours in zip(image.chunks, chunks, strict=True))
    for region, block in image.stream(unit if math.prod(map(min, unit, image.shape)) <= 2**26 else chunks):
        write_block(path, region, block)


def write_zarr(image: Image, path: Path) -> None:
    chunks = default_chunks(image)
    create_array(path, image, chunks)
    _fill(path, image, chunks)


def ome_layout(image: Image) -> Image:
    image = standardised(image, ngff.FORMAT)
    order = tuple(axis for axis in axes.STANDARD if axis in image.axes)
    if order != image.axes:
        warn(f"OME-Zarr fixes the order of axes, so {''.join(image.axes)} is written as {''.join(order)}")
    return image.arranged(order)


def create_pyramid(path: Path, image: Image, chunks: Shape, version: str) -> None:
    """The group and its empty finest level. `image` must be in `ome_layout`."""
    zarr_format: Literal[2, 3] = 2 if version == "0.4" else 3
    attributes = ngff.attributes(image, [[1] * len(image.shape)], [], version) | {
        stamp.KEY: stamp.make(image, sealed=False)
    }
    zarr.create_group(zarr_store(path), zarr_format=zarr_format, attributes=attributes)
    create_array(path / "0", image, chunks, zarr_format, stamped=False)


def level_shapes(shape: Shape) -> list[Shape]:
    """Of the coarser levels: each is binned by two in y and x, until one fits a screen."""
    shapes = []
    while max(shape[-2:]) > _SMALLEST_LEVEL:
        shapes.append(shape := (*shape[:-2], *(math.ceil(n / 2) for n in shape[-2:])))
    return shapes


def finish_pyramid(path: Path, image: Image, dense: bool = False) -> None:
    """Add the coarser levels, which must not be there yet, and describe them."""
    group = zarr.open_group(zarr_store(path), mode="r+")
    version = "0.4" if group.metadata.zarr_format == 2 else "0.5"
    level = replace(
        image, pixels=ZarrPixels(path, "0"), chunks=zarr.open_array(zarr_store(path / "0"), mode="r").chunks
    )
    factors, ranges = [[1] * len(image.shape)], _Ranges(image)
    for shape in level_shapes(image.shape):
        name = str(len(factors))
        coarse = replace(level, pixels=ZarrPixels(path, name), shape=shape)
        coarse = replace(coarse, chunks=default_chunks(coarse))
        create_array(path / name, coarse, coarse.chunks, group.metadata.zarr_format, stamped=False)
        for region in regions.grid(shape, coarse.chunks):
            rows = [slice(2 * p.start, min(2 * p.stop, n)) for p, n in zip(region[-2:], level.shape[-2:], strict=True)]
            block = level.read((*region[:-2], *rows))
            write_block(path / name, region, _halved(block), dense)
            if name == "1":  # binning flattens the peaks
                ranges.include(region, block)
        level = coarse
        factors.append([*factors[-1][:-2], *(2 * n for n in factors[-1][-2:])])
    for region, block in level.stream() if len(factors) == 1 and image.meta.channels else ():
        ranges.include(region, block)
    group.attrs.update(ngff.attributes(image, factors, ranges.found(), version))


def _halved(block: NDArray[Any]) -> NDArray[Any]:
    """The mean of the finite pixels of each 2 x 2 cell."""
    even = np.pad(block, [(0, 0)] * (block.ndim - 2) + [(0, n % 2) for n in block.shape[-2:]], "edge")
    corners = [even[..., i::2, j::2] for i in (0, 1) for j in (0, 1)]
    total = sum(np.where(np.isfinite(corner), corner, 0).astype(float) for corner in corners)
    with np.errstate(invalid="ignore"):
        mean = np.divide(total, sum(np.isfinite(corner).astype(np.uint8) for corner in corners))
    return np.asarray(mean if block.dtype.kind == "f" else np.rint(mean), block.dtype)


class _Ranges:
    """Each described channel's least and greatest finite value."""

    def __init__(self, image: Image) -> None:
        self._axis = image.axes.index("c") if "c" in image.axes else None
        self._low, self._high = (np.full(len(image.meta.channels), end) for end in (np.inf, -np.inf))
        self._wanted = len(image.meta.channels) == image.length("c")

    def include(self, region: Region, block: NDArray[Any]) -> None:
        channels = [block] if self._axis is None else np.moveaxis(block, self._axis, 0)
        for i, values in enumerate(
            channels if self._wanted else (), 0 if self._axis is None else region[self._axis].start
        ):
            if (finite := values[np.isfinite(values)]).size:
                self._low[i], self._high[i] = min(self._low[i], finite.min()), max(self._high[i], finite.max())

    def found(self) -> Sequence[tuple[float, float]]:
        pairs = zip(self._low, self._high, strict=True)
        return [(float(a), float(b)) if a <= b else (0.0, 1.0) for a, b in pairs] if self._wanted else []


def write_ome_zarr(image: Image, path: Path, version: str) -> None:
    image = ome_layout(image)
    chunks = default_chunks(image)
    create_pyramid(path, image, chunks, version)
    _fill(path / "0", image, chunks)
    finish_pyramid(path, image)
