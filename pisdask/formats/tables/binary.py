"""A table as the first extension of a FITS file."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pisdask.formats.fits.write import MARK, RECORD, printable
from pisdask.formats.tables.column import Column, Pieces, Written
from pisdask.storage import places


def _stored(column: Column, width: int) -> tuple[Any, str]:
    """The values as FITS holds them, and its name for their type."""
    values = column.values
    if values.dtype.kind == "U":
        kinds, which = np.unique(values, return_inverse=True)
        return np.array([printable(text) for text in kinds], f"S{width}")[which], f"{width}A"
    if values.dtype.kind == "b":
        return np.where(values, b"T", b"F"), "L"
    return values.astype(values.dtype.newbyteorder(">")), "K" if values.dtype.kind == "i" else "D"


def write(pieces: Pieces, path: Path, mark: str, texts: list[str]) -> int:
    """Returns the number of rows. `texts` are all that a column of text may hold."""
    width, count, header = max([1, *(len(printable(text)) for text in texts)]), 0, None
    with path.open("wb") as file:
        file.write(fits.PrimaryHDU(header=fits.Header([(MARK, mark)])).header.tostring().encode())
        for columns in pieces:
            values, forms = zip(*(_stored(column, width) for column in columns), strict=True)
            if header is None:
                kinds = zip(columns, forms, strict=True)
                made = [fits.Column(own.name, form, own.unit and printable(own.unit)[:68]) for own, form in kinds]
                header = fits.BinTableHDU.from_columns(made, name="SOURCES").header
                file.write(header.tostring().encode())
            file.write(np.hstack([own.view(np.uint8).reshape(-1, own.itemsize) for own in values]).tobytes())
            count += len(values[0])
        assert header is not None
        file.write(bytes(-file.tell() % RECORD))
        header["NAXIS2"] = count
        file.seek(RECORD)
        file.write(header.tostring().encode())
    return count


def written(path: Path) -> Written | None:
    found = None
    with places.reading(path) as file, suppress(OSError, EOFError, ValueError, KeyError, fits.VerifyError):
        with warnings.catch_warnings(action="ignore"):
            if file.read(6) != b"SIMPLE" or file.seek(0) or (first := fits.Header.fromfile(file))["NAXIS"]:
                return None
            found = Written(str(first[MARK]), 0, False)
            table = fits.Header.fromfile(file)
        found = Written(
            found.mark, table["NAXIS2"], path.stat().st_size >= file.tell() + table["NAXIS1"] * table["NAXIS2"]
        )
    return found
