"""Direct convolution with a short sum of products of even profiles, in one pass through the image.

The kernel is `K[z, y, x] = Σ deep[a, |z|] across[a, |x|, b] down[b, |y|]`. Four planes and four rows are made at a
time, so that what lies between the three filters stays in the cache. Larger groups gain nothing.
"""

import math
from dataclasses import dataclass

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.operators.simd.compiled import Steps, kernel, part
from pisdask.operators.simd.lanes import (
    LINE,
    WIDE,
    WIDTH,
    Lanes,
    aligned,
    full_wide,
    item,
    load,
    load_wide,
    prefetch,
    store,
)
from pisdask.regions import Region

MOST_TERMS = 8  # of `b`; each has its running sum in a register
NOWHERE = -1  # in a table of sources: zero
_GROUP = 4
_REPEATED = _GROUP - 1  # slots at the end of a ring, so that no group has to wrap around
_LEAST_STRIP = 320  # columns
_RING_FLOATS = 64_000
Four = tuple[Lanes, Lanes, Lanes, Lanes]


@dataclass(frozen=True, eq=False)
class SeparableSum:
    """Halves of profiles, from the centre out. `across[a]` is zero for all `b` from `fan[a]` on."""

    deep: Floats
    across: Floats
    down: Floats
    fan: Steps

    @property
    def radii(self) -> tuple[int, int, int]:
        return self.deep.shape[1] - 1, self.down.shape[1] - 1, self.across.shape[1] - 1

    @property
    def cost(self) -> int:
        """Products for each pixel. Reading a line's values takes as long as three with them."""
        deep, down, across = (radius + 1 for radius in self.radii)
        return int(len(self.deep) * deep + np.maximum(self.fan, 3).sum() * across + len(self.down) * down)


@part
def _copy(source: Floats, at: int, target: Floats, to: int, count: int) -> None:
    whole = count & -WIDTH
    for i in range(0, whole, WIDTH):
        store(target, to + i, load(source, at + i))
    for i in range(whole, count):
        target[to + i] = item(source, at + i)


@part
def _paired(values: Floats, first: int, second: int, tap: float, sums: Four) -> Four:
    """Add `tap` times the sum of the four successive vectors from `first` on and of those from `second` on."""
    return (
        sums[0] + tap * (load_wide(values, first) + load_wide(values, second)),
        sums[1] + tap * (load_wide(values, first + WIDE) + load_wide(values, second + WIDE)),
        sums[2] + tap * (load_wide(values, first + 2 * WIDE) + load_wide(values, second + 2 * WIDE)),
        sums[3] + tap * (load_wide(values, first + 3 * WIDE) + load_wide(values, second + 3 * WIDE)),
    )


@part
def _slide(ring: Floats, first: int, stop: int, centre: int, taps: Floats, sums: Four) -> Four:
    """Add the filtered values of four successive vectors, from `centre` on, of a ring that spans `first:stop`.

    Its first three vectors are repeated after `stop`.
    """
    above = below = centre
    for k in range(taps.size):
        sums = _paired(ring, above, below, item(taps, k), sums)
        above, below = (above if above > first else stop) - WIDE, below + WIDE if below + WIDE < stop else first
    return sums


@part
def _deepen(source: Floats, planes: Steps, deep: Floats, stack: Floats, lines: Floats, guard: int) -> None:
    """Filter one row of every plane in `planes` along z, into `lines[plane, a]`."""
    zero, apart, ahead = full_wide(0.0), lines.strides[0] // 4, source.strides[0] // 4
    for x in range(0, source.shape[1], WIDE):
        for i, plane in enumerate(planes):
            if plane == NOWHERE:
                store(stack, i * WIDE, zero)
            elif x + WIDE <= source.shape[1]:
                store(stack, i * WIDE, load_wide(source, plane * ahead + x))
                for line in range(0, WIDE, LINE):
                    prefetch(source, plane * ahead + x + line + 2 * WIDE)
            else:
                store(stack, i * WIDE, zero)
                _copy(source, plane * ahead + x, stack, i * WIDE, source.shape[1] - x)
        for a in range(len(deep)):
            sums = _slide(stack, 0, stack.size, (deep.shape[1] - 1) * WIDE, deep[a], (zero, zero, zero, zero))
            for i in range(_GROUP):
                store(lines, i * apart + a * lines.shape[2] + guard + x, sums[i])


@part
def _mix(lines: Floats, centre: int, across: Floats, fan: Steps, ring: Floats, slot: int, blocks: int) -> None:
    """Filter `lines[a]` along x, into `ring[block, b, slot]`."""
    terms, apart = ring.shape[1], ring.shape[2] * WIDE
    # One sum alone would wait for its own last product, so a single term makes four blocks at a time.
    grouped, zero = blocks - blocks % _GROUP if len(fan) == terms == 1 else 0, full_wide(0.0)
    for block in range(0, grouped, _GROUP):
        at, four = centre + block * WIDE, (zero, zero, zero, zero)
        for k in range(across.shape[1]):
            four = _paired(lines, at - k, at + k, item(across, k * MOST_TERMS), four)
        for i in range(_GROUP):
            store(ring, (block + i) * apart + slot * WIDE, four[i])
    for block in range(grouped, blocks):
        p = q = r = s = t = u = v = w = zero
        for a in range(len(fan)):
            at, count, taps = a * lines.shape[1] + centre + block * WIDE, fan[a], across[a]
            for k in range(len(taps)):
                pair, tap = load_wide(lines, at - k) + load_wide(lines, at + k), k * MOST_TERMS
                p += item(taps, tap) * pair
                if count > 1:
                    q += item(taps, tap + 1) * pair
                    r += item(taps, tap + 2) * pair
                    if count > 3:
                        s += item(taps, tap + 3) * pair
                        if count > 4:
                            t += item(taps, tap + 4) * pair
                            if count > 5:
                                u += item(taps, tap + 5) * pair
                                if count > 6:
                                    v += item(taps, tap + 6) * pair
                                    w += item(taps, tap + 7) * pair
        to, sums = block * terms * apart + slot * WIDE, (p, q, r, s, t, u, v, w)
        for b in range(MOST_TERMS):
            if b < terms:
                store(ring, to + b * apart, sums[b])
    for line in range(blocks * terms * (slot < _REPEATED)):
        at = line * apart + slot * WIDE
        store(ring, at + apart - _REPEATED * WIDE, load_wide(ring, at))


@part
def _gather(ring: Floats, centre: int, down: Floats, spare: Floats, out: Floats) -> None:
    """Filter `ring[block, b]` along y and sum over `b`, into up to four rows."""
    zero, apart = full_wide(0.0), ring.shape[2] * WIDE
    for x in range(0, out.shape[1], WIDE):
        sums = (zero, zero, zero, zero)
        for b in range(len(down)):
            first = (x // WIDE * len(down) + b) * apart
            sums = _slide(ring, first, first + apart - _REPEATED * WIDE, first + centre * WIDE, down[b], sums)
        for i in range(_GROUP):
            if i < len(out) and x + WIDE <= out.shape[1]:
                store(out[i], x, sums[i])
            elif i < len(out):
                store(spare, 0, sums[i])
                _copy(spare, 0, out[i], x, out.shape[1] - x)


@kernel(
    "f4[:, :, :], i8[::1], i8[::1], i8[:, ::1], i8, i8, f4[:, ::1], f4[:, :, ::1], f4[:, ::1], i8[::1], "
    "f4[::1], f4[:, :, ::1], f4[:, :, :, :, ::1], f4[:, :, :]"
)
def _convolve(
    source: Floats,
    planes: Steps,
    rows: Steps,
    edges: Steps,
    guard: int,
    centre: int,
    deep: Floats,
    across: Floats,
    down: Floats,
    fan: Steps,
    stack: Floats,
    lines: Floats,
    ring: Floats,
    out: Floats,
) -> None:
    """A row of `source` lands in a line from `guard` on, and `edges` pairs each mirrored place with its origin."""
    group, reach, slots, blocks = len(lines), down.shape[1] - 1, ring.shape[3] - _REPEATED, -(-out.shape[2] // WIDE)
    lines[:] = 0
    for z in range(0, len(out), group):
        for y in range(len(rows)):
            row = NOWHERE if group == 1 and planes[z] == NOWHERE else rows[y]
            if row != NOWHERE and group > 1:
                _deepen(source[:, row], planes[z : z + len(stack) // WIDE], deep, stack, lines, guard)
            elif row != NOWHERE:
                _copy(source[planes[z], row], 0, lines[0, 0], guard, source.shape[2])
                for x in range(0, source.shape[2] + LINE, LINE):
                    prefetch(source[planes[z], row], x + source.strides[1] // 2)
            for i in range(min(group, len(out) - z)):
                for a in range(len(fan)):
                    line = lines[i, a]
                    for edge in range(len(edges)):
                        line[edges[edge, 0]] = line[edges[edge, 1]]
                _mix(lines[i], centre, across, fan[: 0 if row == NOWHERE else len(fan)], ring[i], y % slots, blocks)
                top = y + 1 - 2 * reach - _GROUP
                for x in range(0, out.shape[2] + LINE, LINE):
                    prefetch(out[z + i, 0], x + (top + _GROUP) * (out.strides[1] // 4))
                if top >= 0 and top % _GROUP == 0:
                    _gather(ring[i], (top + reach) % slots, down, stack, out[z + i, top : top + _GROUP])


class Convolver:
    """Convolves the part `source` of an array into the part `target` of another, in strips of columns.

    Beyond `source` the values are zero, or mirrored. Threads may share it.
    """

    def __init__(self, terms: SeparableSum, source: Region, target: Region, mirror: bool = False) -> None:
        self._source, self._target = source, target
        source, target = ((slice(0, 1), *region)[-3:] for region in (source, target))
        planes, rows, columns = (_sources(*axis, mirror) for axis in zip(source, target, terms.radii, strict=True))
        (depth, height, width), (deep, down, across) = regions.extent(target), terms.radii
        self._planes, self._rows = (
            np.append(t, np.full(-n % _GROUP, NOWHERE)) for t, n in ((planes, depth), (rows, height))
        )
        group, slots = (
            _GROUP if deep else 1,
            2 * down + _GROUP + _REPEATED,
        )  # being odd, it spreads over the cache's sets
        widest = max(_RING_FLOATS // (group * len(terms.down) * slots), _LEAST_STRIP)
        strip, guard = math.ceil(width / math.ceil(width / widest) / WIDE) * WIDE, (2 * across // LINE + 1) * LINE
        self._strips = []
        for x in range(0, width, strip):
            table, left = columns[x : x + strip + 2 * across], target[2].start - source[2].start + x
            wanted = left - across + np.arange(len(table))
            held = slice(max(wanted[0], 0), min(wanted[-1] + 1, source[2].stop - source[2].start))
            places = np.stack([wanted, table], 1) + guard - held.start
            edges = places[(table != wanted) & (table != NOWHERE)]
            self._strips.append((held, (edges, guard, guard + left - held.start), slice(x, x + strip)))
        mixing = np.zeros((*terms.across.shape[:2], MOST_TERMS), np.float32)
        mixing[..., : len(terms.down)] = terms.across
        self._taps = terms.deep.copy(), mixing, terms.down.copy(), terms.fan
        for taps in self._taps[:3]:
            taps[:, 0] /= 2  # the centre is paired with itself
        self._buffer_shapes = (
            ((2 * deep + _GROUP) * WIDE,),
            (group, len(terms.deep), strip + 2 * guard + 2 * WIDE),
            (group, strip // WIDE, len(terms.down), slots, WIDE),
        )

    def __call__(self, image: Floats, out: Floats) -> None:
        """The arrays need adjacent columns, and must not overlap."""
        stack, shapes = (np.newaxis,) * (3 - image.ndim), self._buffer_shapes
        image, out = image[*stack, *self._source], out[*stack, *self._target]
        buffers = aligned(shapes[0]), aligned(shapes[1]), aligned(shapes[2])
        for held, placing, made in self._strips:
            _convolve(image[..., held], self._planes, self._rows, *placing, *self._taps, *buffers, out[..., made])


def _sources(source: slice, target: slice, radius: int, mirror: bool) -> Steps:
    """The index in `source` of every place from one radius before `target` to one after."""
    places, length = np.arange(target.start - radius, target.stop + radius) - source.start, source.stop - source.start
    if mirror:
        return np.asarray(np.minimum(places % (2 * length), -(places + 1) % (2 * length)))
    return np.where((places >= 0) & (places < length), places, NOWHERE)
