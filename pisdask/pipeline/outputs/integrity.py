"""Whether a finished output still holds what its run wrote."""

from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.errors import InputError
from pisdask.formats.opening import open_image
from pisdask.formats.zarr.pyramid import level_shapes
from pisdask.regions import Shape
from pisdask.storage import checksums, zarr_stores
from pisdask.storage.flushing import each

_THREADS = 4  # each holds a tile or a shard


class Damage(Enum):
    LEVELS = "has missing or damaged chunks in its coarser levels"
    TILES = "has missing or damaged tiles"
    BROKEN = "is cut short or damaged"
    CHANGED = "has been edited or damaged"


def damage_of(output: Path) -> Damage | None:
    """Reads all of it."""
    if output.is_file():
        file = checksums.marked(output)
        if file is None or file.is_cut_short():
            return Damage.BROKEN
        if file.note_at == 0 and (damage := _in_layers(file)):
            return damage
        try:
            open_image(output)
        except InputError:
            return Damage.CHANGED
        return None if file.has_its_pixels() else Damage.CHANGED
    place = zarr_stores.finest(output)
    if (array := zarr_stores.opened(place)) is None:
        return Damage.BROKEN
    if not _is_whole(place, array, None):
        return Damage.TILES
    for number, shape in enumerate(level_shapes(array.shape) if place != output else (), 1):
        finer, array = array, zarr_stores.opened(output / str(number))
        if array is None or array.shape != shape or not _is_whole(output / str(number), array, finer):
            return Damage.LEVELS
    return None


def _in_layers(file: checksums.MarkedFile) -> Damage | None:
    """Of a FITS file. One that breaks off after a stranger's extension is not ours to make again."""
    from pisdask.formats.fits.layers import parts  # astropy takes half a second to import
    from pisdask.images.wcs import TABLE_NAMES

    found, cut = parts(file.path)
    if cut and file.has_its_pixels() and all(part.checksum or part.name in TABLE_NAMES for part in found[1:]):
        return Damage.BROKEN
    return None if cut or all(part.is_unchanged(file.path) for part in found) else Damage.CHANGED


class _BadChunkError(Exception):
    pass


def _is_whole(place: Path, array: Any, finer: Any) -> bool:
    """Release 0.2 left out a coarse chunk where the `finer` level has nothing but NaN."""
    is_stored = zarr_stores.StoredChunks(place)

    def check(index: Shape) -> None:
        if not is_stored(index):
            steps = (*is_stored.unit[:-2], *(2 * side for side in is_stored.unit[-2:]))
            below = tuple(slice(i * step, (i + 1) * step) for i, step in zip(index, steps, strict=True))
            if finer is None or np.isfinite(finer[below]).any():
                raise _BadChunkError
            return
        try:
            array[regions.cell(index, is_stored.unit, array.shape)]
        except Exception as error:  # each codec has its own error, and a store's or a disk's has a number
            if isinstance(error, ConnectionError | PermissionError | TimeoutError | MemoryError):
                raise
            raise _BadChunkError from error

    is_stored((0,) * array.ndim)  # an object store is listed once, before the threads ask
    try:
        each(check, np.ndindex(is_stored.counts), _THREADS)
    except _BadChunkError:
        return False
    return True
