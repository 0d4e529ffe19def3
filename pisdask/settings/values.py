"""Reading the values of options, as typed or as Python objects. A `ValueError` says what is needed instead."""

import math
import numbers
import os
import re
import sys
from collections.abc import Callable, Mapping, MutableMapping
from contextlib import suppress
from typing import Any

from pydantic import BeforeValidator

from pisdask import limits
from pisdask.array_kinds import Kind, kind_of, sealed
from pisdask.settings import separators

AUTO = "auto"
POSITIVE = sys.float_info.min
_MESH = "mesh:"
_WITHOUT_NDIM = (Kind.HDU, Kind.HDUS, Kind.NDDATA, Kind.UNCERTAINTY)
_NUMBER = re.compile(r"[-+]?([\d.]+(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)


def is_auto(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() == AUTO)


def is_map(background: Any) -> bool:
    """Whether a value of `--background` is an image, rather than a level, a mesh or `auto`."""
    return not (background is None or isinstance(background, float) or str(background).startswith(_MESH))


def number(least: float = -math.inf, most: float = math.inf, whole: bool = False) -> Callable[[Any], Any]:
    need = "a whole number" if whole else "a number"
    if least > -math.inf:
        need += " above 0" if 0 < least < 1e-20 else f" from {least:g} {f'to {most:g}' if most < math.inf else 'up'}"

    def check(value: Any) -> float | int:
        try:
            found = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            found = math.nan
        if not (math.isfinite(found) and least <= found <= most) or (whole and not found.is_integer()):
            raise ValueError(need + separators.hint(value))
        return int(found) if whole else found

    return check


def optional(check: Callable[[Any], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: None if is_auto(value) else check(value))


def items(value: Any, between: str = ",") -> list[Any]:
    if isinstance(value, str):
        return re.split(f"[{between}]", value)
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1 else [value]


def each(check: Callable[[Any], Any], between: str = ",") -> BeforeValidator:
    """One value, or one per channel or axis; `auto` becomes None."""

    def validate(value: Any) -> tuple[Any, ...]:
        try:
            found = tuple(None if is_auto(item) else check(item) for item in items(value, between))
        except ValueError as error:
            raise ValueError(f"{error}, or auto{separators.hint(value)}") from None
        if isinstance(value, str):
            separators.check_list(value, whole=any(isinstance(item, int) for item in found))
        return found or (None,)

    return BeforeValidator(validate)


def pixel(value: Any) -> tuple[int, ...]:
    need = "whole numbers for y,x or z,y,x, counted from 0"
    try:
        found = tuple(map(number(-1e9, 1e9, whole=True), items(value)))
    except ValueError:
        raise ValueError(need) from None
    if len(found) not in (2, 3):
        raise ValueError(need)
    return found


def by_axis(least: float, most: float) -> BeforeValidator:
    """For each channel, a number for each axis, or None for `auto`. Plain numbers in a list are those of the axes."""

    def validate(value: Any) -> tuple[tuple[float, ...] | None, ...]:
        given = items(value, "\n")
        given = [given] if given and all(isinstance(item, numbers.Real) for item in given) else given
        with suppress(ValueError):
            found = [None if is_auto(own) else tuple(map(number(least, most), items(own, "x×"))) for own in given]
            if all(own is None or 1 <= len(own) <= 3 for own in found):
                return tuple(found) or (None,)
        raise ValueError(f"one to three numbers from {least:g} to {most:g}, as in 1.1 or 1.4x1.1x1.1")

    return BeforeValidator(validate)


def source(value: Any) -> Any:
    is_image = kind_of(value := sealed(value)) in _WITHOUT_NDIM or getattr(value, "ndim", 0) >= 2
    if not (value is None or isinstance(value, str | os.PathLike) or is_image):
        raise ValueError("a file or an array of the image's shape")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def file_name(value: Any) -> str | None:
    if not (value is None or isinstance(value, str | os.PathLike)):
        raise ValueError("a file name")
    return None if value is None else str(os.fspath(value))


def history(value: Any) -> Any:
    if not (value is None or isinstance(value, str | os.PathLike | MutableMapping)):
        raise ValueError("a file name, or in Python a dictionary to fill")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def backgrounds(value: Any) -> tuple[Any, ...]:
    found: list[Any] = []
    for item in [value] if isinstance(value, str) else items(sealed(value)):
        if is_levels(item):
            words = items(item) if isinstance(item, str) else [item]
            found += [None if is_auto(word) else number()(word) for word in words]
            if isinstance(item, str):
                separators.check_list(item, whole=False)
        else:
            found.append(source(item))
    return tuple(found) or (None,)


def is_levels(background: Any) -> bool:
    """Whether a value of `--background`, as it was given, is meant as one or more numbers."""
    if not isinstance(background, str):
        return background is None or isinstance(background, numbers.Real)
    return all(is_auto(word) or _NUMBER.fullmatch(word.strip()) for word in items(background))


def one_of(*names: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if str(value).strip().lower() not in names:
            raise ValueError(f"one of {', '.join(names)}")
        return str(value).strip().lower()

    return check


def some_of(*names: str) -> Callable[[Any], tuple[str, ...]]:
    """In the order of `names`."""

    def check(value: Any) -> tuple[str, ...]:
        words = {str(item).strip().lower() for item in items(() if value is None else value)} - {"", "none"}
        if not (words := {word if word in names else word.removesuffix("s") for word in words}) <= set(names):
            raise ValueError(f"{' or '.join(names)}, or several with commas between them")
        return tuple(name for name in names if name in words)

    return check


def region(value: Any) -> str | None:
    parts = items(value) if value is not None else []
    if any(isinstance(part, slice) and part.step not in (None, 1) for part in parts):
        raise ValueError("ranges without a step")
    texts = [f"{p.start or ''}:{'' if p.stop is None else p.stop}" if isinstance(p, slice) else str(p) for p in parts]
    if any(len(digits) > limits.DIGITS.most for text in texts for digits in re.findall(r"\d+", text)):
        raise ValueError("ranges within the image")
    return ",".join(texts) or None


def pairs(value: Any) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        return tuple(f"{key}={item}" for key, given in value.items() for item in items(given, "\n"))
    return tuple(map(str, items(value, "\n")))
