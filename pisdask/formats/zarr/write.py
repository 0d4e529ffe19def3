"""Writing Zarr arrays."""

import json
import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec

from pisdask import regions
from pisdask.formats.block_runner import BlockRunner, on_threads
from pisdask.formats.reader_parts import corruption
from pisdask.formats.zarr.shards import OverwritingStore, shard_box
from pisdask.images import axes
from pisdask.images.image import STREAM_PIXELS, Image
from pisdask.regions import Region, Shape
from pisdask.storage import places, provenance, zarr_stores
from pisdask.storage.places import zarr_store

_CHUNK_SIDE = 1024


@dataclass(frozen=True)
class Manner:
    """How a store is written. `shard` is the chunks in one file, or None to choose that by their number."""

    ome_version: str = "0.5"
    shard: int | None = None
    run_blocks: BlockRunner = on_threads


def create_array(
    path: Path, image: Image, chunks: Shape, version: Literal[2, 3] = 3, has_note: bool = True, shard: Shape = ()
) -> None:
    """An empty array for `image`, with a checksum on every chunk. `shard` counts chunks, and Zarr 2 has none."""
    # Through JSON and back, because a NaN that another tool stored would make the metadata invalid.
    attributes = json.loads(json.dumps(image.meta.attributes), parse_constant=str) if has_note else {}
    layout: dict[str, Any]
    if version == 3:
        layout = {"compressors": [BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()]}
        if math.prod(shard) > 1:
            layout["shards"] = tuple(n * side for n, side in zip(shard, chunks, strict=True))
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
        attributes=attributes | ({provenance.KEY: provenance.make(image, checksummed=False)} if has_note else {}),
        zarr_format=version,
        **layout,
    )


def write_block(path: Path, region: Region, block: NDArray[Any], dense: bool = False) -> None:
    """`region` must cover whole chunks or shards. With `dense`, those that equal the fill value are stored too."""
    if not places.is_remote(path):
        path.stat()  # opening for writing would create the folder
    array = zarr.open_array(OverwritingStore(zarr_store(path)), mode="r+")
    array.with_config({"write_empty_chunks": dense})[region] = block


def stored_block(path: Path, region: Region) -> NDArray[Any] | None:
    """Of a `region` within one chunk or shard. None if that is absent or fails its checksum."""
    array = zarr.open_array(zarr_store(path, read_only=True), mode="r")
    try:
        block = np.asarray(array[region])
    except Exception as error:  # each codec has its own error
        if corruption.is_damage(error):
            return None
        raise
    if not np.array_equal(block, np.broadcast_to(array.fill_value, block.shape), equal_nan=True):
        return block
    index = tuple(part.start // side for part, side in zip(region, array.shards or array.chunks, strict=True))
    return block if zarr_stores.has_bytes(path / array.metadata.encode_chunk_key(index)) else None


def default_chunks(image: Image) -> Shape:
    named = image.with_plane()
    deep = named.length("z") > 1
    sides = {"z": 16, "y": _CHUNK_SIDE // (1 + 3 * deep), "x": _CHUNK_SIDE // (1 + 3 * deep)}
    return tuple(min(n, sides.get(axis, 1)) for axis, n in zip(named.axes, named.shape, strict=True))


def fill(path: Path, image: Image, run_blocks: BlockRunner, dense: bool = False) -> None:
    """Copy `image` into its array. With `dense` every chunk is stored, so those that are there already are kept."""
    array = zarr_stores.opened(path)
    unit = array.shards or array.chunks
    # Blocks cover the source's chunks too where that stays small, so that none is decoded many times.
    both = tuple(math.ceil(theirs / ours) * ours for theirs, ours in zip(image.chunks, unit, strict=True))
    unit = both if math.prod(map(min, both, image.shape)) <= 2**26 else unit
    block = regions.block_shape(image.shape, unit, STREAM_PIXELS)
    chore = partial(_copy, path, image, block, (array.shards or array.chunks) if dense else None)
    for _ in run_blocks(chore, regions.counts(image.shape, block), math.prod(block), "blocks"):
        pass


def _copy(path: Path, image: Image, block: Shape, kept: Shape | None, index: Shape) -> None:
    """`kept` is the shape of the array's files, if those that are sound are to stay."""
    region = regions.cell(index, block, image.shape)
    for part in regions.grid(regions.extent(region), kept or block):
        part = regions.placed(part, region)
        if not kept or stored_block(path, part) is None:
            write_block(path, part, image.read(part), dense=bool(kept))


def write_zarr(image: Image, path: Path, manner: Manner = Manner()) -> None:
    chunks = default_chunks(image)
    create_array(path, image, chunks, shard=shard_box(image.shape, chunks, image.dtype.itemsize, manner.shard))
    fill(path, image, manner.run_blocks)
