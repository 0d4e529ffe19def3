"""astropy's `NDData` and `CCDData`, read as the FITS file that they would be written to."""

import copy
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from astropy import nddata
from astropy.io import fits

from pisdask.errors import InputError, warn
from pisdask.formats.fits.description import Description
from pisdask.formats.objects import worlds
from pisdask.formats.objects.carrier import ERROR, IMAGE, Carrier, OwnMap, Restoration, spread_over
from pisdask.formats.objects.hdus import header_of
from pisdask.formats.objects.quantity import like, text_of
from pisdask.images import axes, wcs
from pisdask.images.image import Image, from_array
from pisdask.images.value_units import factor_between, is_known

# By `uncertainty_type`: its option, and the power of the data's unit that it has.
UNCERTAINTIES = {"std": ("error", 1), "var": ("variance", 2), "ivar": ("weight", -2)}
# Cards of other coordinate systems than the one that an object's `wcs` stands for.
_OTHER_WORLDS = re.compile(r"LT[VM].*|EPOCH|.*\d[A-Z]|(WCSAXES|WCSNAME|L(ON|AT)POLE|RADESYS|EQUINOX)[A-Z]")
_CLASSES = (nddata.CCDData, nddata.NDDataArray, nddata.NDDataRef, nddata.NDData)  # a subclass may need more to be made


class NDDataCarrier(Carrier):
    def __init__(self, source: Any, name: str) -> None:
        super().__init__(np.asanyarray(source.data), name)
        self._source, self._name, self.psf = source, name, source.psf
        bare, header, tables = self.image, _as_header(source.meta), list[Any]()
        if source.wcs is not None:
            cards, tables = worlds.as_cards(source.wcs, bare.shape, name)
            with warnings.catch_warnings(action="ignore"):
                _without_world(header).extend(cards, update=True)
        image = Description.of(header, None, tables).applied(bare, name)
        if source.unit is not None:
            image = image.described(image.meta.replace(unit=text_of(source.unit)))
        self.image = image.renamed(bare.axes) if axes.colour_last(bare.axes, bare.shape) else image
        if source.uncertainty is not None and source.uncertainty.array is not None:
            kind = UNCERTAINTIES.get(source.uncertainty.uncertainty_type, ("unknown",))[0]
            self.maps = [OwnMap(kind, f"the {type(source.uncertainty).__name__} of {name}", self._uncertainty)]
        self.bring_mask(source.mask, name)

    def _uncertainty(self) -> Image:
        """In the data's unit."""
        given, unit, name = self._source.uncertainty, self._source.unit, f"the uncertainty of {self._name}"
        layer = from_array(spread_over(np.ma.filled(given.array, 0), self.image, name))
        if given.unit is None or not is_known(unit):
            return layer
        wanted = unit ** UNCERTAINTIES[given.uncertainty_type][1]
        if (factor := factor_between(given.unit, wanted)) is None:
            raise InputError(f"its unit {given.unit} cannot be converted to {wanted}")
        return layer.scaled(factor)

    def given_back(self, result: Restoration) -> dict[str, Any]:
        source, masked, planes = self._source, result.masked(), {}
        kind = next(own for own in _CLASSES if isinstance(source, own))
        for name, values in result.planes.items():
            unit = None if source.unit is None else like(source.unit, result.unit_of(name))
            error = result.planes.get(ERROR) if name == IMAGE else None
            planes[name] = kind(
                values,
                uncertainty=None if error is None else nddata.StdDevUncertainty(error, copy=False),
                mask=masked.copy() if masked.any() or source.mask is not None else None,
                wcs=self._world(result),
                meta=self._meta(result, name),
                unit=unit,
            )
        return planes

    def _world(self, result: Restoration) -> Any:
        if (given := self._source.wcs) is None:
            return None
        if not result.combined:
            return worlds.sliced(given, result.region)
        if "CRPIX1" not in str(result.image.meta.fits_header) or not (world := wcs.any_world_in(result.image.meta)):
            warn(f"the WCS of {self._name} cannot be carried over to the combined image, which has none")
            return None
        return worlds.sliced(world, tuple(slice(0, n) for n in result.image.shape))

    def _meta(self, result: Restoration, name: str) -> Any:
        """A header, or the caller's own mapping with what has changed among the entries that a header can hold."""
        given = self._source.meta
        with warnings.catch_warnings(action="ignore"):
            before, after = _as_header(given), header_of(result, name)
            if self._source.wcs is not None:
                _without_world(after)
            if "BUNIT" not in before:
                after.remove("BUNIT", ignore_missing=True)
            if isinstance(given, fits.Header):
                return after
            meta = copy.deepcopy(dict(given))
            for key in [key for key in meta if _is_keyword(key) and key in before]:
                if key not in after:
                    del meta[key]
                elif after[key] != before[key] and not _is_rounded(before[key], after[key]):
                    meta[key] = after[key]
            if self._source.wcs is None:  # a new grid may need other cards
                meta |= {key: after[key] for key in after if key not in before and wcs.WORLD_CARD.fullmatch(key)}
            return meta


def _is_keyword(key: Any) -> bool:
    """Whether it is that of a card with one value. A header would take wildcards as a search."""
    return (
        isinstance(key, str)
        and key.upper() not in ("", "END", "CONTINUE", "HISTORY", "COMMENT")
        and key.replace(" ", "").replace("-", "").replace("_", "").replace(".", "").isalnum()
        and "..." not in key
    )


def _is_rounded(value: Any, written: Any) -> bool:
    return isinstance(value, float) and isinstance(written, float) and abs(written - value) <= 1e-13 * abs(value)


def _as_header(meta: Mapping[Any, Any]) -> Any:
    """A new one, of the entries that FITS can hold."""
    if isinstance(meta, fits.Header):
        return meta.copy()
    header = fits.Header()
    for key, given in meta.items():
        value = given.item() if isinstance(given, np.generic) else given
        if _is_keyword(key) and isinstance(value, str | int | float):
            with suppress(ValueError, fits.VerifyError), warnings.catch_warnings(action="ignore"):
                card = fits.Card(key.upper(), value)
                if fits.Card.fromstring(card.image).keyword == card.keyword:
                    header.append(card)
    return header


def _without_world(header: Any) -> Any:
    for keyword in {key for key in header if wcs.WORLD_CARD.fullmatch(key) and not _OTHER_WORLDS.fullmatch(key)}:
        header.remove(keyword, ignore_missing=True, remove_all=True)
    return header
