"""Values that pile up at an end of the range, where a detector or a file format cut them off."""

from collections.abc import Sequence

import numpy as np

from pisdask.operators.simd.compiled import Floats

_LEAST_PILE = 6  # pixels; the brightest few of an integer image can be equal by chance
_NEIGHBOURS = 4  # distinct values that the pile is compared with
_HIGHER = 4.0  # times their largest count. Every tail of a noise distribution falls instead.
_MOST_SHARE = 0.3  # of the pixels; beyond it the value is the scene's own level


def saturation_of(pieces: Sequence[Floats]) -> float | None:
    """The highest value, if many more pixels have it than any value just below."""
    values = np.concatenate([piece[np.isfinite(piece)] for piece in pieces])
    if not len(values):
        return None
    top = values.max()
    pile = int(np.count_nonzero(values == top))
    if not _LEAST_PILE <= pile <= _MOST_SHARE * len(values):
        return None
    below = np.unique(values[values < top], return_counts=True)[1][-_NEIGHBOURS:]
    return float(top) if len(below) == _NEIGHBOURS and pile > _HIGHER * below.max() else None
