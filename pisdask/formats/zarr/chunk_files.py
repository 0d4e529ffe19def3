"""Whether an array's chunks lie where its metadata say. An absent chunk reads as blank, so nothing else would tell."""

import json
import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.errors import InputError, warn
from pisdask.formats.zarr.access import is_document, is_zip, metadata_file
from pisdask.regions import Shape
from pisdask.storage import places, zarr_stores

_LOOKED_AT = (1024, 16)  # chunks of a local store, and of a remote one


def are_nested(root: Path, array: Any) -> bool:
    """Whether they lie in folders that the metadata do not mention, as Zarr 2 allowed before `dimension_separator`.

    It refuses an array that has files, none of which is one of its chunks, and warns of one that has none.
    """
    folder, counts = root / array.path, regions.counts(array.shape, array.shards or array.chunks)
    key_of = array.metadata.encode_chunk_key
    sample = [] if is_zip(root) else [key_of(index) for index in _spread(counts, _LOOKED_AT[places.is_remote(root)])]
    if _any_there(folder, sample):
        return False
    layout = metadata_file(root, f"{array.path}/.zarray") if array.metadata.zarr_format == 2 else None
    may_nest = layout is not None and not json.loads(layout).get("dimension_separator")
    if may_nest and _any_there(folder, [key.replace(".", "/") for key in sample]):
        return True
    stranger, nested = None, False
    for key in _keys(root, array.path):
        index = tuple(map(int, re.findall("[0-9]+", key)))
        if len(index) == len(counts) and all(map(int.__lt__, index, counts)):
            if key == key_of(index):
                return False
            nested |= may_nest and key == key_of(index).replace(".", "/")
        stranger = stranger or key
    if stranger and not nested:
        raise InputError(
            f"{folder} has files such as {stranger:.80}, but no chunk named like {key_of((0,) * len(counts))}, as its "
            "metadata say; mend their separator, encoding or shape, or copy the store again"
        )
    if not nested:
        warn(f"no chunk of {folder} was found, so it reads as blank; if it should hold an image, copy all of it again")
    return nested


def _spread(counts: Shape, most: int) -> Iterator[Shape]:
    total = math.prod(counts)
    for number in range(total - 1, -1, -math.ceil(total / most)):
        yield tuple(map(int, np.unravel_index(number, counts)))


def _any_there(folder: Path, keys: list[str]) -> bool:
    """A crash or a full disk leaves empty files, and this tells of a local one before it is needed."""
    if places.is_remote(folder):
        return any((folder / key).exists() for key in keys)
    sizes = {}
    for key in keys:
        with suppress(FileNotFoundError, NotADirectoryError):
            sizes[key] = (folder / key).stat().st_size
    if empty := [key for key, size in sizes.items() if not size]:
        warn(f"{folder / empty[0]} is empty, so its part of the image cannot be read; fetch the store again")
    return bool(sizes)


def _keys(root: Path, inner: str) -> Iterator[str]:
    """Of the files below an array that could hold pixels, as their names have a number. A web server may list none."""
    if is_zip(root):
        with zipfile.ZipFile(root) as archive:
            start = f"{inner}/".lstrip("/")
            keys = iter([name.removeprefix(start) for name in archive.namelist() if name.startswith(start)])
    else:
        keys = zarr_stores.keys(root / inner)
    with suppress(OSError, NotImplementedError):
        yield from (key for key in keys if re.search("[0-9]", key) and key[-1] != "/" and not is_document(key))
