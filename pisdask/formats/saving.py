"""Choosing an output's format by its name, guarding what is there, and writing it whole or not at all."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from pisdask.errors import InputError
from pisdask.formats import ngff, stamp
from pisdask.formats.image import Image
from pisdask.formats.opening import container, open_image
from pisdask.formats.zarr_write import write_ome_zarr, write_zarr

# Longer endings first. Each names the module and function that write it, imported only when needed.
_FILE_WRITERS: dict[tuple[str, ...], tuple[str, str]] = {
    (".ome.tif", ".ome.tiff"): ("tiff_write", "write_ome_tiff"),
    (".tif", ".tiff"): ("tiff_write", "write_tiff"),
    (".fits", ".fit", ".fts"): ("fits_write", "write_fits"),
    (".npy",): ("npy", "write_npy"),
}


def is_store(path: Path) -> bool:
    return path.name.lower().endswith(".zarr")


def is_pyramid(path: Path, source: Image) -> bool:
    return path.name.lower().endswith(".ome.zarr") or (is_store(path) and source.format == ngff.FORMAT)


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse a name that we cannot write, or whose writing would harm an input."""
    for source in map(container, inputs):
        if path == source or (path.exists() and source.exists() and path.samefile(source)):
            raise InputError(f"the output {path} is also an input; choose another name")
        if path in source.parents or source in path.parents:
            raise InputError(f"the output {path} and the input {source} lie one inside the other; choose another place")
    if not is_store(path) and not path.name.lower().endswith(sum(_FILE_WRITERS, ())):
        taken = "already exists, and it " if path.exists() else ""
        raise InputError(
            f"the output {path} {taken}has no known ending; use a new name ending in .zarr, .ome.zarr, .fits, .tif, "
            ".ome.tif or .npy"
        )
    folder = next(parent for parent in path.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"the output {path} cannot be created, as {folder} is not a writable folder; choose another")


def our_stamp(path: Path) -> dict[str, Any] | None:
    """The note in an output that pisdask wrote, or None if `path` is anything else."""
    try:
        if path.is_file():
            return {"run": image.record} if (image := open_image(path, unfinished=True)).stamped else None
        if (path / "zarr.json").is_file():
            attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        else:
            attributes = json.loads((path / ".zattrs").read_bytes())
        found = attributes[stamp.KEY]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return stamp.checked(found, path)


def occupied(path: Path) -> bool:
    return path.exists() and not (path.is_dir() and is_store(path) and not any(path.iterdir()))


def check_replaceable(path: Path, overwrite: bool) -> None:
    if not occupied(path):
        return
    if our_stamp(path) is None:
        raise InputError(
            f"{path} already exists and is not marked as written by pisdask, so it stays; choose another name"
        )
    if not overwrite:
        raise InputError(f"{path} already exists; add --overwrite to replace it, or choose another name")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` only if the writing ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".pisdask-", dir=path.parent) as folder:
        draft = Path(folder, "new", path.name)
        draft.parent.mkdir()
        yield draft
        if path.is_dir():
            shutil.move(path, Path(folder, "old"))
        draft.replace(path)


def save_image(image: Image, path: Path, ome_version: str = "0.5") -> None:
    """Stream `image` to `path`, replacing what is there: call `check_replaceable` first."""
    with replacing(path) as draft:
        image = image.staged(draft.parent.with_name("staged"))
        if is_pyramid(path, image):
            write_ome_zarr(image, draft, ome_version)
        elif is_store(path):
            write_zarr(image, draft)
        else:
            module, function = next(w for endings, w in _FILE_WRITERS.items() if path.name.lower().endswith(endings))
            getattr(import_module(f"pisdask.formats.{module}"), function)(image, draft)
