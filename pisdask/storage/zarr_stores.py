"""What a Zarr store holds, judged by its keys alone: pisdask's own entries, a stranger's, and missing chunks."""

import json
import math
import os
import re
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from pisdask import regions
from pisdask.regions import Shape
from pisdask.storage import flushing, places, plate_paths

MARKER = "pisdask.txt"  # in a work folder, and in a remote store while its keys are being exchanged
ROOTS = ("zarr.json", ".zarray", ".zgroup")  # without these, no reader opens a store
PARTIAL = r"((c|\d+)/)*(\d+|zarr|\.z[a-z]+)\.[0-9a-f]{32}\.partial"  # Zarr's name for a file that it has not finished
_METADATA = re.compile(r"(\d+/)?(zarr\.json|\.zarray|\.zgroup|\.zattrs|\.zmetadata)")
_OTHER = re.compile(rf"(\d+/)?(c|\d+)(/\d+)+|{PARTIAL}|{re.escape(MARKER)}")
_LITTER = re.compile(r"(.*/)?(\.DS_Store|Thumbs\.db|desktop\.ini|\._[^/]*)")  # what file browsers leave
_USUAL = re.compile("|".join(own.pattern for own in (_OTHER, _METADATA, _LITTER)))
_GROUP = re.compile(f"{plate_paths.PART}(/{plate_paths.PART})*")


def keys(folder: Path) -> Iterator[str]:
    """Every file below `folder`, by its relative name. Links are listed, not followed."""
    if places.is_remote(folder):
        yield from objects(folder)
        return
    for parent, folders, files in os.walk(folder):
        below = "".join(f"{part}/" for part in Path(parent).relative_to(folder).parts)
        yield from (below + name for name in (*files, *(f for f in folders if Path(parent, f).is_symlink())))


def objects(folder: Path) -> dict[str, dict[str, Any]]:
    """Those of a remote folder, with their facts. A key that ends in a slash only stands for a folder."""
    system, name = places.file_system(folder)
    inside = f"{name.rstrip('/')}/"
    found = system.find(name, detail=True).items()
    return {key[len(inside) :]: facts for key, facts in found if key.startswith(inside) and key[-1] != "/"}


def unusual_keys(store: Path, fields: Collection[str] | None) -> Iterator[str]:
    """Those that are no part of a store as pisdask writes it, such as a viewer's labels.

    `fields` are the paths of a plate's images, or None if it may be any plate.
    """
    groups = {"/".join(field.split("/")[:depth]) for field in fields or () for depth in range(4)}

    def is_usual(key: str) -> bool:
        """Rows and wells hold only their metadata, and a field what an image does."""
        if not fields and _USUAL.fullmatch(key):
            return True
        *parts, name = key.split("/", 3)
        owner = "/".join(parts)
        return bool((owner in groups or (fields is None and _GROUP.fullmatch(owner))) and _USUAL.fullmatch(name))

    return (key for key in keys(store) if not is_usual(key))


def in_writing_order(names: list[str]) -> list[list[str]]:
    """Groups of keys, so ordered that nothing opens before all of it is there. Deleting goes the other way."""

    def rank(key: str) -> int:
        return 3 if key in ROOTS else 2 if key.rpartition("/")[2] in ROOTS else int(bool(_METADATA.fullmatch(key)))

    ranks = [rank(key) for key in names]
    return [[key for key, own in zip(names, ranks, strict=True) if own == wanted] for wanted in range(4)]


def has_root(store: Path) -> bool:
    return any((store / name).is_file() for name in ROOTS)


def flush_root(store: Path) -> None:
    """After its attributes have changed."""
    for name in ("zarr.json", ".zattrs", ""):
        if (store / name).exists():
            flushing.flush(store / name)


def attributes(store: Path) -> dict[str, Any]:
    """Of the root. Empty where there are none to be read."""
    try:
        if (store / "zarr.json").is_file():
            return dict(json.loads((store / "zarr.json").read_bytes())["attributes"])
        return dict(json.loads((store / ".zattrs").read_bytes()))
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def opened(array: Path) -> Any:
    """The array there for reading, or None."""
    try:
        return zarr.open_array(places.zarr_store(array, read_only=True), mode="r")
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None


def finest(store: Path) -> Path:
    """The full-size array of one of our stores, which is either that array or a pyramid."""
    return store if opened(store) is not None else store / "0"


def shard_box_of(store: Path) -> Shape:
    """How many chunks of its full-size array lie in one file, along each axis."""
    array = opened(finest(store))
    return regions.counts(array.shards or array.chunks, array.chunks)


def is_our_layout(array: Any, run: dict[str, Any] | None) -> bool:
    """A copy that another program made, attributes and all, has that program's codecs or chunks."""
    if run and math.prod(regions.counts(array.shape, array.chunks)) != run["tiles_total"]:
        return False
    codecs = [getattr(codec, "codec_id", type(codec).__name__) for codec in array.compressors]
    return codecs in (["BloscCodec", "Crc32cCodec"], ["gzip"])


def has_bytes(file: Path) -> bool:
    """A crash or a full disk leaves empty files."""
    try:
        return file.stat().st_size > 0
    except (FileNotFoundError, NotADirectoryError):
        return False


class StoredChunks:
    """Which files of a Zarr array exist, each a chunk or a shard. `nchunks_initialized` takes quadratic time.

    `unit` is the shape of one, and `counts` their number along each axis.
    """

    def __init__(self, array: Path) -> None:
        found = zarr.open_array(places.zarr_store(array, read_only=True), mode="r")
        self._array, self._key = array, found.metadata.encode_chunk_key
        self.unit: Shape = found.shards or found.chunks
        self.counts = regions.counts(found.shape, self.unit)
        self._box, self._chunks = (regions.counts(whole, found.chunks) for whole in (self.unit, found.shape))

    @cached_property
    def _listed(self) -> set[str]:
        """One listing, since asking an object store about each of a million keys would take hours."""
        return {key for key, facts in objects(self._array).items() if facts["size"]}

    def __call__(self, index: Shape) -> bool:
        key = self._key(index)
        return key in self._listed if places.is_remote(self._array) else has_bytes(self._array / key)

    def __iter__(self) -> Iterator[Shape]:
        return filter(self, np.ndindex(self.counts))

    def count(self) -> int:
        """Of the chunks in them."""
        return sum(math.prod(regions.extent(regions.cell(index, self._box, self._chunks))) for index in self)
