"""Gaps in the data that could hide a clipped star, with or without a trail of bled charge."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.arrays import Flags, Kernel
from pisdask.model.view import View
from pisdask.regions import Region

WIDEST = 5  # the largest stamp, over the usual one
_BRIGHT = 15.0  # standard deviations above the background, which the pixels around a clipped core all reach
_LARGEST = 2  # times the largest stamp's box; a gap of more pixels is padding


def _suspects(view: View, radii: NDArray[np.intp]) -> Iterator[tuple[Region, Flags]]:
    """Each gap beside bright pixels, in its box."""
    missing, expected = view.weight == 0, view.weight * view.background.total
    # Single pixels and columns hide too little of a star to need a wider stamp.
    solid = missing[..., 1:, 1:] & missing[..., :-1, 1:] & missing[..., 1:, :-1] & missing[..., :-1, :-1]
    lit = (view.counts > expected + _BRIGHT * np.sqrt(expected + 1))[..., :-1] & missing[..., 1:]
    if solid.any() and lit.any():
        labels, _ = ndimage.label(missing)
        boxes = ndimage.find_objects(labels)
        for number in np.intersect1d(labels[..., 1:, 1:][solid], labels[..., 1:][lit]):
            box = boxes[number - 1]
            if np.count_nonzero(gap := labels[box] == number) <= _LARGEST * np.prod(2 * WIDEST * radii + 1):
                yield box, gap


def gaps(view: View, radii: NDArray[np.intp]) -> tuple[View, Kernel, NDArray[np.intp]]:
    """The deepest place of each, with a stamp that reaches past it.

    The view that comes back lacks their rims too, since the pixel at the end of a trail holds some bled charge.
    """
    places, sizes, rims = [], [], np.zeros(view.weight.shape, bool)
    for box, gap in () if view.weight.all() else _suspects(view, radii):
        depth = ndimage.distance_transform_edt(np.pad(gap, 1), 1 / radii)
        middle = np.argwhere(depth == depth.max()).mean(0) - 1
        if depth.max() < WIDEST - 0.5 and gap[*np.rint(middle).astype(int)]:  # that of a frame lies outside it
            places.append(middle + [part.start for part in box])
            sizes.append(min(math.ceil(depth.max() + 1), WIDEST))
            # One at an edge may be padding. Only its rim then keeps a fit from hiding any flux in it.
            inner = all(box[axis].start > 0 and box[axis].stop < rims.shape[axis] for axis in (-2, -1))
            rims[box] |= gap & inner
    if places:
        weight = view.weight * ~ndimage.binary_dilation(rims)
        view = replace(view, counts=view.counts * (weight > 0), weight=weight)
    return view, np.reshape(places, (-1, len(radii))), np.array(sizes, np.intp)
