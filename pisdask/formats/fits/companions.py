"""What an open image's FITS file holds besides it: its maps, and the cards that explain a mask."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from astropy.io import fits

from pisdask.formats.fits import roles
from pisdask.formats.fits.read import opened
from pisdask.formats.fits.roles import Extension
from pisdask.images.image import ArrayPixels, Image


@dataclass(frozen=True, eq=False)
class CardedPixels(ArrayPixels):
    """Those of an HDU in memory, which has no file in which to look up its `cards`."""

    cards: dict[str, Any]


def companions(image: Image) -> list[Extension]:
    if image.hdu is None or (path := image.pixels.file()) is None:
        return []
    with warnings.catch_warnings(action="ignore"), opened(path) as hdus:
        return roles.companions(roles.extensions(hdus), image.hdu)


def cards(image: Image) -> dict[str, Any]:
    """The image's cards over those of its primary HDU. An image converted from FITS still has most of them."""
    if isinstance(image.pixels, CardedPixels):
        return image.pixels.cards
    with warnings.catch_warnings(action="ignore"):
        if image.hdu is None or (path := image.pixels.file()) is None:
            return values_of(fits.Header.fromstring(image.meta.fits_header or ""))
        with opened(path) as hdus:
            return values_of(hdus[0].header) | values_of(hdus[image.hdu].header)


def values_of(header: Any) -> dict[str, Any]:
    found = {}
    for card in header.cards:
        with suppress(fits.VerifyError, ValueError):
            found[card.keyword.upper()] = card.value
    return found
