"""NumPy's .npy files. Ours end with a note after the last pixel, which NumPy does not read."""

import json
from pathlib import Path

import numpy as np

from pisdask.errors import InputError
from pisdask.formats import axes, stamp
from pisdask.formats.image import Choice, Image
from pisdask.formats.raw import RawPixels

_LONGEST_NOTE = 2**26


def open_npy(path: Path, choice: Choice) -> Image:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise InputError(
            f"{path} is cut short or holds Python objects; save a numeric array with numpy.save"
        ) from error
    pixels = RawPixels(path, array.offset, array.shape, array.dtype, "C" if array.flags.c_contiguous else "F")
    with path.open("rb") as file:
        file.seek(array.offset + array.nbytes)
        note = stamp.checked(stamp.parsed(file.read(_LONGEST_NOTE)), path)
    names = axes.named(note["axes"] if note else [None] * array.ndim)
    image = Image(pixels, array.shape, array.dtype.newbyteorder("="), names, (1,) * array.ndim, format="NumPy")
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
