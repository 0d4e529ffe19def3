"""Uncompressed pixels at a known offset of a file: .npy, and the inside of plain TIFF and FITS files."""

import math
import operator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pisdask import regions
from pisdask.formats.reader_parts import corruption
from pisdask.images.image import STREAM_PIXELS, Pixels
from pisdask.regions import Region, Shape
from pisdask.storage import places

# Wider compressed rows than this, or larger blocks, are decoded many times over by the tiles that share them.
_WIDEST_ROW = 4096
_LARGEST_BLOCK = 2**22
_SHORT_ROW = 2**16  # bytes


@dataclass(frozen=True)
class RawPixels(Pixels):
    path: Path
    offset: int
    shape: Shape
    dtype: np.dtype[Any]
    order: Literal["C", "F"] = "C"

    def read(self, region: Region) -> NDArray[Any]:
        with corruption.named(self.path, region):  # the file may have shrunk since it was opened
            if not places.is_remote(self.path):
                # Mapped anew for each read, so that touched pages do not pile up in the worker's memory.
                mapped = np.memmap(str(self.path), self.dtype, "r", self.offset, self.shape, self.order)
                return np.array(mapped[region])
            if self.order == "C":
                return self._fetch(region)
            return replace(self, shape=self.shape[::-1], order="C")._fetch(region[::-1]).T

    def _runs(self, region: Region) -> tuple[int, list[int]]:
        """From which axis on `region` is contiguous in the file, and where each such run starts."""
        lengths = regions.extent(region)
        axis = max((i for i, n in enumerate(self.shape) if lengths[i] != n), default=0)
        steps = [math.prod(self.shape[i + 1 :]) * self.dtype.itemsize for i in range(len(self.shape))]
        corner = self.offset + sum(part.start * step for part, step in zip(region, steps, strict=True))
        return axis, [corner + sum(map(operator.mul, index, steps)) for index in np.ndindex(lengths[:axis])]

    def _fetch(self, region: Region) -> NDArray[Any]:
        """By range requests. Short rows are fetched whole, which takes one request a plane instead of one a row."""
        wide = region if self.shape[-1] * self.dtype.itemsize > _SHORT_ROW else (*region[:-1], slice(0, self.shape[-1]))
        axis, starts = self._runs(wide)
        size = math.prod(regions.extent(wide)[axis:]) * self.dtype.itemsize
        pieces = places.pieces(self.path, starts, size)
        return np.frombuffer(b"".join(pieces), self.dtype).reshape(regions.extent(wide))[regions.within(region, wide)]

    def write(self, region: Region, block: NDArray[Any]) -> None:
        """Plain writes rather than a mapping, so that a full disk is an error and not a crash."""
        axis, starts = self._runs(region)
        block = np.ascontiguousarray(block, self.dtype)
        with self.path.open("r+b") as file:
            for start, index in zip(starts, np.ndindex(block.shape[:axis]), strict=True):
                file.seek(start)
                file.write(block[index].data)


def unpacked(source: Pixels, shape: Shape, chunks: Shape, dtype: np.dtype[Any], folder: Path) -> Pixels:
    """An uncompressed copy in `folder` of pixels whose compressed blocks are too large to read by tile."""
    if max(chunks) <= _WIDEST_ROW and math.prod(chunks) <= _LARGEST_BLOCK:
        return source
    folder.mkdir(parents=True, exist_ok=True)
    copy = RawPixels(folder / "pixels.raw", 0, shape, dtype)
    copy.path.write_bytes(b"")
    for region in regions.grid(shape, regions.block_shape(shape, chunks, STREAM_PIXELS)):
        copy.write(region, source.read(region))
    return copy
