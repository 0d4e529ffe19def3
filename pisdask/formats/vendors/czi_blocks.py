"""The blocks of a CZI file: where each belongs, its pixels, and the images that they make up."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from pisdask import regions
from pisdask.errors import InputError
from pisdask.formats.reader_parts.raw import RawPixels
from pisdask.regions import Region

STACKED = "BVIRHTCZ"  # the dimensions along which planes follow each other
_CONVERT = "convert it with ZEN or bioformats2raw"


def _zstd_with_header(data: bytes) -> Any:
    """Its header may say that the low bytes of all pixels come before their high ones."""
    plain = np.frombuffer(imagecodecs.zstd_decode(data[data[0] :]), np.uint8)
    return plain.reshape(2, -1).T.tobytes() if data[0] == 3 and data[2] & 1 else plain


_CODECS: dict[int, Callable[[bytes], Any]] = {
    2: imagecodecs.lzw_decode,
    5: imagecodecs.zstd_decode,
    6: _zstd_with_header,
}
_PICTURE_CODECS: dict[int, Callable[[bytes], Any]] = {1: imagecodecs.jpeg8_decode, 4: imagecodecs.jpegxr_decode}


@dataclass(frozen=True)
class Block:
    """`box` is its rows and columns within the whole file."""

    entry: Any
    scene: int
    tile: int
    plane: tuple[int, ...]
    box: Region

    def read(self, path: Path, box: Region) -> NDArray[Any]:
        """A part of its `box`, with axes y, x and colour."""
        segment, kind, part = self.entry.data_segment(), np.dtype(self.entry.dtype), regions.within(box, self.box)
        shape = (*regions.extent(self.box), *(kind.shape or (1,)))
        if self.entry.compression in _PICTURE_CODECS:
            # By libCZI's "resolution protocol" the declared size holds, and the picture keeps its top left corner.
            picture = self._picture()[: shape[0], : shape[1]]
            lacking = [(0, n - held) for n, held in zip(shape[:2], picture.shape, strict=False)]
            return np.asarray(np.pad(picture, [*lacking, (0, 0)]).reshape(shape)[part][..., :3])
        if codec := _CODECS.get(self.entry.compression):
            values = np.frombuffer(codec(segment.data(raw=True)), kind.base, math.prod(shape)).reshape(shape)[part]
        elif segment.data_size < math.prod(shape) * kind.base.itemsize:
            raise ValueError("a block is smaller than its pixels")
        else:
            values = RawPixels(path, segment.data_offset, shape, kind.base).read((*part, slice(0, shape[-1])))
        return values[..., 2::-1]  # blue comes first

    def _picture(self) -> NDArray[Any]:
        return np.atleast_3d(_PICTURE_CODECS[self.entry.compression](self.entry.data_segment().data(raw=True)))

    def is_mismatched(self) -> bool:
        return self.entry.compression in _PICTURE_CODECS and self._picture().shape[:2] != regions.extent(self.box)


def overlap(first: Region, second: Region) -> Region | None:
    box = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return box if min(regions.extent(box)) > 0 else None


def blocks_of(file: Any, path: Path) -> list[Block]:
    """Those of the pyramid's finest level, with a later tile after the ones that it covers."""
    found = []
    for entry in file.subblock_directory:
        sizes = {own.dimension: own for own in entry.dimension_entries}
        if any(sizes[axis].stored_size != sizes[axis].size for axis in "YX"):
            continue
        if entry.file_part:
            raise InputError(f"{path} is one part of a CZI set of several files; {_CONVERT}")
        if any(sizes[axis].size > 1 for axis in STACKED if axis in sizes):
            raise InputError(
                f"{path} keeps several planes or lines in one block, which pisdask does not read; {_CONVERT}"
            )
        if entry.compression and entry.compression not in _CODECS | _PICTURE_CODECS:
            raise InputError(f"{path} has the unknown compression {entry.compression}; {_CONVERT}")
        scene, tile, *plane = (sizes[axis].start if axis in sizes else 0 for axis in "SM" + STACKED)
        box = tuple(slice(sizes[axis].start, sizes[axis].start + sizes[axis].size) for axis in "YX")
        found.append(Block(entry, scene, tile, tuple(plane), box))
    if not found and file.subblock_directory:
        raise InputError(f"{path} holds only blocks that are scaled, which pisdask does not read; {_CONVERT}")
    return sorted(found, key=lambda block: (block.scene, block.tile))


def is_stitched(blocks: list[Block], path: Path) -> bool:
    """Whether a scene's tiles are the pieces of one image: each meets another, and overlaps show the same pixels."""
    planes = defaultdict(list)
    for block in blocks:
        planes[block.plane].append(block)
    tiles = max(planes.values(), key=len)
    starts, stops = (np.array([[getattr(p, end) for p in tile.box] for tile in tiles]) for end in ("start", "stop"))
    proved = False
    for number, tile in enumerate(tiles if len(tiles) > 1 else ()):
        shared = np.minimum(stops, stops[number]) - np.maximum(starts, starts[number])
        shared[number] = -1
        if shared.min(1).max() < 0:
            return False
        other = tiles[int(shared.min(1).argmax())]
        if not proved and (box := overlap(tile.box, other.box)):
            if not np.array_equal(values := tile.read(path, box), other.read(path, box)):
                return False
            proved = bool(np.ptp(values))
    return True
