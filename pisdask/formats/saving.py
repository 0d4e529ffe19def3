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
from pisdask.formats import ngff, places, stamp
from pisdask.formats.image import Image
from pisdask.formats.opening import open_image
from pisdask.formats.places import container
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
    local = not places.is_remote(path)
    for source in map(container, inputs):
        if path == source or (
            local and not places.is_remote(source) and path.exists() and source.exists() and path.samefile(source)
        ):
            raise InputError(f"the output {path} is also an input; choose another name")
        if path in source.parents or source in path.parents:
            raise InputError(f"the output {path} and the input {source} lie one inside the other; choose another place")
    if not is_store(path) and not path.name.lower().endswith(sum(_FILE_WRITERS, ())):
        taken = "already exists, and it " if path.exists() else ""
        raise InputError(
            f"the output {path} {taken}has no known ending; use a new name ending in .zarr, .ome.zarr, .fits, .tif, "
            ".ome.tif or .npy"
        )
    folder = next((parent for parent in path.parents if parent.exists()), None)
    if folder is None:
        raise InputError(
            f"the output {path} is in a bucket that is missing or closed; check its name and your credentials"
        )
    if local and not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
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
def replacing(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """A local name to write to, which becomes `path` only if the writing ends well.

    It lies in `scratch`, which for a local `path` must be on the same file system; by default that is beside it.
    """
    remote = places.is_remote(path)
    places.make_folder(path.parent)
    if scratch:
        places.make_folder(scratch)
    with tempfile.TemporaryDirectory(prefix=".pisdask-", dir=scratch or (None if remote else path.parent)) as folder:
        draft = Path(folder, "new", path.name)
        draft.parent.mkdir()
        yield draft
        if remote:
            _upload(draft, path)
            return
        if path.is_dir():
            shutil.move(path, Path(folder, "old"))
        draft.replace(path)


def _upload(draft: Path, path: Path) -> None:
    """Object stores cannot rename. A store's root metadata go last, so that a half-made one never opens."""
    system, name = places.file_system(path)
    if draft.is_file():
        system.put_file(str(draft), name)
        return
    # Deleting a large store takes long, and it stays recognisable as ours until its last chunk is gone.
    for keys in _roots_last(system.find(name), name):
        system.rm(keys)
    new = {f"{name}/{file.relative_to(draft).as_posix()}": str(file) for file in draft.rglob("*") if file.is_file()}
    for keys in _roots_last(list(new), name):
        system.put([new[key] for key in keys], keys)


def _roots_last(keys: list[str], store: str) -> list[list[str]]:
    roots = [key for key in keys if key.rpartition("/")[0] == store]
    return [group for group in ([key for key in keys if key not in roots], roots) if group]


def save_image(image: Image, path: Path, ome_version: str = "0.5", scratch: Path | None = None) -> None:
    """Stream `image` to `path`, replacing what is there: call `check_replaceable` first."""
    with replacing(path, scratch) as draft:
        image = image.staged(draft.parent.with_name("staged"))
        if is_pyramid(path, image):
            write_ome_zarr(image, draft, ome_version)
        elif is_store(path):
            write_zarr(image, draft)
        else:
            module, function = next(w for endings, w in _FILE_WRITERS.items() if path.name.lower().endswith(endings))
            getattr(import_module(f"pisdask.formats.{module}"), function)(image, draft)
