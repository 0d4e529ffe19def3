"""The options that `combine` has besides those of `restore`."""

import os
import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from pisdask.array_kinds import sealed
from pisdask.settings import values as read
from pisdask.settings.schema import MAP_NAMES, OPTIONS, Option, Settings, checked, options_in, validated

_GROUP = "Combining"
ROW = re.compile(r"[-+\d.eE,;\s]+")
PER_INPUT = (*MAP_NAMES, "background")  # they may be given for each image
Rows = tuple[tuple[float, ...], ...]


def _rows(value: Any) -> Rows | str | None:
    """A row of numbers for each image, or the file that has them."""
    value = value.tolist() if hasattr(value, "tolist") else value
    given = [value] if isinstance(value, str | os.PathLike) else value
    if value is None or (isinstance(given, list | tuple) and len(given) == 1 and read.is_auto(given[0])):
        return None
    need = "a row of numbers for each image, such as 0,0 and then 12.5,-3, or a file of such rows"
    if not isinstance(given, list | tuple) or not given:
        raise ValueError(need)
    if len(given) == 1 and isinstance(given[0], str | os.PathLike) and not ROW.fullmatch(os.fspath(given[0])):
        return str(os.fspath(given[0]))
    try:
        rows = [row for own in given for row in (own.split(";") if isinstance(own, str) else [own])]
        return tuple(tuple(map(read.number(-1e9, 1e9), _flat(row))) for row in rows)
    except ValueError:
        raise ValueError(need) from None


def _flat(row: Any) -> list[Any]:
    row = row.tolist() if hasattr(row, "tolist") else row
    if isinstance(row, str):
        return row.replace(",", " ").split()
    return [item for own in row for item in _flat(own)] if isinstance(row, list | tuple) else [row]


def _angle(value: Any) -> float:
    if not abs(angle := float(read.number(-179, 179)(value))) >= 1:
        raise ValueError("degrees from 1 to 179, or from -1 to -179")
    return angle


class Combining(BaseModel):
    """None stands for `auto`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    offsets: Annotated[
        Any,
        BeforeValidator(_rows),
        Option(
            _GROUP,
            "[Z,]Y,X|FILE",
            "Where each image's first pixel lies, in pixels: once for each, or a table or TileConfiguration.txt. "
            "[default: by WCS or stage]",
            True,
        ),
    ] = None
    affines: Annotated[
        Any,
        BeforeValidator(_rows),
        Option(_GROUP, "MATRIX|FILE", "For each image, the matrix from its pixels to the scene's, row by row.", True),
    ] = None
    keep_positions: Annotated[bool, Option(_GROUP, None, "Take the positions as they are stated.")] = False
    keep_levels: Annotated[bool, Option(_GROUP, None, "All images have the same throughput and background.")] = False
    shading: Annotated[
        str | None,
        read.optional(read.one_of("none")),
        Option(_GROUP, "auto|none", "Find a tile scan's shading, unless --flat gives it. [default: auto]"),
    ] = None
    oversample: Annotated[
        tuple[int | None, ...],
        read.each(read.number(1, 8, whole=True), ",x"),
        Option(_GROUP, "N[,N,N]", "Make the grid so many times finer, and give the PSF at that sampling."),
    ] = (None,)
    grid: Annotated[
        str | None,
        BeforeValidator(read.file_name),
        Option(_GROUP, "FILE", "A FITS file or header whose WCS and size the output gets."),
    ] = None
    sheet_angle: Annotated[
        float | None,
        read.optional(_angle),
        Option(_GROUP, "DEGREES", "Deskew raw stacks: the angle between the light sheet and the stage's motion."),
    ] = None
    stage_step: Annotated[
        float | None,
        read.optional(read.number(read.POSITIVE, 1e6)),
        Option(_GROUP, "X", "Between planes, in µm, or in pixels if their size is unknown. [default: the z step]"),
    ] = None
    scan_axis: Annotated[
        str | None,
        read.optional(read.one_of("x", "y")),
        Option(_GROUP, "x|y", "The axis along which a raw stack's planes are displaced. [default: x]"),
    ] = None

    def given(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)


COMBINING = options_in(Combining)


def parted(options: Mapping[str, Any]) -> tuple[Settings, Combining, dict[str, list[Any]]]:
    """The options of `combine`, with the maps apart, as a list of each kind."""
    maps = {name: _several(value) for name, value in options.items() if name in PER_INPUT and value is not None}
    if "background" in maps and all(read.is_levels(own) or str(own).startswith("mesh:") for own in maps["background"]):
        del maps["background"]
    for name, sources in maps.items():
        each = [getattr(validated({name: source}), name) for source in sources]
        maps[name] = [own[0] for own in each] if name == "background" else each
    shared = {name: value for name, value in options.items() if name not in maps and name not in COMBINING}
    own = {name: value for name, value in options.items() if name in COMBINING}
    return checked(Settings, shared, OPTIONS | COMBINING), checked(Combining, own, COMBINING), maps


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value := sealed(value), list | tuple) and value else [value]
