"""The error and the residuals, as extensions of an output. Each is marked with its job and has a checksum."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from pisdask.formats.filling import fill
from pisdask.formats.fits.write import MARK, RECORD, in_header_order, primary_header
from pisdask.formats.reader_parts.raw import RawPixels
from pisdask.images.image import Image
from pisdask.storage import checksums, places, provenance

NAMES = {"error": "ERR", "residual": "RESID", "coverage": "COVERAGE"}
_SUM = "PISDCRC"
_STORED = np.dtype(">f4")


@dataclass(frozen=True)
class Part:
    """An HDU whose pixels take `size` bytes from `start`. `checksum` is None unless it is a layer of ours."""

    name: str
    start: int
    size: int
    checksum: str | None

    def is_unchanged(self, path: Path) -> bool:
        return self.checksum in (None, f"{checksums.checksum(path, self.start, self.size):08x}")


def parts(path: Path) -> tuple[list[Part], bool]:
    """The HDUs, and whether the file breaks off within one."""
    found, end, length = list[Part](), 0, path.stat().st_size
    with places.reading(path) as file, warnings.catch_warnings(action="ignore"):
        while end < length:
            file.seek(end)
            if not (b"XTENSI" if end else b"SIMPLE").startswith(file.read(6)):
                break
            file.seek(end)
            header = None
            with suppress(OSError, EOFError, ValueError):
                header = fits.Header.fromfile(file)
            if header is None:
                return found, True
            own = str(header[_SUM]) if MARK in header and _SUM in header else None
            found.append(Part(str(header.get("EXTNAME", "")).upper(), file.tell(), header.data_size, own))
            if file.tell() + header.data_size > length:
                return found, True
            end = file.tell() + header.data_size_padded
    return found, False


def append(path: Path, name: str, image: Image, mark: str) -> None:
    """With the image's own cards, so that a viewer shows it at the same place on the sky."""
    image = in_header_order(image)
    with warnings.catch_warnings(action="ignore"):
        header = primary_header(image, _STORED, flipped=False)
        for keyword in (
            "SIMPLE",
            "EXTEND",
            provenance.FITS_KEYWORD,
            "HISTORY",
            "COMMENT",
            *["BUNIT"] * (name != "error"),
        ):
            header.remove(keyword, ignore_missing=True, remove_all=True)
        header.insert(0, ("XTENSION", "IMAGE"))
        kind = [("UTYPE", "StdDevUncertainty")] * (name == "error")  # by which astropy's CCDData knows it
        cards = [("PCOUNT", 0), ("GCOUNT", 1), ("EXTNAME", NAMES[name]), *kind, (MARK, mark), (_SUM, "0" * 8)]
        for at, card in enumerate(cards, 3 + len(image.shape)):
            header.insert(at, card)
        start, size = -(-path.stat().st_size // RECORD) * RECORD, math.prod(image.shape) * _STORED.itemsize
        offset = start + len(header.tostring())
    with path.open("r+b") as file:
        file.truncate(offset + size + -size % RECORD)
    header[_SUM] = f"{fill(RawPixels(path, offset, image.shape, _STORED), image):08x}"
    with path.open("r+b") as file, warnings.catch_warnings(action="ignore"):
        file.seek(start)
        file.write(header.tostring().encode("ascii", "replace"))
