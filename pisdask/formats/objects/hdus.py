"""astropy's HDUs and `HDUList`, read by the conventions of a FITS file."""

import re
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits

from pisdask import __version__
from pisdask.array_kinds import Hdus
from pisdask.errors import InputError, reason, warn
from pisdask.formats.fits import cards, description, roles
from pisdask.formats.fits.companions import CardedPixels, values_of
from pisdask.formats.fits.layers import NAMES
from pisdask.formats.fits.write import printable
from pisdask.formats.objects.carrier import ERROR, IMAGE, Carrier, OwnMap, Restoration, array_image
from pisdask.images import wcs
from pisdask.images.image import Image

_OF_TABLES = re.compile(r"(CPDIS|CPERR|DP)\d.*|D2IM.*|AXISCORR|NPOLEXT")


class HdusCarrier(Carrier):
    """A single HDU has neither maps nor a primary header to inherit from."""

    def __init__(self, source: Any, name: str, wanted: str | None = None) -> None:
        self._is_list, self._name = isinstance(source, Hdus), name
        with warnings.catch_warnings(action="ignore"):
            self._hdus = list(source.hdus) if self._is_list else [source]
            index = self._index = description.chosen("HDUList" if self._is_list else name, self._hdus, wanted)
            found = roles.companions(roles.extensions(self._hdus), index)
        if self._is_list and not getattr(source.hdus, "_read_all", True):
            warn(f"the file of {name} was closed before its end was read, so its maps may be missed; keep it open")
        self.image = replace(self._image(index), hdu=index)
        self.maps = [OwnMap(str(one.role), one.label("HDUList"), partial(self._image, one.index)) for one in found]

    def _image(self, index: int) -> Image:
        hdu, first = self._hdus[index], self._hdus[0].header.copy()
        header = hdu.header.copy()
        try:
            values = _values(hdu)
        except Exception as error:  # astropy and its codecs have many ways of failing
            raise InputError(
                f"the pixels of {self._name} cannot be read ({reason(error)}); keep its file open during the call"
            ) from error
        if description.needs_tables(header) and not any(own.name in wcs.TABLE_NAMES for own in self._hdus):
            self._drop_tables(header)
        image = array_image(values, self._name)
        with warnings.catch_warnings(action="ignore"):
            image = replace(image, pixels=CardedPixels(values, values_of(first) | values_of(header)), format="FITS")
        return description.Description.of(header, first if index else None, self._hdus).applied(image, self._name)

    def _drop_tables(self, header: Any) -> None:
        """Without them astropy could use no part of the WCS."""
        keywords = {keyword for keyword in header if _OF_TABLES.fullmatch(keyword)}
        if any(str(header[keyword]).upper() == "LOOKUP" for keyword in keywords):
            warn(f"the WCS of {self._name} lacks its distortion's lookup tables; give the whole HDUList, with hdu=")
            for keyword in keywords:
                header.remove(keyword, ignore_missing=True, remove_all=True)

    def given_back(self, result: Restoration) -> dict[str, Any]:
        """Never compressed, which would round the values. An `HDUList` gets a list that has all layers."""
        source, planes = self._hdus[self._index], {}
        is_first = isinstance(source, fits.PrimaryHDU)
        version = {"ver": source.ver} if "EXTVER" in source.header else {}
        with warnings.catch_warnings(action="ignore"):
            for name, values in result.planes.items():
                header = header_of(result, name)
                if label := source.header.get("EXTNAME") if name == IMAGE else NAMES[name]:
                    header["EXTNAME"] = label
                header.update({"EXTVER": source.ver} if version else {})
                header.update({"UTYPE": "StdDevUncertainty"} if name == ERROR else {})
                planes[name] = (fits.PrimaryHDU if is_first and name == IMAGE else fits.ImageHDU)(values, header)
            if not self._is_list:
                return planes
            first = cards.described(self._hdus[0].header.copy(), None) if self._index else None
            hdus = [fits.PrimaryHDU(header=first)] * (not is_first) + list(planes.values())
            if (masked := result.masked()).any():
                hdus.append(fits.ImageHDU(masked.astype(np.uint8), name="MASK", **version))
            return planes | {IMAGE: fits.HDUList(hdus + wcs.unpack_tables(result.image.meta.fits_tables))}


def header_of(result: Restoration, name: str) -> Any:
    """Of one of its planes."""
    header = fits.Header.fromstring(result.image.meta.fits_header or "")
    if unit := result.unit_of(name):
        header["BUNIT"] = printable(unit)
    else:
        header.remove("BUNIT", ignore_missing=True, remove_all=True)
    header.add_history(f"Restored by pisdask {__version__}")
    return header


def _values(hdu: Any) -> Any:
    """Scaled, and with NaN for BLANK. Loading scaled `data` would rewrite the caller's header, so a section is read."""
    header = hdu.header
    bits, scale, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if bits > 0 else None
    if "data" in vars(hdu) or ((scale, zero, blank) == (1, 0, None) and not isinstance(hdu, fits.CompImageHDU)):
        values = np.asanyarray(hdu.data)
        # astropy drops the cards that it has applied, except where it has changed an integer's sign.
        is_stored = values.dtype.kind == ("f" if bits < 0 else "u" if bits == 8 else "i")
    else:
        values, is_stored = np.asarray(hdu.section[...]), getattr(hdu, "_do_not_scale_image_data", False)
    gaps = np.ma.getmask(values)
    if isinstance(blank, int) and (values.dtype.kind in "iu" or blank == 0):
        gaps = gaps | (values == (blank if is_stored else blank + (int(zero) if float(zero).is_integer() else zero)))
    values = np.ma.getdata(values)
    if is_stored and (scale, zero) != (1, 0):
        values = values.astype(np.result_type(values.dtype, np.float32)) * scale + zero
    return np.where(gaps, np.nan, values.astype(np.result_type(values.dtype, np.float32))) if gaps.any() else values
