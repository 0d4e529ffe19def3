"""Every option of a restoration, defined once for the command line and the API."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from pisdask.errors import InputError

T = TypeVar("T")
METHOD_NAMES = ("pis", "rl")
AUTO = "auto"


@dataclass(frozen=True)
class Option:
    """How a setting appears on the command line. A flag has no `metavar`."""

    group: str
    metavar: str | None
    help: str
    repeatable: bool = False


def _is_auto(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() == AUTO)


def _number(least: float = -math.inf, most: float = math.inf, whole: bool = False) -> Callable[[Any], Any]:
    need = "a whole number" if whole else "a number"
    if least > -math.inf:
        need += " above 0" if 0 < least < 1e-20 else f" from {least:g} {f'to {most:g}' if most < math.inf else 'up'}"

    def check(value: Any) -> float | int:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not (math.isfinite(number) and least <= number <= most) or (whole and not number.is_integer()):
            raise ValueError(need)
        return int(number) if whole else number

    return check


def _optional(check: Callable[[Any], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: None if _is_auto(value) else check(value))


def _items(value: Any, separators: str = ",") -> list[Any]:
    if isinstance(value, str):
        return re.split(f"[{separators}]", value)
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1 else [value]


def _each(check: Callable[[Any], Any], separators: str = ",") -> BeforeValidator:
    """One value, or one per channel or axis; `auto` becomes None."""

    def validate(value: Any) -> tuple[Any, ...]:
        try:
            return tuple(None if _is_auto(item) else check(item) for item in _items(value, separators)) or (None,)
        except ValueError as error:
            raise ValueError(f"{error}, or auto") from None

    return BeforeValidator(validate)


def _source(value: Any) -> Any:
    if not (value is None or isinstance(value, str | os.PathLike) or getattr(value, "ndim", 0) >= 2):
        raise ValueError("a file or an array of the image's shape")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _backgrounds(value: Any) -> tuple[Any, ...]:
    found: list[Any] = []
    for item in [value] if isinstance(value, str) else _items(value):
        words = _items(item) if isinstance(item, str) else [item]
        if all(_is_auto(word) or isinstance(word, numbers.Real) or _reads_as_number(word) for word in words):
            found += [None if _is_auto(word) else _number()(word) for word in words]
        else:
            found.append(_source(item))
    return tuple(found) or (None,)


def _reads_as_number(word: Any) -> bool:
    return isinstance(word, str) and bool(re.fullmatch(r"\s*[-+]?([\d.]+(e[-+]?\d+)?|nan|inf)\s*", word, re.IGNORECASE))


def _one_of(*names: str) -> BeforeValidator:
    def check(value: Any) -> str:
        if str(value).strip().lower() not in names:
            raise ValueError(f"one of {', '.join(names)}")
        return str(value).strip().lower()

    return BeforeValidator(check)


def _region(value: Any) -> str | None:
    parts = _items(value) if value is not None else []
    if any(isinstance(part, slice) and part.step not in (None, 1) for part in parts):
        raise ValueError("ranges without a step")
    texts = [f"{p.start or ''}:{'' if p.stop is None else p.stop}" if isinstance(p, slice) else str(p) for p in parts]
    return ",".join(texts) or None


_POSITIVE = 1e-300
Numbers = tuple[float | None, ...]
Counts = tuple[int | None, ...]
Text = Annotated[
    str | None, BeforeValidator(lambda value: None if value is None else ",".join(map(str, _items(value))))
]
Source = Annotated[Any, BeforeValidator(_source)]


class Settings(BaseModel):
    """None stands for `auto`. A tuple holds one value for all channels or axes, or one for each."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    psf_oversampling: Annotated[
        Numbers,
        _each(_number(0.05, 100)),
        Option("PSF", "N[,N,N]", "PSF pixels per image pixel. [default: from both files' pixel sizes]"),
    ] = (None,)
    psf_recenter: Annotated[bool, Option("PSF", None, "Move the PSF's peak to its centre.")] = False

    method: Annotated[
        str, _one_of(*METHOD_NAMES), Option("Solver", "|".join(METHOD_NAMES), "The algorithm. [default: pis]")
    ] = "pis"
    iterations: Annotated[
        Counts, _each(_number(1, 1e5, whole=True)), Option("Solver", "N", "Steps on each tile. [default: auto]")
    ] = (None,)
    sparsity: Annotated[
        Numbers,
        _each(_number(0, 100)),
        Option("Solver", "X", "Strength of the shrinkage; 0.02 is usual. [default: auto]"),
    ] = (None,)
    smoothness: Annotated[
        Numbers,
        _each(_number(0, 50)),
        Option("Solver", "X", "Variance in px² of the finest detail; 0 keeps edges crisp. [default: auto]"),
    ] = (None,)
    background: Annotated[
        tuple[Any, ...],
        BeforeValidator(_backgrounds),
        Option("Solver", "X|FILE", "Level of blank sky in input units, or an image of it. [default: auto]", True),
    ] = (None,)

    gain: Annotated[
        Numbers, _each(_number(_POSITIVE)), Option("Camera", "X", "Photons per input unit. [default: auto]")
    ] = (None,)
    offset: Annotated[Numbers, _each(_number()), Option("Camera", "X", "Input value for no light. [default: auto]")] = (
        None,
    )
    read_noise: Annotated[
        Numbers, _each(_number(0)), Option("Camera", "X", "Standard deviation in photons. [default: auto]")
    ] = (None,)
    exposure: Annotated[
        Source, Option("Camera", "FILE", "Exposure map or flat field; the result is divided by it.")
    ] = None

    mask: Annotated[Source, Option("Bad pixels", "FILE", "An image that is non-zero at bad pixels.")] = None
    nodata: Annotated[
        float | None,
        _optional(lambda value: None if str(value).lower() == "nan" else _number()(value)),
        Option("Bad pixels", "VALUE", "The value that marks missing data."),
    ] = None
    saturation: Annotated[
        float | None, _optional(_number()), Option("Bad pixels", "VALUE", "Pixels from this value up are saturated.")
    ] = None

    axes: Annotated[Text, Option("Selection", "LETTERS", "The input's axes from t, c, z, y, x, such as czyx.")] = None
    hdu: Annotated[Text, Option("Selection", "N|NAME", "Which image of a FITS file: 1, SCI or SCI,2.")] = None
    series: Annotated[Text, Option("Selection", "N|NAME", "Which image of a TIFF file or Zarr group.")] = None
    region: Annotated[
        str | None,
        BeforeValidator(_region),
        Option("Selection", "A:B,C:D", "Restore only rows A:B and columns C:D, or name axes: z=0:20,x=500:900."),
    ] = None

    tile: Annotated[
        Counts,
        _each(_number(1, 1e9, whole=True), ",x"),
        Option("Tiling", "N[,N,N]", "A tile's size without its halo. [default: auto]"),
    ] = (None,)
    halo: Annotated[
        Counts,
        _each(_number(0, 1e5, whole=True), ",x"),
        Option("Tiling", "N[,N,N]", "The overlap on each side. [default: auto]"),
    ] = (None,)

    workers: Annotated[
        int | None,
        _optional(_number(1, 1024, whole=True)),
        Option("Cluster", "N", "Local workers. [default: one a core]"),
    ] = None
    threads: Annotated[
        int | None, _optional(_number(1, 1024, whole=True)), Option("Cluster", "N", "Threads of each. [default: 1]")
    ] = None
    memory_limit: Annotated[
        Text, Option("Cluster", "SIZE", "Memory of each, such as 4GB. [default: an equal share]")
    ] = None
    scheduler: Annotated[Text, Option("Cluster", "ADDRESS", "Use the running Dask scheduler at this address.")] = None
    scheduler_file: Annotated[Text, Option("Cluster", "FILE", "Use the running scheduler that this file names.")] = None
    dashboard_address: Annotated[
        Text, Option("Cluster", "[HOST:]PORT", "Where the local dashboard listens. [default: 127.0.0.1:8787]")
    ] = None

    ome_version: Annotated[
        str, _one_of("0.4", "0.5"), Option("Run", "0.4|0.5", "The version of an OME-Zarr output. [default: 0.5]")
    ] = "0.5"
    dry_run: Annotated[bool, Option("Run", None, "Print the plan and write nothing.")] = False
    overwrite: Annotated[bool, Option("Run", None, "Replace an output that pisdask wrote before.")] = False


OPTIONS: dict[str, Option] = {
    name: next(item for item in field.metadata if isinstance(item, Option))
    for name, field in Settings.model_fields.items()
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def validated(options: Mapping[str, Any]) -> Settings:
    for name in options:
        if name not in OPTIONS:
            near = difflib.get_close_matches(name, OPTIONS, 1)
            advice = f"did you mean {near[0]}?" if near else f"the options are {', '.join(OPTIONS)}"
            raise InputError(f"there is no option {name!r}; {advice}")
    try:
        return Settings(**options)
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        need = problem["ctx"]["error"] if "ctx" in problem else "true or false"
        raise InputError(f"{flag(name)} is {' '.join(repr(options[name]).split())[:80]}; give {need}") from None


def spread(values: tuple[T, ...], count: int, name: str, each: str) -> tuple[T, ...]:
    """One value for each of `count` channels or axes."""
    if len(values) not in (1, count):
        raise InputError(f"{flag(name)} has {len(values)} values; give one, or one per {each} ({count} here)")
    return values * (count // len(values))
