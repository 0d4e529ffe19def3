"""Reading FITS: any image extension, scaled, tile-compressed or gzipped.

It follows version 4.0 of the FITS standard, as astropy reads it, and the convention for `INHERIT`.
"""

import itertools
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from pisdask.errors import InputError
from pisdask.formats.fits import description, structure
from pisdask.formats.reader_parts import corruption, raw
from pisdask.images import extents
from pisdask.images.axes import named
from pisdask.images.image import Image, Pixels, Selection
from pisdask.regions import Region, Shape, extent
from pisdask.storage import places


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    # A file object, because astropy would take a name for a URL or look at its suffix.
    with places.reading(path) as file:
        unpack = structure.unpacker(path) if places.is_remote(path) else None  # astropy unpacks only local files
        with fits.open(unpack(file) if unpack else file, memmap=False) as hdus:
            yield hdus


@dataclass(frozen=True)
class FitsPixels(Pixels):
    path: Path
    index: int
    shape: Shape
    chunks: Shape
    dtype: np.dtype[Any]
    blank: float | None = None  # once scaled, and only where astropy may not turn it into NaN
    bare: tuple[int, np.dtype[Any]] | None = None  # where pixels that need no scaling start, and their type there

    def read(self, region: Region) -> NDArray[Any]:
        if self.bare and not (places.is_remote(self.path) or structure.unpacker(self.path)):  # astropy goes by rows
            block = raw.RawPixels(self.path, self.bare[0], self.shape, self.bare[1]).read(region)
            block = block.astype(block.dtype.newbyteorder("="))
            if block.dtype.kind == "u" and block.itemsize > 1:  # stored less BZERO, which flips the highest bit
                block ^= 1 << 8 * block.itemsize - 1
        else:
            with corruption.named(self.path, region), opened(self.path) as hdus:
                block = np.array(hdus[self.index].section[region]).reshape(extent(region))
        return block if self.blank is None else np.where(block == self.blank, np.nan, block).astype(self.dtype)

    def staged(self, folder: Path) -> Pixels:
        source = self
        if structure.unpacker(self.path):
            folder.mkdir(parents=True, exist_ok=True)
            source = replace(self, path=folder / "unpacked.fits")
            with structure.unpacking(self.path) as packed, source.path.open("wb") as plain:
                shutil.copyfileobj(packed, plain, 2**22)
        return raw.unpacked(source, self.shape, self.chunks, self.dtype, folder)


def open_fits(path: Path, choice: Selection) -> Image:
    units = structure.survey(path)
    with warnings.catch_warnings(action="ignore"), opened(path) as lazy:
        hdus = list(itertools.islice(lazy, len(units)))
        if len(hdus) < len(units):
            raise InputError(f"{path} is damaged: the header of HDU {len(hdus)} cannot be read; fetch it again")
        index = description.chosen(path, hdus, choice.hdu)
        hdu = hdus[index]
        shape = tuple(int(n) for n in hdu.shape)
        extents.check_shape(shape, path)
        chunks = tuple(int(n) for n in getattr(hdu, "tile_shape", (1,) * len(shape)))
        extents.check_blocks(tuple(map(min, chunks, shape)), abs(hdu.header["BITPIX"]) // 8, path)
        told = description.Description.of(hdu.header, hdus[0].header if index else None, hdus)
        blank = hdu.header.get("BLANK") if hdu.header["BITPIX"] > 0 else None
        zero = hdu.header.get("BZERO", 0)
        zero = int(zero) if float(zero).is_integer() else zero  # exact beside a 64-bit BLANK
        bits, is_plain = hdu.header["BITPIX"], not hasattr(hdu, "tile_shape") and hdu.header.get("BSCALE", 1) == 1
        # A pixel shows the type that astropy scales to, and the last one that a compressed image has all its tiles.
        last = tuple(slice(n - 1, n) for n in shape)
        with corruption.named(path, last):
            dtype = np.asarray(hdu.section[last]).dtype.newbyteorder("=")
    structure.check_datasum(path, index, units[index])
    # astropy leaves BLANK in unsigned data, and several of its releases up to 8.0.0 take a BLANK of 0 for none.
    missed = blank + zero if isinstance(blank, int) and (dtype.kind in "iu" or blank == 0) else None
    as_stored = zero == (2 ** (bits - 1) if dtype.kind == "u" and bits > 8 else 0) and (bits < 0) == (dtype.kind == "f")
    bare = (units[index].start, dtype.newbyteorder(">")) if is_plain and as_stored else None
    dtype = dtype if missed is None else np.result_type(dtype, np.float32)
    pixels = FitsPixels(path, index, shape, chunks, dtype, missed, bare)
    image = Image(pixels, shape, dtype, named([None] * len(shape)), chunks, format="FITS", hdu=index)
    return told.applied(image, path)
