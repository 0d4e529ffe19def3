"""Order statistics of finite values. NumPy's own select several ranks at once, which is not vectorised."""

import numpy as np
from numpy.typing import NDArray

from pisdask.arrays import Floats


def quantile(values: Floats, share: float) -> float:
    """As `numpy.quantile`, of all the values."""
    rank, rest = divmod(share * (values.size - 1), 1)
    parted = np.partition(values, at := int(rank), None)
    low = float(parted[at])
    return low + rest * (float(parted[at + 1 :].min()) - low) if rest else low


def median(values: Floats) -> float:
    return quantile(values, 0.5)


def ascending(values: Floats) -> NDArray[np.int64]:
    """The indices that sort a line of values. Those that agree in about nine digits above the least keep their order.

    Each index takes the place of its value's last bits, since a plain sort is several times as quick as `argsort`.
    """
    last = (1 << len(values).bit_length()) - 1
    keys = np.subtract(values, values.min(initial=np.inf), dtype=float).view(np.int64)
    keys &= ~last
    keys |= np.arange(len(keys))
    keys.sort()
    return np.asarray(keys & last)
