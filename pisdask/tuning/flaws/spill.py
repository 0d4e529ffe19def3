"""The pixel at each end of a trail of bled charge, which is neither full nor free of it."""

import numpy as np

from pisdask.operators.simd.compiled import Flags, Floats

_TRAIL = 3  # missing pixels before it
_STEEPER, _SURE = 2.0, 8.0  # it exceeds so many times the fall between the next two, by so many standard deviations


def find_spill(counts: Floats, weight: Floats) -> Flags:
    found, missing = np.zeros(counts.shape, bool), weight == 0
    if not missing.any():
        return found
    for axis in (-2, -1):
        for way in (slice(None), slice(None, None, -1)):
            values, weights, gone, out = (np.moveaxis(a, axis, 0)[way] for a in (counts, weight, missing, found))
            count = max(len(gone) - _TRAIL - 2, 0)
            ends = np.logical_and.reduce([gone[n : n + count] ^ (n >= _TRAIL) for n in range(_TRAIL + 3)])
            first, *rest = np.nonzero(ends)
            places = [(first + _TRAIL + n, *rest) for n in range(3)]
            own, near, far = (values[at] / weights[at] for at in places)
            noise = np.sqrt((np.maximum(own, 0) + 1) / weights[places[0]])
            out[places[0]] |= own - near > _STEEPER * np.maximum(near - far, 0) + _SURE * noise
    return found
