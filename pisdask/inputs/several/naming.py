"""Which images are meant, and which PSF and maps belong to each."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pisdask import limits
from pisdask.array_kinds import Hdus, Kind, kind_of, sealed
from pisdask.errors import InputError
from pisdask.formats import patterns
from pisdask.formats.file_names import file_of, joined, split_brackets
from pisdask.formats.folder.names import natural
from pisdask.formats.listed_images import NAME, filled, images_named, stem_of
from pisdask.formats.opening import as_image, images_in
from pisdask.inputs.several.geometry.offsets_file import is_tile_configuration, read_tile_configuration
from pisdask.psf.readers.base import is_file
from pisdask.psf.readers.per_channel import sources_of
from pisdask.settings.schema import NONE, Settings, flag
from pisdask.storage.places import as_named


@dataclass(frozen=True, eq=False)
class Named:
    """`source` is a full name or an array. `label` is short, for messages, and `stem` is what `{name}` stands for."""

    source: Any
    label: str
    stem: str = ""


def named_inputs(inputs: Any, settings: Settings, written: Sequence[Path] = ()) -> list[Named]:
    """A pattern passes over what the run has `written` before."""
    several = not isinstance(inputs := sealed(inputs), str | os.PathLike) and hasattr(inputs, "__len__")
    if (several and getattr(inputs, "ndim", 3) < 3) or not len(given := list(inputs) if several else [inputs]):
        raise InputError("combine needs a list of images; give files, a pattern, or arrays")
    found: list[Named] = []
    for source in given:
        if not isinstance(source, str | os.PathLike):
            found.append(Named(source, f"image {len(found)}"))
            continue
        files: list[tuple[Path, str | None]] = [(as_named(own), None) for own in _listed_in(source)]
        files = files or sorted(images_named(os.fspath(source)), key=lambda own: natural(own[0]))
        limits.IMAGES.check(len(found) + len(files), "the input")
        files = [own for own in files if own[0] not in written or own[0] == as_named(source)]
        alone = len(given) == len(files) == 1
        for file, part in files:
            chosen = part or settings.series is not None or not (alone or len(files) <= limits.SEARCHED_FILES)
            inside: Sequence[str | None] = () if chosen else images_in(file, whole_set=alone)
            for series in inside or [part]:
                stem = stem_of(file) + (f"_{series.replace('/', '_')}" if series and not part else "")
                found.append(Named(joined(file, series), joined(file.name, series), stem))
    limits.IMAGES.check(len(found), "the input")
    if not found:
        raise InputError("every input is also an output; choose another output")
    names = Counter(own.source for own in found if isinstance(own.source, str))
    if twice := [name for name, count in names.items() if count > 1]:
        raise InputError(f"{twice[0]} is among the inputs twice, which would halve its noise on paper; name it once")
    shared = len({own.label for own in found}) < len(found)
    return [Named(own.source, own.source, own.stem) if shared and own.stem else own for own in found]


def _listed_in(source: Any) -> list[Path]:
    path = as_named(source)
    return [path.parent / name for name in read_tile_configuration(path)] if is_tile_configuration(path) else []


def for_each(name: str, given: Sequence[Any], inputs: Sequence[Named]) -> list[Any]:
    """An option's value for each input, from one for all, one for each, or a pattern."""
    given = [own for value in given for own in _matches(name, value, inputs)] if len(given) == 1 else given
    if len(given) not in (1, len(inputs)):
        raise InputError(
            f"{flag(name)} has {len(given)} values for {len(inputs)} images; give one, one for each in their order, "
            f"or a name with {NAME} in it"
        )
    return [filled(given[number % len(given)], own.stem) for number, own in enumerate(inputs)]


def _matches(name: str, value: Any, inputs: Sequence[Named]) -> list[Any]:
    """The files of a pattern go with the inputs as both sort by name."""
    if not is_file(value) or value == NONE or NAME in value:
        return [value]
    if not (patterns.is_pattern(as_named(split_brackets(value)[0])) and not file_of(value).exists()):
        return [value]
    found = [joined(*own) for own in images_named(value, flag(name))]
    if len(found) != len(inputs):
        return found
    order = sorted(range(len(inputs)), key=lambda number: inputs[number].stem)
    return [file for _, file in sorted(zip(order, found, strict=True))]


def psfs_for_each(psfs: Any, inputs: Sequence[Named], axes: int, channels: int) -> list[list[Any]]:
    """For each input, one PSF or one for each channel. The first has so many `axes` and `channels`."""
    psfs, count = sealed(psfs), len(inputs)
    if getattr(psfs, "ndim", 0) == axes + 1 and len(psfs) == count:
        psfs = list(psfs)
    if isinstance(psfs, list | tuple) and len(psfs) == count and all(map(_is_for_channels, psfs)):
        return [sources_of(filled(own, named.stem)) for own, named in zip(psfs, inputs, strict=True)]
    given = sources_of(psfs)
    one_file = len({split_brackets(own.source)[0] if own.stem else own for own in inputs}) == 1
    if 1 < len(given) == channels == count and not one_file:
        raise InputError(
            f"the {count} PSFs could be for the {count} images or for their {count} channels; give one for each "
            f"channel of each image, {count**2} in all, those of the first image first"
        )
    if channels > 1 and len(given) == channels:
        return [list(own) for own in zip(*(for_each("psf", [own], inputs) for own in given), strict=True)]
    if channels > 1 and len(given) == channels * count:
        return [filled(given[n * channels : (n + 1) * channels], own.stem) for n, own in enumerate(inputs)]
    return [[own] for own in for_each("psf", given, inputs)]


def detached(psfs: list[list[Any]]) -> list[list[Any]]:
    """With the objects among them read, since a worker cannot be sent one that holds an open file."""
    distinct = {id(psf): psf for own in psfs for psf in own if kind_of(psf)}
    read = {key: _detached(psf) for key, psf in distinct.items()}
    return [[read.get(id(psf), psf) for psf in own] for own in psfs]


def _detached(psf: Any) -> Any:
    try:
        return as_image(psf, "the PSF")
    except InputError:  # it may be a table, and is refused later if not
        if kind_of(psf) not in (Kind.HDU, Kind.HDUS):
            raise
        hdus = psf.hdus if kind_of(psf) is Kind.HDUS else [psf]
        if not (tables := [hdu.copy() for hdu in hdus if not hdu.is_image]):
            raise
        return Hdus(tables)


def _is_for_channels(psf: Any) -> bool:
    return isinstance(psf, list | tuple) and bool(psf) and not isinstance(psf[0], list | tuple | int | float)
