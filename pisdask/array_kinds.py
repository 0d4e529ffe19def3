"""Telling other libraries' images apart without importing them: an object's library is loaded already."""

import sys
from dataclasses import dataclass
from enum import Enum
from typing import Any


@dataclass(frozen=True, eq=False)
class Hdus:
    """An `HDUList` that will not be taken for a list of images."""

    hdus: Any


class Kind(Enum):
    """Each with the module and the names of its classes."""

    HDUS = (__name__, "Hdus")
    HDU = ("astropy.io.fits", "PrimaryHDU", "ImageHDU", "CompImageHDU", "BinTableHDU")
    NDDATA = ("astropy.nddata", "NDData")
    UNCERTAINTY = ("astropy.nddata", "NDUncertainty")
    QUANTITY = ("astropy.units", "Quantity")
    MASKED = ("astropy.utils.masked", "Masked")
    XARRAY = ("xarray", "DataArray")


def _is_a(value: Any, module: str, *names: str) -> bool:
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in names))


def kind_of(value: Any) -> Kind | None:
    """None for a plain array, and for anything else. A masked `Quantity` is a `QUANTITY`."""
    return next((kind for kind in Kind if _is_a(value, *kind.value)), None)


def is_dask(value: Any) -> bool:
    return hasattr(value, "dask") and hasattr(value, "blocks")


def sealed(value: Any) -> Any:
    """With `Hdus` for each `HDUList`, also within lists."""
    if _is_a(value, "astropy.io.fits", "HDUList"):
        return Hdus(value)
    return type(value)(map(sealed, value)) if type(value) in (list, tuple) else value
