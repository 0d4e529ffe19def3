"""From kernels and positions as somebody gave them to a field."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pisdask.arrays import Kernel
from pisdask.errors import InputError
from pisdask.psf.parametric.profiles import MOST_PIXELS
from pisdask.psf.parametric.spec import LARGEST
from pisdask.psf.varying.field import Field
from pisdask.regions import describe_shape


def checked_field(values: Any, places: Mapping[str, Any], name: str) -> Field:
    """`values` has a leading axis for each of `places`, which are ordered z, y, x. The nodes come out sorted."""
    kernels, nodes = _numbers(values), {axis: _nodes(line, axis, name) for axis, line in places.items()}
    counts = tuple(map(len, nodes.values()))
    if kernels is None or not kernels.size:
        raise InputError(f"{name} has no array of real numbers for its kernels; give all of them one shape")
    if kernels.shape[: len(counts)] != counts or kernels.ndim - len(counts) not in (2, 3):
        raise InputError(
            f"{name} has {describe_shape(counts)} nodes along {', '.join(nodes)}, and its kernels are "
            f"{describe_shape(kernels.shape) or 'one value'}; give a leading axis of each of those lengths, in that "
            "order, and then the PSF's 2 or 3 axes"
        )
    if kernels.size > MOST_PIXELS:
        raise InputError(f"{name} has {kernels.size} pixels, over the limit of {MOST_PIXELS}; use fewer nodes")
    for axis, line in enumerate(nodes.values()):
        kernels = kernels.take(np.argsort(line), axis)
    space = "zyx" if "z" in nodes or kernels.ndim - len(counts) == 3 else "yx"
    lines = tuple(np.sort(nodes.get(axis, np.zeros(1))) for axis in space)
    return Field(kernels.reshape(*map(len, lines), *(1, *kernels.shape[len(counts) :])[-len(space) :]), lines)


def _numbers(values: Any) -> Kernel | None:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):  # ragged lists
        return None
    return array if array.dtype.kind in "fiub" else None


def _nodes(values: Any, axis: str, name: str) -> Kernel:
    line = _numbers(values)
    if line is None or line.ndim != 1 or not line.size or not np.all(np.abs(line) <= LARGEST):
        shown = " ".join(repr(values).split())[:60]
        raise InputError(f"{axis} of {name} is {shown}; give a list of finite pixel positions, one for each node")
    if len(np.unique(line)) < len(line):
        raise InputError(f"{axis} of {name} lists a position twice; give each node its own")
    return line.astype(float)
