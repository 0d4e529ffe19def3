"""Small filters on slabs: the rows of an image, where `row` is 0, or the planes of a stack, with rows that long.

They treat a slab as one long row and read a little beyond it, so values near an edge are meaningless but finite.
The grid's margin keeps those away from every pixel that is solved for.
"""

from pisdask.arrays import Floats
from pisdask.operators.simd.compiled import part
from pisdask.operators.simd.lanes import WIDTH, Lanes, advanced, advanced_twice, delayed, load, prefetch, store


@part
def _through(before: Floats, level: Floats, after: Floats, at: int) -> Lanes:
    return load(before, at) + load(after, at) + 2.0 * load(level, at)


@part
def _column(before: Floats, level: Floats, after: Floats, at: int, row: int) -> Lanes:
    total = _through(before, level, after, at)
    if row:
        total = _through(before, level, after, at - row) + _through(before, level, after, at + row) + 2.0 * total
    return total


@part
def add_roughness(
    before: Floats, level: Floats, after: Floats, size: int, row: int, scale: float, base: Floats, out: Floats
) -> None:
    """`out = base + scale (I - B) level`, where B is [1 2 1] / 4 along every axis. An empty `base` is zero."""
    share = 1 / 64 if row else 1 / 16
    left, middle = _column(before, level, after, -WIDTH, row), _column(before, level, after, 0, row)
    for i in range(0, size, WIDTH):
        right = _column(before, level, after, i + WIDTH, row)
        rough = scale * (load(level, i) - share * (delayed(left, middle) + advanced(middle, right) + 2.0 * middle))
        store(out, i, load(base, i) + rough if base.size else rough)
        left, middle = middle, right


@part
def _cell_column(near: Floats, far: Floats, at: int, row: int) -> Lanes:
    total = load(near, at) + load(far, at)
    return 0.125 * (total + load(near, at + row) + load(far, at + row)) if row else 0.25 * total


@part
def cell_means(near: Floats, far: Floats, size: int, row: int, out: Floats) -> None:
    """Over each cell of 2 pixels a side."""
    left = _cell_column(near, far, 0, row)
    for i in range(0, size, WIDTH):
        right = _cell_column(near, far, i + WIDTH, row)
        store(out, i, left + advanced(left, right))
        left = right


@part
def _four(values: Floats, at: int, step: int) -> Lanes:
    return (load(values, at) + load(values, at + step)) + (load(values, at + 2 * step) + load(values, at + 3 * step))


@part
def box(values: Floats, size: int, step: int) -> None:
    """Replace each value by the mean of four, `step` apart, of which it is the first."""
    for i in range(0, size, WIDTH):
        store(values, i, 0.25 * _four(values, i, step))


@part
def square_box(values: Floats, size: int, row: int) -> None:
    """As `box` along the rows and down the columns, in one pass."""
    first, middle = _four(values, 0, row), _four(values, WIDTH, row)
    pairs = first + advanced(first, middle)
    for i in range(0, size, WIDTH):
        right = _four(values, i + 2 * WIDTH, row)
        prefetch(values, i + 4 * row + 32 * WIDTH)
        later = middle + advanced(middle, right)
        store(values, i, 1 / 16 * (pairs + advanced_twice(pairs, later)))
        middle, pairs = right, later
