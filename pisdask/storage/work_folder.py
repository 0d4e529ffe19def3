"""The folder beside an output where pisdask works on it. `docs/run-record.md` lists its entries."""

import os
import zlib
from pathlib import Path

from pisdask.errors import InputError
from pisdask.settings.schema import LAYER_NAMES
from pisdask.storage import places
from pisdask.storage.plate_paths import field_name, plate_of
from pisdask.storage.zarr_stores import MARKER, has_root

WORK_SUFFIX = ".pisdask-work"
CLAIM, SCRATCH, TILES = "claim.json", "scratch", "tiles.zarr"
PACKED = "uint16.zarr"  # a Zarr output while it is made from its float32 tiles
SOURCES = "sources"  # the rows of each tile, until the catalogue is written
INCOMING, OUTGOING = "incoming", "outgoing"  # the new and the old output, while one takes the other's place
FIELDS, NEW_FIELDS = "fields", "new-fields"  # the work folders of a plate's fields, and of one that is to replace it
_LONGEST_NAME = 255  # bytes


def work_folder(output: Path) -> Path:
    """That of a field lies within its plate's, so that nothing but images is ever inside the plate."""
    if plate := plate_of(output):
        waiting = plate.name == TILES and plate.parent.name.endswith(WORK_SUFFIX)
        return (plate.parent / NEW_FIELDS if waiting else work_folder(plate) / FIELDS) / field_name(output)
    name = output.name
    if len(os.fsencode(name + WORK_SUFFIX)) > _LONGEST_NAME:
        name = f"{name[:40]}-{zlib.crc32(os.fsencode(name)):08x}"
    return output.parent / (name + WORK_SUFFIX)


def layer_tiles(layer: str) -> str:
    """The entry in which a layer of a FITS file waits."""
    return f"{layer}.zarr"


WAITING = {
    TILES,
    PACKED,
    SOURCES,
    FIELDS,
    NEW_FIELDS,
    *map(layer_tiles, LAYER_NAMES),
}  # what a run may leave for its repeat


def is_moved_aside(output: Path) -> bool:
    """Whether a command was killed between moving the old output away and beginning to delete it."""
    old = work_folder(output) / OUTGOING
    return old.is_file() or has_root(old)


def check_movable(output: Path) -> None:
    """An output is made beside its name and then renamed, which cannot be done onto a mount point."""
    if places.is_mount_point(output):
        remedy = f"give a name inside it, such as {output / output.name}" if output.is_dir() else "mount its folder"
        raise InputError(f"{output} is a mount point, which cannot be replaced; {remedy}")


def check_work_folder(output: Path) -> None:
    work = work_folder(output)
    link = not places.is_remote(work) and work.is_symlink()
    if link or (work.exists() and not (work.is_dir() and ((work / MARKER).is_file() or not any(work.iterdir())))):
        raise InputError(f"{work} is in the way and was not made by pisdask; move it, or choose another output")
