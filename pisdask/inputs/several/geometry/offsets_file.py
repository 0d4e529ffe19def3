"""Positions from a text file: Fiji's TileConfiguration.txt, or a table with a row of numbers for each image."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

from pisdask import limits
from pisdask.errors import InputError, reason
from pisdask.settings import values as read
from pisdask.settings.combining import Rows
from pisdask.storage import places

BESIDE = ("TileConfiguration.registered.txt", "TileConfiguration.txt")
_TILE = re.compile(r"([^;]+);([^;]*);\s*\(([^()]*)\)\s*")
_SETTING = re.compile(r"(dim|multiseries)\s*=.*", re.IGNORECASE)


def _lines(path: Path) -> list[tuple[int, str]]:
    """With their numbers, and without blank ones and comments."""
    try:
        limits.POSITIONS_BYTES.check(path.stat().st_size, path)
        with places.reading(path) as file:
            data = bytes(file.read())
    except OSError as error:
        raise InputError(f"the positions {path} cannot be read ({reason(error)}); check the path") from None
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # as Fiji writes it on Windows
    lines = enumerate((line.strip() for line in text.splitlines()), 1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def _numbers(path: Path, number: int, words: Sequence[str]) -> tuple[float, ...]:
    try:
        return tuple(map(read.number(-1e9, 1e9), words))
    except ValueError:
        raise InputError(f"line {number} of {path} has {' '.join(words)!r:.80}; give numbers such as 12.5") from None


def is_tile_configuration(path: Path) -> bool:
    if path.suffix.lower() != ".txt" or not path.is_file():
        return False
    return any(_TILE.fullmatch(line.partition(" #")[0]) or _SETTING.fullmatch(line) for _, line in _lines(path)[:2])


def read_tile_configuration(path: Path) -> dict[str, tuple[float, ...]]:
    """By each file's name, with its series in brackets if it has one. The file has x first, and the result x last."""
    found = {}
    for number, line in _lines(path):
        if _SETTING.fullmatch(line):
            continue
        if not (tile := _TILE.match(line)):
            raise InputError(f"line {number} of {path} is {line!r:.80}; write it as: tile.tif; ; (x, y)")
        name = tile[1].strip().replace("\\", "/") + (f"[{tile[2].strip()}]" if tile[2].strip() else "")
        if name in found:
            raise InputError(f"line {number} of {path} names {name} again; keep one of the two lines")
        found[name] = _numbers(path, number, tile[3].split(","))[::-1]
    if not found:
        raise InputError(f"{path} lists no image; add lines such as: tile.tif; ; (x, y)")
    return found


def read_table(path: Path, files: Sequence[str]) -> Rows:
    """A first line of words names the columns, which are put in the order z, y, x if it has those.

    If another column then names all the `files`, its rows are put in their order.
    """
    lines = [(number, line.partition("#")[0]) for number, line in _lines(path) if line.strip(',;\t" -=')]
    if not lines or not re.match(r"[\W_]*(?!nan|inf)[^\W\d]", lines[0][1], re.IGNORECASE):
        return tuple(_numbers(path, number, re.findall(r'[^,;"\s]+', line)) for number, line in lines)
    mark = next((own for own in "\t;," if own in lines[0][1]), " ")
    cells = csv.reader((line.strip(" ") for _, line in lines), delimiter=mark, skipinitialspace=True)
    try:
        header, *rows = ([cell.strip() for cell in row] for row in cells)
    except csv.Error as error:
        raise InputError(f"{path} is no table ({error}); give a line of numbers for each image") from None
    names, found = [name.strip("'").lower() for name in header], []
    columns = [names.index(axis) for axis in "zyx" if axis in names] or list(range(len(names)))
    for (number, _), row in zip(lines[1:], rows, strict=False):
        if len(row) != len(names):
            raise InputError(f"line {number} of {path} has {len(row)} values for {len(names)} columns; give one each")
        found.append(_numbers(path, number, [row[at].replace(",", ".") if mark == ";" else row[at] for at in columns]))
    for column in zip(*rows, strict=True):
        listed = {re.split(r"[/\\]", cell)[-1]: row for cell, row in zip(column, found, strict=True)}
        if len(listed) == len(found) and len(set(files)) == len(files) and listed.keys() >= set(files):
            return tuple(listed[name] for name in files)
    return tuple(found)
