"""Cards beyond the FITS standard that change what the pixels mean. Each is applied and dropped, or else named."""

import math
import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask import regions
from pisdask.errors import InputError, warn
from pisdask.images.image import Image
from pisdask.units import is_number

_SOFTENING = ("BSOFTEN", "BOFFSET")
_MAGNITUDE = 5 / 2 / math.log(10)
_MOST_SOFTENED = 40  # magnitudes; values beyond that are linear already
_PROBED = 2**20  # pixels


def decoded(image: Image, header: Any, path: object) -> Image:
    """With linear values, and a header that says so. `header` is the image's own."""
    if header.get("CASAMBM") is True:
        warn(f"{path} has a beam for each plane, in a table that is not read; give each plane its own --psf")
        header.remove("CASAMBM")
        image = replace(image, meta=image.meta.replace(fits_header=header.tostring(padding=False)))
    softening, offset = (header.get(keyword) for keyword in _SOFTENING)
    if softening is None:  # BOFFSET alone is too common a name to act on
        if offset is not None and "PS1" in f"{header.get('TELESCOP')} {header.get('FPA.TELESCOPE')}":
            warn(f"{path} has BOFFSET without BSOFTEN; if its values are logarithms, make them linear first")
        return image
    if not (is_number(offset) and is_number(softening) and softening > 0):
        raise InputError(
            f"{path} has BSOFTEN = {softening!r:.40} and BOFFSET = {offset!r:.40}, which cannot undo its scaling; mend "
            "those cards, or remove them if its values are linear"
        )
    for keyword in _SOFTENING:
        header.remove(keyword, remove_all=True)
    image = replace(image, meta=image.meta.replace(fits_header=header.tostring(padding=False)))
    rows = regions.block_shape(image.shape, [1] * len(image.shape), _PROBED)
    middle = tuple(slice((n - side) // 2, (n + side) // 2) for n, side in zip(image.shape, rows, strict=True))
    if (np.abs(image.read(middle).astype(float)) > _MOST_SOFTENED).any():
        warn(f"{path} has BSOFTEN, but values too large to be softened, so they are taken as linear")
        return image
    return image.mapped(partial(_unsoftened, softening, offset), np.float32)


def _unsoftened(softening: float, offset: float, values: NDArray[Any]) -> NDArray[np.float32]:
    """Pan-STARRS stores its stacks as asinh magnitudes."""
    with np.errstate(over="ignore"):
        return np.asarray(offset + 2 * softening * np.sinh(values.astype(float) / _MAGNITUDE), np.float32)


def table_advice(hdus: Any) -> str | None:
    """For a file without an image."""
    for hdu in hdus:
        columns = {str(hdu.header.get(f"TTYPE{n}", "")).upper() for n in range(1, hdu.header.get("TFIELDS", 0) + 1)}
        kinds = f"{hdu.name} {hdu.header.get('HDUCLAS1', '')}".upper()
        if "HEALPIX" in str(hdu.header.get("PIXTYPE", "")).upper():
            return "it is a HEALPix map, so project it onto a plane first, as with reproject_from_healpix"
        if re.search("EVENT|EVT", kinds) or ({"X", "Y"} <= columns and columns & {"TIME", "ENERGY", "PI", "PHA"}):
            return "it is an event list, so bin it into an image of counts first, as with dmcopy, evselect or gtbin"
        if {"UU", "VV"} <= {name[:2] for name in columns | set(getattr(hdu, "parnames", ()))}:
            return "it holds visibilities, so make an image of them first"
    return None
