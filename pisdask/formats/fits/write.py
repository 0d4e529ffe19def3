"""Writing FITS, block by block."""

import json
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pisdask.formats.filling import fill
from pisdask.formats.reader_parts.raw import RawPixels
from pisdask.images import axes, wcs
from pisdask.images.image import Image
from pisdask.images.scaling import Scaling
from pisdask.storage import provenance

RECORD = 2880
MARK = "PISDJOB"  # names the job that a layer or a table is from


def in_header_order(image: Image) -> Image:
    described = image.meta.fits_axes
    fitting = described and all(axis in described or image.length(axis) == 1 for axis in image.axes)
    return image.arranged(described) if fitting else image


def write_fits(image: Image, path: Path) -> int:
    image = in_header_order(image)
    dtype = np.dtype({"b1": "u1", "f2": "f4"}.get(image.dtype.str[1:], image.dtype.str[1:]))
    # FITS has unsigned bytes and signed wider integers; the others are stored with their top bit flipped.
    flipped = dtype.kind == ("i" if dtype.itemsize == 1 else "u")
    stored = np.dtype(f">{'u' if dtype.itemsize == 1 else 'i'}{dtype.itemsize}") if flipped else dtype.newbyteorder(">")
    with warnings.catch_warnings(action="ignore"):
        text = primary_header(image, stored, flipped).tostring().encode("ascii", "replace")
    size = math.prod(image.shape) * stored.itemsize
    with path.open("wb") as file:
        file.write(text)
        file.truncate(len(text) + math.ceil(size / RECORD) * RECORD)
    target = RawPixels(path, len(text), image.shape, stored)
    top = 1 << (8 * dtype.itemsize - 1)
    pixel_sum = fill(target, image, lambda block: block.view(f"u{dtype.itemsize}") ^ top if flipped else block)
    for table in wcs.unpack_tables(image.meta.fits_tables):
        fits.append(path, table.data, table.header, verify=False)
    return pixel_sum


def primary_header(image: Image, stored: np.dtype[Any], flipped: bool) -> Any:
    bits, meta = 8 * stored.itemsize, image.meta
    header = fits.Header([("SIMPLE", True), ("BITPIX", -bits if stored.kind == "f" else bits)])
    header["NAXIS"] = len(image.shape)
    for number, length in enumerate(reversed(image.shape), 1):
        header[f"NAXIS{number}"] = length
    header["EXTEND"] = True
    if flipped:
        header["BSCALE"], header["BZERO"] = 1, -128 if bits == 8 else 1 << (bits - 1)
        if (scaling := Scaling.of(image)) and not (own := scaling.channels[0]).is_plain:  # all are alike
            header["BSCALE"], header["BZERO"] = own.scale, own.zero + header["BZERO"] * own.scale
            header.extend([("BLANK", -(1 << (bits - 1)))] * own.blank)
    header["LONGSTRN"] = "OGIP 1.0"
    if meta.fits_header is not None:
        header.extend(fits.Header.fromstring(meta.fits_header), strip=False, end=True)
    else:
        _describe_axes(header, image)
    if meta.unit:
        header["BUNIT"] = printable(meta.unit)
    for line in meta.history:
        header.add_history(printable(line))
    rest = meta.replace(fits_header=None, fits_axes=(), fits_tables=None, history=())
    # Spaces and apostrophes are escaped, since a reader may drop or misparse them where a long card is continued.
    note = json.dumps(provenance.make(replace(image, meta=rest)), separators=(",", ":"))
    header.append((provenance.FITS_KEYWORD, note.replace(" ", "\\u0020").replace("'", "\\u0027")), end=True)
    return header


def _describe_axes(header: Any, image: Image) -> None:
    for number, axis in enumerate(reversed(image.axes), 1):
        if not axes.unnamed(axis):
            header[f"CTYPE{number}"] = {"c": "CHANNEL", "t": "TIME"}.get(axis, printable(axis).upper())
        if size := image.meta.spacing.get(axis):
            header[f"CRPIX{number}"], header[f"CRVAL{number}"] = 1.0, image.meta.origin.get(axis, 0.0)
            header[f"CDELT{number}"] = image.meta.step(axis).value
            if size.symbol:
                header[f"CUNIT{number}"] = printable(size.symbol.replace("µ", "u").replace("Å", "Angstrom"))
    for number, channel in enumerate(image.meta.channels[:99], 1):
        if channel.name:
            header[f"CHNAME{number}"] = printable(channel.name)


def printable(text: str) -> str:
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)
