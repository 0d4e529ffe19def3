"""The files that a name or a pattern stands for, and the `{name}` by which other files follow them."""

import re
from pathlib import Path
from typing import Any

from pisdask.errors import InputError
from pisdask.formats import patterns
from pisdask.formats.file_names import joined, split_brackets, split_name
from pisdask.storage.places import as_named
from pisdask.storage.work_folder import WORK_SUFFIX

NAME = "{name}"
_ENDINGS = re.compile(
    r"(\.(ome|zarr|zip|fits?|fts|fz|gz|bz2|tiff?|btf|npy|companion|czi|nd2|lif|lof|dv|r3d|ims))+$", re.IGNORECASE
)
_MAGIC = re.compile(r"[*?[]")


def stem_of(file: Path) -> str:
    return _ENDINGS.sub("", file.name)


def filled(value: Any, name: str) -> Any:
    if isinstance(value, list | tuple):
        return [filled(item, name) for item in value]
    return value.replace(NAME, name) if isinstance(value, str) else value


def images_named(pattern: str, what: str = "the input") -> list[tuple[Path, str | None]]:
    """Closing brackets belong to the pattern if some file matches it so. Otherwise they name an image in each file."""
    try:
        return [(file, None) for file in _matches(pattern, what)]
    except InputError:
        files, part = split_brackets(pattern)
        if part is None:
            raise
        return [(file, split_name(joined(file, part))[1]) for file in _matches(files, what)]


def _matches(pattern: str, what: str) -> list[Path]:
    path = as_named(pattern)
    if not _MAGIC.search(pattern) or path.exists():
        return [path]
    folder, rest = patterns.split(path)
    if not (found := [name for name in patterns.names_in(folder, rest) if WORK_SUFFIX not in name]):
        raise InputError(f"no file matches {what} {pattern}; a pipeline file's paths are relative to that file")
    return [as_named(folder / name) for name in found]
