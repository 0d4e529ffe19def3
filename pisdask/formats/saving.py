"""Choosing an output's format by its name, guarding what is there, and writing it whole or not at all."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from pisdask.errors import InputError, RunError, reason
from pisdask.formats import patterns
from pisdask.formats.zarr import ngff
from pisdask.formats.zarr.pyramid import write_ome_zarr
from pisdask.formats.zarr.write import Manner, write_zarr
from pisdask.images.image import Image
from pisdask.storage import checksums, ownership, places
from pisdask.storage.disk_space import NO_SPACE, check_room
from pisdask.storage.places import container
from pisdask.storage.plate_paths import is_store as is_store
from pisdask.storage.publishing import Objection, Site
from pisdask.storage.work_folder import check_movable, check_work_folder, is_moved_aside, work_folder

FITS_ENDINGS = (".fits", ".fit", ".fts")
# Longer endings first. Each names the module and function that write it, imported only when needed.
# It returns the pixels' checksum.
_FILE_WRITERS: dict[tuple[str, ...], tuple[str, str]] = {
    (".ome.tif", ".ome.tiff"): ("tiff.write", "write_ome_tiff"),
    (".tif", ".tiff"): ("tiff.write", "write_tiff"),
    FITS_ENDINGS: ("fits.write", "write_fits"),
    (".npy",): ("npy.write", "write_npy"),
}


class _UnwrittenError(RunError, OSError):
    """A disk's or a store's error, with its place and remedy."""


def is_pyramid(path: Path, source: Image) -> bool:
    return path.name.lower().endswith(".ome.zarr") or (is_store(path) and source.format == ngff.FORMAT)


def check_apart(path: Path, role: str, others: Iterable[Path], their_role: str = "input") -> None:
    """Refuse a name whose writing would harm one of `others`."""
    local = not places.is_remote(path)
    for other in map(container, others):
        if path == other or (
            local and not places.is_remote(other) and path.exists() and other.exists() and path.samefile(other)
        ):
            raise InputError(f"{role} {path} is also an {their_role}; choose another name")
        if path.match(str(other)) and patterns.is_pattern(other):
            raise InputError(f"{role} {path} would match the {their_role}'s pattern {other}; choose another name")
        if other in path.parents or {path, work_folder(path)} & {other, *other.parents}:
            raise InputError(
                f"{role} {path} and the {their_role} {other} lie one inside the other; choose another place"
            )


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse a name that we cannot write, or whose writing would harm an input."""
    check_apart(path, "the output", inputs)
    if not path.name.lower().endswith(sum(_FILE_WRITERS, (".zarr",))):
        taken = "already exists, and it " if path.exists() else ""
        raise InputError(
            f"the output {path} {taken}has no known ending; use a new name ending in .zarr, .ome.zarr, .fits, .tif, "
            ".ome.tif or .npy"
        )
    check_place(path, "the output")


def can_shard(path: Path, source: Image, ome_version: str) -> bool:
    """Tiles that wait for an export are Zarr 3, whatever the export."""
    return not (is_pyramid(path, source) and ome_version == "0.4")


def check_shards(path: Path, source: Image, manner: Manner) -> None:
    if (manner.shard or 1) > 1 and not can_shard(path, source, manner.ome_version):
        raise InputError(f"--shard is {manner.shard}, and OME-Zarr 0.4 has no shards; leave out one of the two options")


def check_place(path: Path, role: str) -> None:
    """Refuse a name whose folder we cannot make or write in."""
    folder = next((parent for parent in path.parents if parent.exists()), None)
    if folder is None:
        raise InputError(f"{role} {path} is in a bucket that is missing or closed; check its name and your credentials")
    if not places.is_remote(path) and not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"{role} {path} cannot be created, as {folder} is not a writable folder; choose another")


def occupied(path: Path) -> bool:
    """An output that a killed command had just moved aside counts, since it comes back."""
    return not ownership.is_free(path) or is_moved_aside(path)


def check_replaceable(path: Path, overwrite: bool) -> None:
    check_work_folder(path)
    check_movable(path)
    if not occupied(path):
        return
    if not ownership.is_free(path) and (objection := ownership.objection(path)):
        raise InputError(f"{path} already exists and {objection}, so it stays; move it, or choose another name")
    if not overwrite:
        raise InputError(f"{path} already exists; add --overwrite to replace it, or choose another name")


@contextmanager
def _writing(path: Path, objection: Objection = ownership.objection) -> Iterator[Site]:
    try:
        with Site(path, objection) as site:  # which first clears away what a killed command left
            yield site
    except _UnwrittenError:  # of another output that is written meanwhile
        raise
    except OSError as error:
        remedy = "free some space, or choose another place" if error.errno in NO_SPACE else "mend the cause"
        failure = _UnwrittenError(f"{path} was not written ({reason(error)}); {remedy}, and repeat the command")
        failure.errno = error.errno
        raise failure from error


@contextmanager
def replacing(path: Path, overwrite: bool = True, objection: Objection = ownership.objection) -> Iterator[Path]:
    """A local name to write to, which becomes `path` only if the writing ends well.

    With `overwrite` it replaces what is at `path` now, if that is ours and has not changed by then.
    """
    with _writing(path, objection) as site:
        yield (draft := site.draft())
        site.publish(draft, site.found if overwrite else None)


def write_draft(image: Image, draft: Path, manner: Manner = Manner()) -> None:
    """Stream `image` to a new name, in the format of its ending."""
    if is_pyramid(draft, image):
        write_ome_zarr(image, draft, manner)
    elif is_store(draft):
        write_zarr(image, draft, manner)
    else:
        module, function = next(w for endings, w in _FILE_WRITERS.items() if draft.name.lower().endswith(endings))
        pixel_sum = getattr(import_module(f"pisdask.formats.{module}"), function)(image, draft)
        if (file := checksums.marked(draft)) is None:
            raise RunError(f"the new {draft.name} does not read back as it was written; check its disk")
        file.write_checksum(pixel_sum)


@contextmanager
def drafting(
    image: Image, path: Path, overwrite: bool, shared: bool = False
) -> Iterator[tuple[Image, Path, Callable[[], None]]]:
    """As `replacing`, for `image`: it comes back ready for quick reading, with the draft and a check of the claim.

    With `shared`, other machines may write the draft. Call `check_replaceable` first, so that a refusal comes before
    the work.
    """
    size = math.prod(image.shape) * image.dtype.itemsize * (4 if is_pyramid(path, image) else 3) // 3
    with _writing(path) as site:
        if not (shared and places.is_remote(path)):
            check_room(path, *((0, size) if is_store(path) else (size, 0)), keeping=occupied(path))
        draft = site.shared_draft() if shared else site.draft()
        yield image.staged(site.scratch / "staged"), draft, site.claim.check
        site.publish(draft, site.found if overwrite else None)


def save_image(image: Image, path: Path, manner: Manner = Manner(), overwrite: bool = True) -> None:
    with drafting(image, path, overwrite) as (staged, draft, _):
        write_draft(staged, draft, manner)
