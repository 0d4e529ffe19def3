"""Writing TIFF and OME-TIFF, uncompressed, block by block."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from pisdask.errors import warn
from pisdask.formats.filling import fill
from pisdask.formats.ome.dimensions import standardised
from pisdask.formats.ome.xml_write import ome_fields, with_optics
from pisdask.formats.reader_parts.raw import RawPixels
from pisdask.images.axes import STANDARD
from pisdask.images.image import Image
from pisdask.images.scaling import Scaling
from pisdask.storage import provenance
from pisdask.units import Size

_OME_TYPES = {"b1": "u1", "f2": "f4", "i8": "f8", "u8": "f8"}
_CLASSIC_BYTES = 2**32 - 2**26
_STRIP_BYTES = 2**18


def write_tiff(image: Image, path: Path) -> int:
    """OME-TIFF where the axes and type allow, since only that has standard fields for sizes and channels."""
    image = image.with_plane()
    fits_ome = image.dtype.str[1:] not in ("i8", "u8") and (_interleaved(image) or image.axes[-2:] == ("y", "x"))
    if fits_ome and all(axis in STANDARD or image.length(axis) == 1 for axis in image.axes):
        return write_ome_tiff(image, path)
    letters = "".join(axis.upper() if axis in STANDARD else "Q" for axis in image.axes)
    return _write(image, path, np.dtype("u1") if image.dtype == bool else image.dtype, {"axes": letters}, ome=False)


def write_ome_tiff(image: Image, path: Path) -> int:
    image = standardised(image, "OME-TIFF")
    if not _interleaved(image) and image.axes[-2:] != ("y", "x"):
        image = image.arranged((*(axis for axis in image.axes if axis not in "yx"), "y", "x"))
        warn(f"OME-TIFF stores planes of y and x, so the axes are reordered to {''.join(image.axes)}")
    letters = "".join(image.axes).upper()
    fields = ome_fields(image.meta, 1 if _interleaved(image) else image.length("c"))
    if image.dtype == np.uint16 and (scaling := Scaling.of(image)):
        fields["Description"] = f"Restored by pisdask: {scaling}"
    fields["axes"] = letters.replace("C", "S") if _interleaved(image) else letters
    return _write(image, path, np.dtype(_OME_TYPES.get(image.dtype.str[1:], image.dtype.str[1:])), fields, ome=True)


def _interleaved(image: Image) -> bool:
    return image.axes[-3:] == ("y", "x", "c") and image.shape[-1] in (3, 4)


def _ome_xml(image: Image, dtype: np.dtype[Any], fields: dict[str, Any]) -> bytes:
    rows, columns, samples = image.shape[-3:] if _interleaved(image) else (*image.shape[-2:], 1)
    planes = math.prod(image.shape) // (rows * columns * samples)
    xml = tifffile.OmeXml()
    xml.addimage(dtype, image.shape, (planes, 1, 1, rows, columns, samples), **fields)
    return with_optics(xml.tostring(), image.meta)


def _write(image: Image, path: Path, dtype: np.dtype[Any], fields: dict[str, Any], ome: bool) -> int:
    rgb = ome and _interleaved(image)
    row = math.prod(image.shape[-2:] if rgb else image.shape[-1:]) * dtype.itemsize
    per_cm = [Size(1, "centimeter").over(image.meta.spacing.get(axis)) for axis in "xy"]
    resolution: dict[str, Any] = {"resolution": tuple(per_cm), "resolutionunit": "CENTIMETER"} if all(per_cm) else {}
    place = tifffile.imwrite(
        path,
        shape=image.shape,
        dtype=dtype,
        byteorder="<",
        bigtiff=math.prod(image.shape) * dtype.itemsize > _CLASSIC_BYTES,
        photometric="rgb" if rgb else "minisblack",
        rowsperstrip=max(1, _STRIP_BYTES // row),
        ome=False,
        description=_ome_xml(image, dtype, fields) if ome else None,
        metadata=None if ome else fields,
        extratags=[(provenance.TIFF_TAG, "s", 0, json.dumps(provenance.make(image)), True)],
        returnoffset=True,
        **resolution,
    )
    assert place is not None  # uncompressed pixels are contiguous
    return fill(RawPixels(path, place[0], image.shape, dtype.newbyteorder("<")), image)
