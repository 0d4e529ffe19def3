"""Uncompressed pixels at a known offset of a file: .npy, and the inside of plain TIFF and FITS files."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pisdask import regions
from pisdask.formats.image import STREAM_PIXELS, Pixels
from pisdask.regions import Region, Shape

# Wider compressed rows than this, or larger blocks, are decoded many times over by the tiles that share them.
_WIDEST_ROW = 4096
_LARGEST_BLOCK = 2**22


@dataclass(frozen=True)
class RawPixels(Pixels):
    path: Path
    offset: int
    shape: Shape
    dtype: np.dtype[Any]
    order: Literal["C", "F"] = "C"

    def read(self, region: Region) -> NDArray[Any]:
        # Mapped anew for each read, so that touched pages do not pile up in the worker's memory.
        return np.array(np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)[region])

    def write(self, region: Region, block: NDArray[Any]) -> None:
        """Plain writes rather than a mapping, so that a full disk is an error and not a crash."""
        partial = [i for i, n in enumerate(self.shape) if block.shape[i] != n]
        run = max(partial, default=0)  # the block is contiguous in the file from this axis on
        steps = [math.prod(self.shape[i + 1 :]) * self.dtype.itemsize for i in range(len(self.shape))]
        corner = self.offset + sum(part.start * step for part, step in zip(region, steps, strict=True))
        block = np.ascontiguousarray(block, self.dtype)
        with self.path.open("r+b") as file:
            for index in np.ndindex(block.shape[:run]):
                file.seek(corner + sum(i * step for i, step in zip(index, steps, strict=False)))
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
