"""Shards, which hold several chunks in one file. Each is always written whole, by one task."""

import math
from typing import Any

from pisdask import regions
from pisdask.formats.zarr.access import is_document
from pisdask.formats.zarr.store_view import StoreView
from pisdask.regions import Shape

MOST_CHUNKS = 16  # in a shard
_MOST_FILES = 2**16  # of an array, from which it gets shards. With so many, a thousand workers still end together.
_MOST_BYTES = 2**26  # of a shard, which its writer holds in memory


def chunks_a_shard(chunks: int, chunk_bytes: int, given: int | None) -> int:
    """How many of an array's `chunks` should share a file."""
    return max(min(given or math.ceil(chunks / _MOST_FILES), MOST_CHUNKS, _MOST_BYTES // chunk_bytes), 1)


def shard_box(shape: Shape, chunk: Shape, itemsize: int, given: int | None) -> Shape:
    """The chunks of a shard along each axis, where they may lie in a row."""
    counts = regions.counts(shape, chunk)
    wanted = chunks_a_shard(math.prod(counts), itemsize * math.prod(chunk), given)
    return regions.block_shape(counts, [1] * len(counts), wanted)


class OverwritingStore(StoreView):
    """For writing whole chunks or shards.

    Zarr would first read the old shard, and fail if that is damaged. It would also delete a blank chunk that was
    never there.
    """

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await self.inner.get(key, prototype, byte_range) if is_document(key) else None
