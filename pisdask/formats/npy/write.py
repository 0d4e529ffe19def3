"""Writing .npy files, block by block."""

import json
from pathlib import Path

import numpy as np

from pisdask.formats import stamp
from pisdask.formats.filling import fill
from pisdask.formats.image import Image
from pisdask.formats.reading.raw import RawPixels


def write_npy(image: Image, path: Path) -> int:
    header = {"descr": image.dtype.str, "fortran_order": False, "shape": image.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        target = RawPixels(path, file.tell(), image.shape, image.dtype)
    pixel_sum = fill(target, image)
    with path.open("ab") as file:
        file.write(json.dumps(stamp.make(image)).encode())
    return pixel_sum
