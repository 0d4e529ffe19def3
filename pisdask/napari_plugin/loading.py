"""The command's output as a layer's data."""

import math
from typing import Any

import dask.array as da
import numpy as np

from pisdask import regions
from pisdask.formats.opening import open_image
from pisdask.formats.saving import is_pyramid
from pisdask.formats.zarr.pyramid import sound_levels
from pisdask.images.axes import Axes
from pisdask.images.image import Image
from pisdask.regions import Shape
from pisdask.storage.places import locate

_MOST_LOADED = 2**26  # pixels of a result; a larger one is read as it is looked at
_MOST_IN_A_PLANE = 2**26  # without a pyramid, napari reads a whole plane while the window waits
_CHUNK_PIXELS = 2**20


def levels_of(output: str, axes: Axes, shape: Shape, lazy: bool = True) -> list[Any]:
    """An output of this `shape`, with its axes in the order of the layer's `axes`. Empty if it is too large to show."""
    path, result = locate(output), open_image(output)
    # An OME format may have reordered the axes, named them, and added or dropped some of length 1.
    free = [name for name in result.axes if result.length(name) > 1]
    unclaimed = [name for name in free if name not in axes]
    order = []
    for axis, (name, n) in enumerate(zip(axes, shape, strict=True)):
        if n > 1 and name not in free:
            unclaimed.remove(name := next(other for other in unclaimed if result.length(other) == n))
        order.append(name if n > 1 else f"single_{axis}")
    if not lazy or math.prod(shape) <= _MOST_LOADED:
        return [result.arranged(tuple(order)).read()]
    coarser = sound_levels(path, result.shape) if is_pyramid(path, result) else []
    if not coarser and math.prod(result.with_plane().length(axis) for axis in "yx") > _MOST_IN_A_PLANE:
        return []
    levels = [result, *(open_image(path / name).renamed(result.axes) for name in coarser)]
    return [_as_dask(level.arranged(tuple(order))) for level in levels]


def _as_dask(image: Image) -> Any:
    chunks = regions.block_shape(image.shape, image.chunks, _CHUNK_PIXELS)
    return da.map_blocks(
        lambda block_info: image.read(tuple(slice(*ends) for ends in block_info[None]["array-location"])),
        chunks=da.core.normalize_chunks(chunks, image.shape),
        meta=np.empty((0,) * len(chunks), image.dtype),
    )
