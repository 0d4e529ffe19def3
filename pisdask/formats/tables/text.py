"""A table as CSV, or as ECSV, which puts the columns' types and units before it. The last column marks it as ours."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from pisdask.formats.tables.column import Column, Pieces, Written
from pisdask.storage import places

_MARK = "pisdask_job"
_HEAD = 2**16  # bytes, which hold the heading and a row
_PIECE = 2**22


def as_text(text: str) -> str:
    """On one line, and such that a spreadsheet does not take it for a formula."""
    text = re.sub(r"[\0-\x1f\x85\u2028\u2029]", " ", text)
    return f"'{text}" if re.match(r"\s*[-=+@]", text) else text


def _cells(column: Column) -> list[Any]:
    if column.values.dtype.kind == "U":
        kinds, which = np.unique(column.values, return_inverse=True)
        return list(np.array([as_text(text) for text in kinds], object)[which])
    if column.values.dtype.kind == "f":  # a place on the sky needs the digits
        return list(
            map(("{:.12g}" if column.unit in ("deg", "um", "pix") else "{:.7g}").format, column.values.tolist())
        )
    return list(column.values.tolist())


def _ecsv_header(columns: list[Column]) -> str:
    from astropy import table, units  # astropy takes half a second to import

    made = table.Table()
    for own in columns:
        unit = own.unit and units.Unit(re.sub(r"[^ -~]|,", " ", own.unit), parse_strict="silent")
        made[own.name] = table.Column(own.values[:0], unit=unit or None)
    made.write(text := io.StringIO(), format="ascii.ecsv", delimiter=",")
    return "".join(f"{line}\n" for line in text.getvalue().splitlines() if line.startswith("#"))


def write(pieces: Pieces, path: Path, mark: str, texts: list[str]) -> int:
    """Returns the number of rows."""
    count = 0
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        rows = csv.writer(file, lineterminator="\n")
        for number, columns in enumerate(pieces):
            columns = [*columns, Column(_MARK, np.full(len(columns[0].values), mark))]
            if not number:
                file.write(_ecsv_header(columns) if path.suffix.lower() == ".ecsv" else "")
                rows.writerow([own.name for own in columns])
            rows.writerows(zip(*map(_cells, columns), strict=True))
            count += len(columns[0].values)
    return count


def written(path: Path) -> Written | None:
    with places.reading(path) as file:
        lines = (last := file.read(_HEAD)).split(b"\n")
        comments = next((n for n, line in enumerate(lines) if not line.startswith(b"#")), 0)
        if not (lines[comments].startswith(b"id,") and lines[comments].rstrip().endswith(f",{_MARK}".encode())):
            return None
        rows = len(lines) - 2 - comments
        mark = lines[comments + 1].rpartition(b",")[2].strip().decode(errors="replace") if rows > 0 else None
        while piece := file.read(_PIECE):
            rows, last = rows + piece.count(b"\n"), piece
    return Written(mark, rows, last.endswith(b"\n"))
