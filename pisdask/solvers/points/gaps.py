"""Gaps in the data that could hide a clipped star, with or without a trail of bled charge."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.operators.sources import Sources
from pisdask.solvers.problem import Observation

WIDEST = 4  # the largest stamp, over the usual one
_BRIGHT = 15.0  # standard deviations above the background, which the pixels around a clipped core all reach
_LARGEST = 2  # times the largest stamp's box; a gap of more pixels is padding


def gaps(seen: Observation, radii: NDArray[np.intp]) -> Sources:
    """The deepest place of each gap beside bright pixels, with a stamp that reaches past it."""
    places, sizes, missing = [], [], seen.weight == 0
    if missing.any():
        expected = seen.weight * seen.background
        bright = seen.counts > expected + _BRIGHT * np.sqrt(expected + 1)
        labels, _ = ndimage.label(missing)
        # Single pixels and columns hide too little of a star to need a wider stamp.
        solid = missing[..., 1:, 1:] & missing[..., :-1, 1:] & missing[..., 1:, :-1] & missing[..., :-1, :-1]
        lit = labels[..., 1:][bright[..., :-1] & missing[..., 1:]]
        numbers = np.intersect1d(labels[..., 1:, 1:][solid], lit)
        boxes = ndimage.find_objects(labels) if len(numbers) else []
        for number, box in ((number, boxes[number - 1]) for number in numbers):
            if np.count_nonzero(gap := labels[box] == number) > _LARGEST * np.prod(2 * WIDEST * radii + 1):
                continue
            depth = ndimage.distance_transform_edt(np.pad(gap, 1), 1 / radii)
            if depth.max() < WIDEST - 0.5:
                places.append(np.argwhere(depth == depth.max()).mean(0) - 1 + [part.start for part in box])
                sizes.append(min(math.ceil(depth.max() + 1), WIDEST))
    return Sources.at(np.reshape(places, (-1, missing.ndim)), np.array(sizes, np.intp))
