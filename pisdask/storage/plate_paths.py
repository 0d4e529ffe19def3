"""The names within a plate. Each of its fields is a store of its own, at ROW/COLUMN/FIELD."""

import re
from pathlib import Path

PART = "[A-Za-z0-9]+"  # all that OME-Zarr allows in the name of a row, a column or a field
FIELD = f"{PART}/{PART}/{PART}"


def plate_of(path: Path) -> Path | None:
    """The plate in which `path` would be a field."""
    inside = len(path.parents) > 3 and re.fullmatch(FIELD, "/".join(path.parts[-3:]))
    return path.parents[2] if inside and path.parents[2].name.lower().endswith(".zarr") else None


def field_name(path: Path) -> str:
    """`B_2_0` for `plate.zarr/B/2/0`."""
    return "_".join(path.parts[-3:])


def is_store(path: Path) -> bool:
    """Whether the output of that name is Zarr."""
    return path.name.lower().endswith(".zarr") or plate_of(path) is not None
