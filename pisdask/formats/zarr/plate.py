"""The rows, columns, wells and fields of an OME-Zarr plate, by the NGFF specification."""

import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr

from pisdask.errors import InputError, warn
from pisdask.formats.zarr import access, ngff
from pisdask.formats.zarr.read import inner_path
from pisdask.storage import places, plate_paths, zarr_stores


@dataclass(frozen=True)
class Field:
    """One image. `series` is its path in the input, and `path` that in a plate which pisdask writes."""

    series: str
    path: str
    acquisition: int | None


@dataclass(frozen=True)
class Plate:
    """`about` has the plate's name and its acquisitions, as OME-Zarr spells them."""

    rows: tuple[str, ...]
    columns: tuple[str, ...]
    fields: tuple[Field, ...]
    about: dict[str, Any]

    @property
    def wells(self) -> dict[str, list[Field]]:
        wells: dict[str, list[Field]] = {}
        for field in self.fields:
            wells.setdefault(field.path.rpartition("/")[0], []).append(field)
        return wells

    def attributes(self, version: str) -> dict[str, Any]:
        """Of the root, which is no plate to any reader until it has them."""
        wells = [
            {"path": f"{row}/{column}", "rowIndex": self.rows.index(row), "columnIndex": self.columns.index(column)}
            for row, column in (well.split("/") for well in self.wells)
        ]
        lines = {"rows": [{"name": row} for row in self.rows], "columns": [{"name": own} for own in self.columns]}
        count = max(map(len, self.wells.values()))
        return _versioned("plate", self.about | lines | {"wells": wells, "field_count": count}, version)

    def write_wells(self, root: Path, version: str) -> None:
        """The groups of the rows and the wells, where they are missing."""
        groups: dict[str, dict[str, Any]] = {well.partition("/")[0]: {} for well in self.wells}
        for well, fields in self.wells.items():
            images = [_known(path=own.path.rpartition("/")[2], acquisition=own.acquisition) for own in fields]
            groups[well] = _versioned("well", {"images": images}, version)
        for name, attributes in groups.items():
            if not zarr_stores.has_root(root / name) or (attributes and not zarr_stores.attributes(root / name)):
                write_group(root / name, attributes, version)


def write_group(path: Path, attributes: dict[str, Any], version: str) -> None:
    """What is below it stays."""
    store = places.zarr_store(path)
    zarr.open_group(store, mode="a", zarr_format=2 if version == "0.4" else 3).attrs.update(attributes)


def _known(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _versioned(kind: str, content: dict[str, Any], version: str) -> dict[str, Any]:
    attributes = {kind: content | {"version": version}}
    return attributes if version == "0.4" else {"ome": {"version": version} | attributes}


def read_plate(path: Path) -> Plate | None:
    """None unless `path` is a plate that has a field. Wells and fields that are listed but absent are left out."""
    try:
        if not (zarr_stores.has_root(path) or (access.is_zip(path) and zipfile.is_zipfile(path))):
            return None
        with access.opened(path) as store:
            root = access.node(store, inner_path(path, "") if access.is_zip(path) else "")
            if not isinstance(root, zarr.Group):
                return None
            ngff.check_version(attributes := root.attrs.asdict(), path)
            listed = dict(access.fields(root))
    except Exception:  # whatever is wrong shows when it is opened as an image
        return None
    found = {series: entry for series, entry in listed.items() if entry is not None}
    if not found:
        return None
    if absent := [series for series in listed if series not in found]:
        warn(f"{path} lacks {len(absent)} of the wells or fields that it lists, such as {absent[0]:.80}")
    return _valid(path, ngff.own(attributes)["plate"], found)


def _valid(source: Path, plate: dict[str, Any], entries: dict[str, dict[str, Any]]) -> Plate:
    """As the specification wants it, which many writers do not quite follow."""
    if odd := [series for series in entries if series.count("/") != 2]:
        raise InputError(f"{source} has a field at {odd[0]:.80}, and not at ROW/COLUMN/FIELD; restore it with --series")
    parts = [series.split("/") for series in entries]
    stated = ([str(line.get("name")) for line in ngff.objects(plate.get(kind))] for kind in ("rows", "columns"))
    rows, columns, images = (_plain([*own, *(part[n] for part in parts)]) for n, own in enumerate([*stated, []]))
    fields = tuple(
        Field(series, f"{rows[row]}/{columns[column]}/{images[image]}", _count(entry.get("acquisition"), 0))
        for (series, entry), (row, column, image) in zip(entries.items(), parts, strict=True)
    )
    if renamed := next((field for field in fields if field.series != field.path), None):
        warn(f"OME-Zarr allows only letters and digits in a plate's names, so {renamed.series} becomes {renamed.path}")
    acquisitions = {own["id"]: own for own in map(_acquisition, ngff.objects(plate.get("acquisitions"))) if "id" in own}
    for number in (field.acquisition for field in fields if field.acquisition is not None):
        acquisitions.setdefault(number, {"id": number})
    about = _known(name=_text(plate.get("name")), acquisitions=list(acquisitions.values()) or None)
    return Plate(tuple(rows.values()), tuple(columns.values()), fields, about)


def _plain(names: Iterable[str]) -> dict[str, str]:
    """For each, a name of its own in letters and digits."""
    found = {name: "".join(re.findall(plate_paths.PART, name)) for name in names}
    taken = {name for name, plain in found.items() if name == plain} | {""}
    for name, plain in found.items():
        if name != plain or not name:
            found[name] = next(own for n in range(len(taken) + 1) if (own := plain + "x" * n) not in taken)
            taken.add(found[name])
    return found


def _acquisition(entry: dict[str, Any]) -> dict[str, Any]:
    least = {"id": 0, "maximumfieldcount": 1, "starttime": 0, "endtime": 0}
    numbers = {name: _count(entry.get(name), limit) for name, limit in least.items()}
    return _known(**numbers, **{name: _text(entry.get(name)) for name in ("name", "description")})


def _count(value: Any, least: int) -> int | None:
    return int(str(value)) if re.fullmatch("[0-9]{1,18}", str(value)) and int(str(value)) >= least else None


def _text(value: Any) -> str | None:
    return value.encode(errors="replace").decode() if isinstance(value, str) else None
