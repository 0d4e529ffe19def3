"""Parts of kernels that rank the 5 x 5 pixels around one, as far as they lie within the plane."""

from pisdask.arrays import Floats
from pisdask.operators.simd.compiled import part


@part
def median_around(level: Floats, weight: Floats, y: int, x: int, spare: Floats) -> tuple[float, int]:
    """Of those that have a weight, and how many do. `spare` has room for all."""
    count = 0
    for i in range(max(y - 2, 0), min(y + 3, level.shape[0])):
        for j in range(max(x - 2, 0), min(x + 3, level.shape[1])):
            if weight[i, j] > 0:
                at, count = count, count + 1
                while at and spare[at - 1] > level[i, j]:
                    spare[at], at = spare[at - 1], at - 1
                spare[at] = level[i, j]
    return spare[count // 2], count


@part
def count_beyond(level: Floats, y: int, x: int, sign: float, gap: float) -> int:
    """Those that lie at least `gap` below the middle one, or above it for a `sign` of -1."""
    count = 0
    for i in range(max(y - 2, 0), min(y + 3, level.shape[0])):
        for j in range(max(x - 2, 0), min(x + 3, level.shape[1])):
            count += sign * (level[y, x] - level[i, j]) >= gap
    return count
