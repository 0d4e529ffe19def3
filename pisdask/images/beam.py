"""A radio map's beam, which its FITS cards `BMAJ`, `BMIN` and `BPA` give in degrees. Its unit may rest on that."""

import math
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pisdask.images.metadata import Metadata
from pisdask.units import is_number

_CARDS = ("BMAJ", "BMIN", "BPA")


@dataclass(frozen=True)
class Rebeamed:
    """A restored map's `header`, the `factor` that takes the input's values to its unit, and what to say of them."""

    header: str | None
    factor: float = 1.0
    note: str = ""


def rebeamed(meta: Metadata, widths: Mapping[str, float]) -> Rebeamed:
    """`widths` are the FWHM of the new beam in pixels, by axis. They are empty if the result has no one beam."""
    if "BMAJ    =" not in (meta.fits_header or ""):
        return Rebeamed(meta.fits_header)
    from astropy.io import fits  # it takes half a second to import

    header = fits.Header.fromstring(meta.fits_header)
    major, minor = header.get("BMAJ"), header.get("BMIN", header.get("BMAJ"))
    if not (is_number(major) and is_number(minor) and min(major, minor) > 0):
        return Rebeamed(meta.fits_header)
    per_beam, factor = bool(re.search("beam", meta.unit or "", re.IGNORECASE)), 1.0
    sides = {axis: step * widths[axis] for axis in "yx" if axis in widths and (step := meta.step(axis).to("deg"))}
    header.add_history(f"Beam before the restoration: {major:.6g} x {minor:.6g} deg")
    if len(sides) == 2:
        short, long = sorted(sides, key=lambda axis: abs(sides[axis]))
        angle = _position_angle(header, meta.fits_axes[::-1].index(long)) if sides[long] != sides[short] else 0.0
        header.update(BMAJ=abs(sides[long]), BMIN=abs(sides[short]), BPA=angle)
        factor = abs(sides[long] * sides[short]) / (major * minor) if per_beam else 1.0
        note = "BMAJ, BMIN and BPA give the new one"
        note += f", and the values are per new beam, whose area is {factor:.4g} of the old one's" * per_beam
    elif per_beam:
        header.comments["BMAJ"] = "Of the unit only; the image is sharper"
        note = "the values stay per beam of the input, which BMAJ and BMIN give; --resolution sets a new beam"
    else:
        for keyword in _CARDS:
            header.remove(keyword, ignore_missing=True, remove_all=True)
        note = "the result has no one beam, so BMAJ, BMIN and BPA are left out; --resolution sets a new one"
    return Rebeamed(header.tostring(padding=False), factor, note)


def _position_angle(header: Any, axis: int) -> float:
    """Of a pixel axis, in degrees from north through east. Without a usable WCS, y points north."""
    from astropy.wcs import WCS

    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # astropy has many ways of failing
        world = WCS(header)
        if world.has_celestial:
            east, north = world.pixel_scale_matrix[[world.wcs.lng, world.wcs.lat], axis]
            return math.degrees(math.atan2(east, north)) % 180
    return 0.0 if axis else 90.0
