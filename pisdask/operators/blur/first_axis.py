"""Direct convolution along the first axis of a complex array, with other taps for each column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.operators.simd.compiled import Floats, kernel, part
from pisdask.operators.simd.lanes import LINE, WIDTH, Lanes, aligned, full, imaginaries, load, prefetch, reals, store

_GROUP = 6  # results made at a time


def arranged(slabs: Sequence[NDArray[Any]]) -> Floats:
    """The taps as `[vector of columns, tap, lane]`. They are centred at `n // 2`, and padded to an odd number."""
    flat = np.reshape(slabs, (len(slabs), -1)).view(np.float32)
    flat = np.pad(flat, [(0, 1 - len(flat) % 2), (0, -flat.shape[1] % WIDTH)])
    taps = aligned((flat.shape[1] // WIDTH, len(flat), WIDTH))
    taps[...] = flat.reshape(len(flat), -1, WIDTH).swapaxes(0, 1)
    return taps


@part
def _added(sums: tuple[Lanes, Lanes], real: Lanes, imaginary: Lanes, value: Lanes) -> tuple[Lanes, Lanes]:
    return sums[0] + real * value, sums[1] + imaginary * value


@kernel("f4[:, ::1], i8, i8, f4[:, :, ::1], i8, i8, i8, f4[::1], f4[:, ::1], b1")
def _convolve(
    values: Floats,
    start: int,
    stop: int,
    taps: Floats,
    sign: int,
    first: int,
    last: int,
    column: Floats,
    out: Floats,
    add: bool,
) -> None:
    pitch, count, zero = values.shape[1], taps.shape[1], full(0.0)
    corner, turn = first - count // 2, reals(full(-1.0 * sign), full(1.0 * sign))
    for block in range(len(taps)):
        x, own = block * WIDTH, taps[block]
        for slab in range(max(start, corner), min(stop, last + count // 2)):
            store(column, (slab - corner) * WIDTH, load(values, slab * pitch + x))
        for slab in range(first, last, _GROUP):
            skipped = max(start - slab + count // 2 - _GROUP + 1, 0)  # taps that meet no source
            at, tap = (slab - first + skipped) * WIDTH, (count - 1 - skipped if sign > 0 else skipped) * WIDTH
            p = q = r = s = t = u = (zero, zero)
            b, c, d = load(column, at), load(column, at + WIDTH), load(column, at + 2 * WIDTH)
            e, f = load(column, at + 3 * WIDTH), load(column, at + 4 * WIDTH)
            for k in range(min(count, stop - slab + count // 2) - skipped):
                a, b, c, d, e, f, factor = b, c, d, e, f, load(column, at + (k + 5) * WIDTH), load(own, tap)
                re, im, tap = reals(factor, factor), imaginaries(factor, factor), tap - sign * WIDTH
                p, q, r = _added(p, re, im, a), _added(q, re, im, b), _added(r, re, im, c)
                s, t, u = _added(s, re, im, d), _added(t, re, im, e), _added(u, re, im, f)
            sums = (p, q, r, s, t, u)
            for i in range(_GROUP):
                if slab + i < last:
                    straight, crossed = sums[i]
                    swapped = reals(imaginaries(crossed, crossed), crossed)
                    to, result = (slab + i) * pitch + x, straight + turn * swapped
                    store(out, to, result + load(out, to) if add else result)
                    prefetch(out, to + 2 * LINE)


def convolve(
    values: Floats, source: slice, taps: Floats, sign: int, target: slice, out: Floats, add: bool = False
) -> None:
    """Convolve the slabs `source` into the slabs `target` of `out`, or apply the adjoint if `sign` is -1.

    `values` holds real and imaginary parts in turn, in rows of whole vectors. `out` is alike, and may be `values`.
    """
    # Room for the loads ahead of a group whose taps all miss the source.
    column = aligned((max(target.stop, source.start) - target.start + taps.shape[1] + _GROUP) * WIDTH)
    _convolve(values, source.start, source.stop, taps, sign, target.start, target.stop, column, out, add)
