"""World coordinates in a FITS header, which any format may carry: axis names, pixel sizes, and cut-outs."""

import base64
import io
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from astropy.io import fits

from pisdask.images import axes as axis_names
from pisdask.images.axes import Axes
from pisdask.images.metadata import Metadata
from pisdask.units import Size, is_number

TABLE_NAMES = ("WCSDVARR", "D2IMARR", "WCS-TAB")
_CELESTIAL = re.compile(r"(RA--|DEC-|.LON|.LAT|..LN|..LT)|(RA|DEC)$")
_SPECTRAL = re.compile(r"FREQ|ENER|WAVN|VRAD|WAVE|VOPT|ZOPT|AWAV|VELO|FELO|BETA|LAMBDA")
ARCSEC_KEYWORDS = ("PIXSCALE", "SECPIX", "PIXELSCL", "PIXSCAL1", "SECPIX1")
WORLD_CARD = re.compile(
    r"((CD|PC|PV|PS|LTM)\d+_\d+|PC\d{6}|(CDELT|CROTA|CTYPE|CUNIT|CRPIX|CRVAL|LTV|CNPIX|CPDIS|CPERR|D2IMDIS|D2IMERR)\d+"
    r"|WCSAXES|WCSNAME|LONPOLE|LATPOLE|RADESYS|EQUINOX)[A-Z]?|[AB]P?_(\d+_\d+|ORDER|DMAX)|(DP|D2IM)\d.*|WAT\d_\d+"
    r"|D2IMEXT|NPOLEXT|RADECSYS|EPOCH|AMD[XY]\d+|PPO\d|PLT(RA|DEC)\w+"
)


def read_axes(header: Any, shape: Sequence[int]) -> Axes:
    kinds = [str(header.get(f"CTYPE{i}", "")).strip().upper() for i in range(len(shape), 0, -1)]
    labels: list[str | None] = [
        "c" if _SPECTRAL.match(kind) else {"STOKES": "stokes", "UTC": "t", "MJD": "t"}.get(kind) for kind in kinds
    ]
    for index, kind in enumerate(kinds):
        if kind in ("CHANNEL", "TIME") or (kind == "Z" and index < len(shape) - 2):
            labels[index] = kind
    sky = [index for index, kind in enumerate(kinds) if _CELESTIAL.match(kind)]
    if len(sky) == 2 and (min(shape[i] for i in sky) > 1 or len(shape) == 2):
        labels[sky[0]], labels[sky[1]] = "y", "x"
    elif "X" in kinds and "Y" in kinds and kinds.index("Y") < kinds.index("X"):
        labels[kinds.index("Y")], labels[kinds.index("X")] = "y", "x"
    elif len(shape) == 2:
        labels = ["y", "x"]
    return axis_names.with_plane(axis_names.named(labels), tuple(shape))


def read_spacing(header: Any, axes: Axes) -> dict[str, Size]:
    """The length of one pixel's step along each axis, from the linear part of the WCS."""
    spacing = {}
    numbers = range(1, len(axes) + 1)
    for number, axis in zip(numbers, reversed(axes), strict=True):
        sky = _CELESTIAL.match(str(header.get(f"CTYPE{number}", "")))
        if any(f"CD{i}_{number}" in header for i in numbers):
            column = [_number(header, f"CD{i}_{number}", 0) for i in numbers]
        elif f"CDELT{number}" in header or f"PC{number}_{number}" in header:
            column = [
                _number(header, f"CDELT{i}", 1) * _number(header, f"PC{i}_{number}", i == number) for i in numbers
            ]
        else:
            continue
        size = Size.step(sum(x * x for x in column) ** 0.5, header.get(f"CUNIT{number}") or ("deg" if sky else None))
        # A degree a pixel is what writers put when they know no scale.
        if size and size.kind and size != Size(1, "degree"):
            arcsec = size.over(Size(1, "arcsec"))
            spacing[axis] = Size(arcsec, "arcsec") if arcsec else size
    for keyword in ARCSEC_KEYWORDS:
        if "x" not in spacing and (size := Size.step(max(_number(header, keyword, 0), 0), "arcsec")):
            spacing["y"] = spacing["x"] = size
    return spacing


def _number(header: Any, keyword: str, default: float) -> float:
    value = header.get(keyword)
    return float(value if is_number(value) else default)


def pack_tables(hdus: Sequence[Any]) -> str | None:
    if not hdus:
        return None
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *(hdu.copy() for hdu in hdus)]).writeto(buffer, output_verify="silentfix+ignore")
    return base64.b64encode(buffer.getvalue()).decode()


def unpack_tables(packed: str | None) -> list[Any]:
    return [hdu.copy() for hdu in fits.open(io.BytesIO(base64.b64decode(packed)))[1:]] if packed else []


def shifted(text: str, packed: str | None, offsets: Sequence[int]) -> tuple[str, str | None]:
    """The header and lookup tables of a cut-out that starts at `offsets`, in FITS axis order."""
    header, tables = fits.Header.fromstring(text), unpack_tables(packed)
    with warnings.catch_warnings(action="ignore"):
        systems = {m[1] for key in header if (m := re.fullmatch(r"(?:CRPIX|CTYPE|CRVAL)\d([A-Z]?)", key))}
        for number, offset in enumerate(offsets, 1):
            for system in systems if offset else ():
                header[f"CRPIX{number}{system}"] = _number(header, f"CRPIX{number}{system}", 0) - offset
            # IRAF's physical pixels, and the corner of a Digitized Sky Survey plate solution.
            for keyword, sign in ((f"LTV{number}", -1), (f"CNPIX{number}", 1)):
                if is_number(header.get(keyword)):
                    header[keyword] += sign * offset
            if "BAYERPAT" in header and number <= 2 and offset:  # where a colour camera's pattern begins
                keyword, period = f"{'XY'[number - 1]}BAYROFF", max(math.isqrt(len(str(header["BAYERPAT"]))), 2)
                header[keyword] = (int(_number(header, keyword, 0)) + offset) % period
            for table in tables:
                if table.name != "WCS-TAB" and number <= 2:
                    table.header[f"CRVAL{number}"] = _number(table.header, f"CRVAL{number}", 0) - offset
        for keyword in ("DATASEC", "BIASSEC", "TRIMSEC", "CCDSEC"):
            header.remove(keyword, ignore_missing=True)
        return header.tostring(padding=False), pack_tables(tables)


def world_in(meta: Metadata) -> Any:
    """None without a celestial WCS that astropy can use."""
    return world if (world := any_world_in(meta)) and world.has_celestial else None


def any_world_in(meta: Metadata) -> Any:
    from astropy.wcs import WCS  # few runs need it

    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # astropy has many ways of failing
        header = fits.Header.fromstring(meta.fits_header or "")
        hdus = fits.HDUList([fits.PrimaryHDU(), *unpack_tables(meta.fits_tables)])
        try:
            return WCS(header, hdus)
        except ValueError:  # it takes distortions only on two axes
            return WCS(header, hdus, naxis=2)
    return None
