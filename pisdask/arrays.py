"""The kinds of array that modules pass to each other."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

# NumPy's annotations lose the precision in arithmetic, so these only document it. The compiled kernels check it.
Floats = NDArray[Any]  # float32
Kernel = NDArray[Any]  # float64
Flags = NDArray[np.bool_]


class Rows:
    """For a dataclass whose fields are arrays with a row for each item."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, chosen: NDArray[np.generic]) -> Self:
        return type(self)(*(values[chosen] for values in vars(self).values()))

    def __setitem__(self, chosen: NDArray[np.generic], other: Self) -> None:
        for values, new in zip(vars(self).values(), vars(other).values(), strict=True):
            values[chosen] = new

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))
