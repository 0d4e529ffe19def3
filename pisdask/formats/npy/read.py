"""Reading .npy files, through `numpy.lib.format`, which defines them."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from pisdask import limits
from pisdask.formats.reader_parts import corruption
from pisdask.formats.reader_parts.raw import RawPixels
from pisdask.images import axes, extents
from pisdask.images.image import Image, Selection
from pisdask.storage import places, provenance

_NOTE_STARTS = (b'{"seal"', b'{"format_version"')


def open_npy(path: Path, choice: Selection) -> Image:
    with places.reading(path) as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        extents.check_shape(shape, path)
        pixels = RawPixels(path, file.tell(), shape, dtype, "F" if fortran else "C")
        end = file.tell() + math.prod(shape) * dtype.itemsize
        if end > path.stat().st_size and not dtype.hasobject:
            raise corruption.cut_short(path)
        file.seek(end)
        note = _note(file, path)
    names = axes.named(axes.labels_from(note and note.get("axes"), len(shape)))
    image = Image(pixels, shape, dtype.newbyteorder("="), names, (1,) * len(shape), format="NumPy")
    return provenance.applied(image, note, path)


def _note(file: Any, path: Path) -> dict[str, Any] | None:
    start = file.read(len(_NOTE_STARTS[0]))
    if not start.startswith(b"{"):
        return None
    found = provenance.parsed(start + file.read(min(path.stat().st_size, limits.METADATA_BYTES.most)))
    if found is None and any(ours.startswith(start) for ours in _NOTE_STARTS):
        raise corruption.cut_short(path, "it ends inside the note that names its axes")
    return provenance.checked(found, path)
