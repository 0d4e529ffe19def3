"""Reading FITS: any image extension, scaled, tile-compressed or gzipped."""

import bz2
import gzip
import re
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
from pisdask.formats import fits_roles, fits_wcs, places, raw, stamp
from pisdask.formats.choices import pick
from pisdask.formats.image import Choice, Image, Pixels
from pisdask.formats.metadata import Metadata
from pisdask.regions import Region, Shape

STAMP_KEYWORD = "PISDASK"
_STORAGE = re.compile(
    r"(SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|PCOUNT|GCOUNT|GROUPS|BZERO|BSCALE|BLANK|CHECKSUM|DATASUM"
    rf"|DATAMIN|DATAMAX|EXTNAME|EXTVER|INHERIT|LONGSTRN|{STAMP_KEYWORD})"
)
_WORLD = re.compile(r"(WCSAXES|CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|CD\d|PC\d|PV\d|[AB]P?_).*")
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    # A file object, because astropy would take a name for a URL or look at its suffix.
    with places.reading(path) as file:
        unpack = _unpacker(path) if places.is_remote(path) else None  # astropy unpacks only local files
        with fits.open(unpack(file) if unpack else file, memmap=False) as hdus:
            yield hdus


def _unpacker(path: Path) -> Any:
    with places.reading(path) as file:
        return _UNPACKERS.get(file.read(2))


@dataclass(frozen=True)
class FitsPixels(Pixels):
    path: Path
    index: int
    shape: Shape
    chunks: Shape
    dtype: np.dtype[Any]
    blank: int | None = None  # only where astropy does not turn it into NaN

    def read(self, region: Region) -> NDArray[Any]:
        with opened(self.path) as hdus:
            block = np.array(hdus[self.index].section[region])
        block = block.reshape([part.stop - part.start for part in region])
        return block if self.blank is None else np.where(block == self.blank, np.nan, block).astype(self.dtype)

    def staged(self, folder: Path) -> Pixels:
        source = self
        if unpack := _unpacker(self.path):
            folder.mkdir(parents=True, exist_ok=True)
            source = replace(self, path=folder / "unpacked.fits")
            try:
                with places.reading(self.path) as file, unpack(file) as packed, source.path.open("wb") as plain:
                    shutil.copyfileobj(packed, plain, 2**22)
            except (EOFError, gzip.BadGzipFile) as error:
                raise InputError(f"{self.path} is cut short or damaged; fetch it again") from error
        return raw.unpacked(source, self.shape, self.chunks, self.dtype, folder)


def open_fits(path: Path, choice: Choice) -> Image:
    with warnings.catch_warnings(action="ignore"), opened(path) as hdus:
        index = _choose(path, hdus, choice.hdu)
        hdu = hdus[index]
        shape = tuple(int(n) for n in hdu.shape)
        chunks = tuple(int(n) for n in getattr(hdu, "tile_shape", (1,) * len(shape)))
        header = _own_cards(hdu.header, hdus[0].header if index and not hdus[0].shape else None)
        blank = hdu.header.get("BLANK") if hdu.header["BITPIX"] > 0 else None
        zero = hdu.header.get("BZERO", 0)
        note = hdu.header.get(STAMP_KEYWORD)
        try:
            # The last pixel proves that the file is whole, and shows the type that astropy scales to.
            dtype = np.asarray(hdu.section[tuple(slice(n - 1, n) for n in shape)]).dtype.newbyteorder("=")
        except (ValueError, TypeError, OSError, EOFError) as error:
            raise InputError(f"{path} is cut short: HDU {index} ends before its last pixel; fetch it again") from error
        needs_tables = any(re.match(r"CPDIS|D2IM|AXISCORR|PS\d", keyword) for keyword in header)
        tables = fits_wcs.pack_tables([h for h in hdus if needs_tables and h.name in fits_wcs.TABLE_NAMES])
        found = stamp.parsed(note)
        axes = fits_wcs.read_axes(header, shape)
        if stamp.checked(found, path) and len(found.get("axes", ())) == len(shape):
            axes = tuple(found["axes"])
        meta = Metadata(
            spacing=fits_wcs.read_spacing(header, axes),
            unit=str(header.get("BUNIT") or "").strip() or None,
            fits_header=header.tostring(padding=False),
            fits_axes=axes,
            fits_tables=tables,
        )
    missed = int(blank + zero) if isinstance(blank, int) and dtype.kind in "iu" else None
    dtype = dtype if missed is None else np.result_type(dtype, np.float32)
    pixels = FitsPixels(path, index, shape, chunks, dtype, missed)
    return stamp.applied(Image(pixels, shape, dtype, axes, chunks, meta, "FITS", hdu=index), found, path)


def _choose(path: Path, hdus: Any, wanted: str | None) -> int:
    images = fits_roles.extensions(hdus)
    if not images:
        kinds = ", ".join(f"{i}: {'no 2-D array' if hdu.is_image else 'a table'}" for i, hdu in enumerate(hdus))
        raise InputError(f"{path} holds no image ({kinds}); give a FITS file with an image of 2 or more axes")
    found = {image.index: image.names for image in images}
    return pick(path, "--hdu", wanted, found, [image.index for image in fits_roles.likely(images)])


def _own_cards(header: Any, primary: Any) -> Any:
    """The cards that describe the observation rather than its storage, with those of an empty primary HDU."""
    cards = [card for card in header.cards if not _STORAGE.fullmatch(card.keyword)]
    if primary is not None and header.get("INHERIT") is not False:
        inherited = [c for c in primary.cards if not _STORAGE.fullmatch(c.keyword) and not _WORLD.fullmatch(c.keyword)]
        cards = [c for c in inherited if c.keyword not in header or c.keyword in ("HISTORY", "COMMENT")] + cards
    for card in cards:
        card.verify("silentfix+ignore")
    return fits.Header(cards)
