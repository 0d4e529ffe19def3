"""Gaps in the data that could hide a clipped star, with or without a trail of bled charge."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.model.view import View
from pisdask.regions import Region
from pisdask.significance import SIGNIFICANT, share_of

WIDEST = 5  # the largest stamp, over the usual one
_BRIGHT = 3 * SIGNIFICANT  # standard deviations above the background, which the pixels around a clipped core all reach
_LARGEST = 2  # times the largest stamp's box; a gap of more pixels is padding
_REFUTED = 10  # one part in so many of a star's squared significance; somewhat wrong wings miss under half that


def _suspects(view: View, radii: NDArray[np.intp]) -> Iterator[tuple[Region, Flags]]:
    """Each gap beside bright pixels, in its box."""
    missing = view.weight == 0
    # Single pixels and columns hide too little of a star to need a wider stamp.
    solid = missing[..., 1:, 1:] & missing[..., :-1, 1:] & missing[..., 1:, :-1] & missing[..., :-1, :-1]
    if solid.any():
        expected, labels = view.weight * view.background.total, ndimage.label(missing)[0]
        lit = (view.counts > expected + _BRIGHT * np.sqrt(expected + 1))[..., :-1] & missing[..., 1:]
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
            rims[box] |= gap
    if places:
        weight = view.weight * ~ndimage.binary_dilation(rims)
        view = replace(view, counts=view.counts * (weight > 0), weight=weight)
    return view, np.reshape(places, (-1, len(radii))), np.array(sizes, np.intp)


def upheld(view: View, light: Floats, place: Kernel, radii: NDArray[np.intp]) -> float:
    """From 1 to 0, as the counts around a gap fall short of the `light` that was fitted. Bled charge only adds."""
    box = tuple(slice(max(round(at - n), 0), round(at + n) + 1) for at, n in zip(place, radii, strict=True))
    sky = view.weight[box] * view.background.total[box].astype(float) + 1
    mean = np.sqrt(sky + view.weight[box] * light[box])
    short = np.maximum(mean - np.sqrt(np.maximum(view.counts[box], 0) + 1), 0)
    return float(1 - share_of(_REFUTED * np.square(short).sum() / (np.square(mean - np.sqrt(sky)).sum() + 1)))
