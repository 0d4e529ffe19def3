"""A plain array, and what every other kind of object adds to it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pisdask.array_kinds import is_dask
from pisdask.arrays import Flags, Floats
from pisdask.errors import InputError, reason
from pisdask.formats.tables.column import Column
from pisdask.images.image import Image, from_array
from pisdask.regions import Region, describe_shape

IMAGE, ERROR = "image", "error"  # the planes that have the input's unit


@dataclass(frozen=True, eq=False)
class OwnMap:
    """A map that comes with an image. `kind` is its option, and `source` makes that option's value.

    `is_plain` marks an object's `mask`, in which every non-zero value is known to be bad.
    """

    kind: str
    label: str
    source: Callable[[], str | Image]
    is_plain: bool = False


@dataclass(frozen=True, eq=False)
class Restoration:
    """`planes` are by name, and `image` describes them. `masked` finds the pixels that were masked or have no value.

    They are `region` of the input, or if they are `combined`, of a new grid.
    """

    planes: Mapping[str, Floats]
    image: Image
    region: Region
    combined: bool
    masked: Callable[[], Flags]

    def unit_of(self, name: str) -> str | None:
        return self.image.meta.unit if name in (IMAGE, ERROR) else None


class Carrier:
    """An image in memory, with the maps and the PSF that it brings."""

    maps: Sequence[OwnMap] = ()
    psf: Any = None

    def __init__(self, source: Any, name: str) -> None:
        self.image = array_image(source, name)

    def given_back(self, result: Restoration) -> dict[str, Any]:
        """Each plane as an object of this kind."""
        return dict(result.planes)

    def coordinates(self, result: Restoration) -> dict[str, Column]:
        """By axis, those that are given pixel by pixel."""
        return {}

    def bring_mask(self, mask: Any, name: str) -> None:
        label = f"the mask of {name}"
        if mask is not None and (flags := spread_over(mask, self.image, label)).any():
            self.maps = [*self.maps, OwnMap("mask", label, lambda: from_array(flags), is_plain=True)]

    def mask_as_gaps(self) -> None:
        """Put NaN at the pixels of a mask that lies beside the values, which then is no map."""
        for own in self.maps:
            if own.is_plain and isinstance(mask := own.source(), Image):
                gaps = array_image(np.ma.array(self.image.read(), mask=mask.read() != 0), "the array")
                self.image = replace(self.image, pixels=gaps.pixels, dtype=gaps.dtype)
        self.maps = [own for own in self.maps if not own.is_plain]


def spread_over(values: Any, image: Image, name: str) -> Any:
    try:
        return np.broadcast_to(np.asarray(values), image.shape)
    except ValueError:
        shapes = f"{describe_shape(np.shape(values))} and its data {describe_shape(image.shape)}"
        raise InputError(f"{name} is {shapes}; give both the same shape") from None


def array_image(source: Any, name: str) -> Image:
    """The masked pixels of a masked array become NaN."""
    try:
        source = _as_numpy_masks(source)
        array = source if is_dask(source) else np.asanyarray(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array ({reason(error)}); give a NumPy or Dask array") from error
    if any(math.isnan(n) for n in array.shape):
        raise InputError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")
    if array.dtype.kind not in "fiub" or array.ndim < 2 or not array.size:
        shape = describe_shape(array.shape) or "a single value"
        raise InputError(f"{name} is {shape} of type {array.dtype}; give real numbers on 2 or more axes, none empty")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    return from_array(np.asarray(array) if isinstance(array, np.ndarray) else array)


def _as_numpy_masks(source: Any) -> Any:
    """In a list or a Dask array, astropy's classes keep a mask beside their values, which NumPy would drop."""
    if is_dask(source):
        if not hasattr(source._meta, "unmasked"):
            return source
        return source.map_blocks(_as_numpy_masks, meta=np.ma.empty((0,) * source.ndim, source.dtype))
    if isinstance(source, list | tuple) and any(hasattr(part, "mask") for part in source):
        return np.ma.array([_as_numpy_masks(part) for part in source])
    mask = getattr(source, "mask", None)
    if isinstance(source, np.ma.MaskedArray) or not isinstance(mask, np.ndarray):
        return source
    return np.ma.array(np.asarray(getattr(source, "unmasked", source.data)), mask=mask != 0)
