"""Reading the options that may name a camera's frames: --flat, --dark, --gain, --offset and --read-noise."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import BeforeValidator

from pisdask.array_kinds import kind_of, sealed
from pisdask.settings import values as read

NONE = "none"  # in place of a file, it declines the one that would otherwise be used
_FILE = re.compile(r"[/\\*]|\.[a-z]{2}", re.IGNORECASE)
_COMMA = re.compile(r",(?![^\[]*\])")  # but not that of file.fits[SCI,2]


@dataclass(frozen=True, eq=False)
class Held:
    """An array among an option's values, which must be comparable as numbers and names are."""

    array: Any


def is_frames(value: Any) -> bool:
    return isinstance(value, str | Held)


def is_name(value: Any) -> bool:
    """Whether a value that could be a number is meant as a file."""
    return isinstance(value, str) and bool(_FILE.search(value))


def _source(value: Any) -> str | Held:
    if isinstance(value, Held | str | os.PathLike):
        return value if isinstance(value, Held) else os.fspath(value)
    if not _is_array(value):
        raise ValueError("a file or an array of one or more frames, or one of these for each channel")
    return Held(value)


def _is_array(value: Any) -> bool:
    return bool(getattr(value, "ndim", 2 if kind_of(sealed(value)) else 0) >= 2)


def frames(value: Any) -> tuple[str | Held | None, ...]:
    """None for a channel that has none."""
    given = list(value) if type(value) in (list, tuple) else [value]
    absent = [own is None or own is False or (isinstance(own, str) and own.strip().lower() == NONE) for own in given]
    return tuple(None if none else _source(own) for own, none in zip(given, absent, strict=True)) or (None,)


def numbers_or_maps(check: Callable[[Any], Any]) -> BeforeValidator:
    """One value, or one per channel; `auto` becomes None."""
    numbers: Any = read.each(check).func

    def is_map(value: Any) -> bool:
        return isinstance(value, Held | os.PathLike) or is_name(value) or _is_array(value)

    def validate(value: Any) -> tuple[Any, ...]:
        given = list(value) if type(value) in (list, tuple) else [value]
        if is_name(value) and not os.path.exists(value):  # noqa: PTH110 (never raises)
            given = _COMMA.split(value)
        if not any(map(is_map, given)):
            return tuple(numbers(value))
        return tuple(_source(own) if is_map(own) else numbers([own])[0] for own in given)

    return BeforeValidator(validate)
