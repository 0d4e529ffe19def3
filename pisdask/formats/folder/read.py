"""Reading a folder or a pattern of TIFF files as one image.

No specification covers their names. The labels are those of Bio-Formats' file patterns, and of common programs.
"""

import math
import warnings
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask import limits
from pisdask.errors import InputError, PisdaskWarning, warn
from pisdask.formats import patterns
from pisdask.formats.folder.names import alike, natural
from pisdask.formats.folder.placement import Placement, grid_of, positions
from pisdask.formats.reader_parts import corruption
from pisdask.formats.reader_parts.planes import PlanePixels
from pisdask.formats.reader_parts.selection import listing, pick
from pisdask.formats.tiff.read import open_tiff
from pisdask.formats.tiff.sets import members
from pisdask.images import axes, extents
from pisdask.images.image import Image, Selection
from pisdask.images.metadata import Channel, Metadata
from pisdask.regions import Region, Shape, describe_shape
from pisdask.storage.work_folder import WORK_SUFFIX

FORMAT = "TIFF files"
_ENDINGS = (".tif", ".tiff", ".btf")


@lru_cache(4)
def _unpacked(names: bytes) -> list[str]:
    return zlib.decompress(names).decode(errors="surrogateescape").split("\0")


@dataclass(frozen=True)
class FolderPixels(PlanePixels):
    names: bytes  # packed, since every task carries them

    def piece(self, index: Shape, part: Region) -> NDArray[Any]:
        number = int(np.ravel_multi_index(index, self.shape[: self.leading])) if index else 0
        image = open_tiff(file := self.path / _unpacked(self.names)[number], Selection())
        if image.shape != self.shape[self.leading :]:
            raise corruption.changed(file)
        return image.read(part)

    def parts(self) -> list[Path]:
        return [self.path / name for name in _unpacked(self.names)]


def tiffs_in(folder: Path, pattern: str) -> list[str]:
    """Without hidden files and MetaMorph's thumbnails."""
    names = (name for name in patterns.names_in(folder, pattern) if name.lower().endswith(_ENDINGS))
    kept = (name for name in names if not (Path(name).name.startswith(".") or "_thumb" in name or WORK_SUFFIX in name))
    return sorted(kept, key=natural)


def open_files(source: Path, folder: Path, names: list[str], choice: Selection) -> Image:
    """`names` are counted from `folder`, and `source` is what the user called them."""
    limits.PLANES.check(len(names), source)
    if len(own := members(folder / names[0])) > 1 or len(names) == 1:
        if len(names) > 1 and {file for file in own if file.is_file()} != {folder / name for name in names}:
            raise InputError(f"{source} is not just the set of files that {names[0]} belongs to; give one of its files")
        return open_tiff(folder / names[0], replace(choice, whole_set=True))
    if others := sorted(set(names) - set(kept := alike(names))):
        warn(f"{source} also holds {listing(others)}, whose names do not fit the others; they are left out")
    groups = positions(kept)
    found = {label: (str(i), label, f"{len(files)} files") for i, (label, files) in enumerate(groups.items())}
    label = pick(source, "--series", choice.series, found, list(found))
    grid = grid_of(groups[label], source)
    first, channels = _checked(source, folder, grid)
    shape, chunks = grid.shape + first.shape, (1,) * len(grid.shape) + first.chunks
    extents.check_shape(shape, source)
    packed = zlib.compress("\0".join(grid.files).encode(errors="surrogateescape"))
    pixels = FolderPixels(folder, shape, chunks, first.dtype, len(grid.shape), packed)
    # What a file says of its own axes counts before what its name seems to say.
    inner = [None if axes.unnamed(axis) else axis for axis in first.axes]
    names_of_axes = axes.named([*(None if axis in inner else axis for axis in grid.axes), *inner])
    meta = first.meta.replace(name=label or None, channels=channels or first.meta.channels, history=())
    return Image(pixels, shape, first.dtype, names_of_axes, chunks, format=FORMAT).described(meta)


def _checked(source: Path, folder: Path, grid: Placement) -> tuple[Image, tuple[Channel, ...]]:
    """The first file and the channels, once every file has proved whole and of the first one's kind."""
    first = open_tiff(folder / grid.files[0], Selection())
    stride = math.prod(grid.shape[grid.axes.index("c") + 1 :]) if grid.channels else len(grid.files)
    described: list[Metadata] = []
    with warnings.catch_warnings(action="ignore", category=PisdaskWarning):  # the first has said it for all
        for number, name in enumerate(grid.files):
            image = open_tiff(folder / name, Selection())
            if (image.shape, image.dtype) != (first.shape, first.dtype):
                raise InputError(
                    f"in {source}, {name} is {describe_shape(image.shape)} {image.dtype} and {grid.files[0]} is "
                    f"{describe_shape(first.shape)} {first.dtype}; give a pattern that matches the files of one image, "
                    "or restore each by itself with a pipeline file"
                )
            if number % stride == 0 and len(described) < len(grid.channels):
                described.append(image.meta)
    if "c" in first.axes:
        return first, ()
    own = (meta.channels[0] if meta.channels else Channel() for meta in described)
    return first, tuple(c.model_copy(update={"name": c.name or n}) for c, n in zip(own, grid.channels, strict=True))
