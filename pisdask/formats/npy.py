"""NumPy's .npy files. Ours end with a note after the last pixel, which NumPy does not read."""

import json
import math
from pathlib import Path

import numpy as np

from pisdask.errors import InputError
from pisdask.formats import axes, places, stamp
from pisdask.formats.image import Choice, Image
from pisdask.formats.raw import RawPixels

_LONGEST_NOTE = 2**26


def open_npy(path: Path, choice: Choice) -> Image:
    with places.reading(path) as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
            file
        )
        pixels = RawPixels(path, file.tell(), shape, dtype, "F" if fortran else "C")
        end = file.tell() + math.prod(shape) * dtype.itemsize
        if end > path.stat().st_size and not dtype.hasobject:
            raise InputError(f"{path} is cut short: it ends before its last pixel; fetch it again")
        file.seek(end)
        note = stamp.checked(stamp.parsed(file.read(_LONGEST_NOTE)), path)
    names = axes.named(note["axes"] if note else [None] * len(shape))
    image = Image(pixels, shape, dtype.newbyteorder("="), names, (1,) * len(shape), format="NumPy")
    return stamp.applied(image, note, path)


def write_npy(image: Image, path: Path) -> None:
    header = {"descr": image.dtype.str, "fortran_order": False, "shape": image.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        target = RawPixels(path, file.tell(), image.shape, image.dtype)
    for region, block in image.stream():
        target.write(region, block)
    with path.open("ab") as file:
        file.write(json.dumps(stamp.make(image)).encode())
