"""Leica's LIF and LOF, which hold uncompressed pixels. It follows liffile, and Bio-Formats' LIFReader."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.errors import InputError
from pisdask.formats.reader_parts import corruption
from pisdask.formats.reader_parts.raw import RawPixels
from pisdask.formats.vendors import acquisition, lif_settings
from pisdask.formats.vendors.acquisition import POSITION
from pisdask.formats.vendors.libraries import library
from pisdask.images import axes, extents
from pisdask.images.image import Image, Selection
from pisdask.storage import places

_AXES = {"M": POSITION, "S": "sample", "λ": "emission", "Λ": "excitation", "A": "angle", "N": "t", "L": "loop"}
_BLUE = "3"
_XML_AT = 13


def open_lif(path: Path, choice: Selection) -> Image:
    liffile, size = library("liffile", path), path.stat().st_size
    with places.reading(path) as stream:
        if _XML_AT + 2 * int.from_bytes(stream.read(_XML_AT)[-4:], "little") > size:
            raise corruption.cut_short(path, "it ends inside its list of images")
        stream.seek(0)
        with liffile.LifFile(stream) as file:
            found = [(own, i) for own in file.images if not own.is_flim for i in range(own.sizes.get("M", 1))]
            names = [
                (f"{own.path}/{i}" if "M" in own.sizes else own.path, [n for a, n in own.sizes.items() if a != "M"])
                for own, i in found
            ]
            own, tile = found[number := acquisition.chosen(path, choice, names)]
            image = _image(path, own, tile, size)
            return acquisition.standard(image, partial(lif_settings.metadata, own, tile, names[number][0]), path)


def _image(path: Path, own: Any, tile: int, size: int) -> Image:
    try:
        block = own.memory_block
    except KeyError:
        raise corruption.cut_short(path, f"it ends before the image {own.path}") from None
    if block.offset + block.size > size:
        raise corruption.cut_short(path)
    sizes = {axis: 1 for axis in "YX" if axis not in own.sizes} | own.sizes  # a line scan has no y
    sweep = lif_settings.sweep_of(own)
    names = axes.named(["c" if axis == sweep else _AXES.get(axis, axis) for axis in sizes])
    shape, stored = tuple(sizes.values()), tuple((sizes | {"X": _stored_width(path, own, sizes)}).values())
    extents.check_shape(shape, path)
    first = own.xml_element.find(".//ChannelDescription")
    axis = next((i for i, n in enumerate(stored) if n > 1), 0)
    steps = min(block.size // (math.prod(stored[axis + 1 :]) * own.dtype.itemsize), stored[axis])
    pixels = RawPixels(path, block.offset, (*stored[:axis], steps, *stored[axis + 1 :]), np.dtype(own.dtype))
    image = Image(pixels, stored, own.dtype, names, (1,) * len(shape), format="LIF").cropped(regions.whole(shape))
    if sizes.get("S") == 3 and first.get("ChannelTag") == _BLUE:
        image = image.flipped("sample")
    image = acquisition.recorded(image, steps, path)
    if tile >= image.length(POSITION):
        raise InputError(f"{path} lacks this tile, as if its acquisition was stopped; choose another")
    return image.at({POSITION: tile} if POSITION in names else {})


def _stored_width(path: Path, own: Any, sizes: dict[str, int]) -> int:
    """A camera's rows may be padded."""
    steps = {axis: int(found.attrib["BytesInc"]) for axis, found in lif_settings.dimensions(own).items()}
    if "YX" not in "".join(own.sizes):
        return sizes["X"]
    width, rest = divmod(steps["Y"], steps["X"])
    if rest or width < sizes["X"]:
        raise InputError(f"{path} stores the rows of {own.path} in an unknown way; convert it with bioformats2raw")
    return width
