"""Reading one array at the places of another's pixels, and the adjoint of that."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.operators.simd.compiled import Steps, kernel, packed, part
from pisdask.operators.simd.lanes import NARROW, item, load_narrow, store, total
from pisdask.regions import Shape

_TAPS = NARROW
REACH = _TAPS // 2  # pixels on each side of a place that its value comes from
_PHASES = 1024
_MAP = "f8[:, ::1], f4[:, :, ::1]"


@cache
def _table() -> Floats:
    """The taps for each fraction of a pixel: the best linear guess in a field that is smooth over a pixel or two."""
    knots, places = np.arange(1 - REACH, REACH + 1), np.arange(_PHASES + 1) / _PHASES
    alike = [np.exp(-(np.subtract.outer(knots, other) ** 2) / _TAPS) for other in (knots, places)]
    taps = np.linalg.solve(*alike).T.round(7)
    return packed(taps / taps.sum(1, keepdims=True))


def taps_at(fraction: float) -> Floats:
    """For the pixels from `1 - REACH` to `REACH`, to read the place `fraction` beyond pixel 0."""
    return np.asarray(_table()[round(fraction * _PHASES)])


@part
def _cells(matrix: Kernel, bend: Floats, z: int, y: int, sides: Steps, cells: Steps, beyond: int) -> None:
    """For one row's pixels, among `sides` that are padded by `REACH`: the first tap's index, and each axis's phase.

    Places are held to a pixel before the first, and to `beyond` after the last.
    """
    cells[0] = 0
    for axis in range(3):
        start, step = matrix[axis, 0] * z + matrix[axis, 1] * y + matrix[axis, 3] + 1, matrix[axis, 2]
        last, bent = float(sides[axis] - _TAPS + beyond), len(bend) > 0 and axis > 0
        if last < 0:  # a plane has no depth
            cells[1] = 0
            continue
        for x in range(cells.shape[1]):
            place = min(max(start + step * x + (bend[axis - 1, y, x] if bent else 0.0), 0.0), last)
            whole = np.int32(place)
            cells[0, x] = cells[0, x] * sides[axis] + whole
            cells[axis + 1, x] = np.int32((place - whole) * _PHASES + 1 / 2)


@kernel(f"f4[:, :, ::1], {_MAP}, f4[:, ::1], f4[:, :, ::1]")
def _gather(source: Floats, matrix: Kernel, bend: Floats, table: Floats, out: Floats) -> None:
    sides, cells = np.array(source.shape), np.empty((4, out.shape[2]), np.int64)
    row, plane = sides[2], sides[1] * sides[2] * (sides[0] > 1)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            _cells(matrix, bend, z, y, sides, cells, 0)
            for x in range(out.shape[2]):
                u, v, sums = cells[1, x] * _TAPS, cells[2, x] * _TAPS, np.float32(0)
                for m in range(0 if u else REACH - 1, _TAPS if u else REACH):
                    at = cells[0, x] + m * plane
                    even, odd = (
                        load_narrow(source, at) * item(table, v),
                        load_narrow(source, at + row) * item(table, v + 1),
                    )
                    for n in range(2, _TAPS, 2):
                        even += load_narrow(source, at + n * row) * item(table, v + n)
                        odd += load_narrow(source, at + (n + 1) * row) * item(table, v + n + 1)
                    sums += total((even + odd) * load_narrow(table, cells[3, x] * _TAPS)) * item(table, u + m)
                out[z, y, x] = sums


@kernel(f"f4[:, :, ::1], {_MAP}, f4[:, ::1], f4[:, :, ::1]")
def _scatter(values: Floats, matrix: Kernel, bend: Floats, table: Floats, out: Floats) -> None:
    sides, cells = np.array(out.shape), np.empty((4, values.shape[2]), np.int64)
    row, plane = sides[2], sides[1] * sides[2] * (sides[0] > 1)
    for z in range(values.shape[0]):
        for y in range(values.shape[1]):
            _cells(matrix, bend, z, y, sides, cells, 0)
            for first in range(_TAPS):  # so that no sum has to wait for the one before it
                for x in range(first, values.shape[2], _TAPS):
                    u, v = cells[1, x] * _TAPS, cells[2, x] * _TAPS
                    for m in range(0 if u else REACH - 1, _TAPS if u else REACH):
                        at = cells[0, x] + m * plane
                        line = load_narrow(table, cells[3, x] * _TAPS) * (values[z, y, x] * item(table, u + m))
                        for n in range(_TAPS):
                            store(out, at + n * row, load_narrow(out, at + n * row) + line * item(table, v + n))


@part
def _between(source: Floats, at: int, row: int, down: np.float32, across: np.float32) -> float:
    top, low = item(source, at), item(source, at + row)
    top += across * (item(source, at + 1) - top)
    return top + down * (low + across * (item(source, at + row + 1) - low) - top)  # type: ignore[no-any-return]


@kernel(f"f4[:, :, :, ::1], {_MAP}, f4[:, :, :, ::1]")
def _blend(sources: Floats, matrix: Kernel, bend: Floats, out: Floats) -> None:
    sides, cells = np.array(sources.shape[1:]), np.empty((4, out.shape[3]), np.int64)
    row, plane, unit = sides[2], sides[1] * sides[2] * (sides[0] > 1), np.float32(1 / _PHASES)
    for z in range(out.shape[1]):
        for y in range(out.shape[2]):
            _cells(matrix, bend, z, y, sides, cells, 1)
            for n in range(len(sources)):
                start = n * sides.prod() + (REACH - 1) * (plane + row + 1)
                for x in range(out.shape[3]):
                    u, v, w = (
                        np.float32(cells[1, x]) * unit,
                        np.float32(cells[2, x]) * unit,
                        np.float32(cells[3, x]) * unit,
                    )
                    value = _between(sources, start + cells[0, x], row, v, w)
                    out[n, z, y, x] = (
                        value + u * (_between(sources, start + cells[0, x] + plane, row, v, w) - value) if u else value
                    )


@dataclass(frozen=True, eq=False)
class Warp:
    """The pixel `p` of an array of `shape` lies at `matrix p + offset` in another, plus its `bend` along y and x."""

    shape: Shape
    matrix: Kernel
    offset: Kernel
    bend: Floats | None = None

    @cached_property
    def _map(self) -> tuple[Kernel, Floats]:
        matrix, count = np.zeros((3, 4)), len(self.shape)
        matrix[-count:, -count - 1 :] = np.column_stack([self.matrix, self.offset])
        return matrix, np.zeros((0, 0, 0), np.float32) if self.bend is None else packed(self.bend)

    @cached_property
    def shift(self) -> tuple[Shape, Kernel] | None:
        """If it only shifts: its whole pixels, and the kernel whose convolution does the rest."""
        if self.bend is not None or np.abs(self.matrix - np.eye(len(self.shape))).max() * max(self.shape) > 1 / _PHASES:
            return None
        whole = np.floor(self.offset).astype(int)
        lines = (np.append(taps_at(fraction)[::-1], 0) for fraction in (self.offset - whole).tolist())
        return tuple(whole.tolist()), np.asarray(math.prod(np.ix_(*lines)))

    def read(self, source: Floats) -> Floats:
        """Accurate to the highest frequencies that a sampled PSF passes. The edges of `source` are continued."""
        out = np.empty(self.shape, np.float32)
        _gather(_deep(packed(np.pad(source, REACH, "edge"))), *self._map, _table(), _deep(out))
        return out

    def spread(self, values: Floats, shape: Shape) -> Floats:
        """The adjoint of `read` from an array of `shape`, for places that lie `REACH` within it."""
        out = np.zeros([n + _TAPS for n in shape], np.float32)
        _scatter(_deep(packed(values)), *self._map, _table(), _deep(out))
        return out[(slice(REACH, -REACH),) * len(shape)]

    def blend(self, *sources: Floats) -> Floats:
        """Read each linearly, with zeros beyond it. Unlike `read`, that never rings."""
        stack = np.zeros((len(sources), *(n + _TAPS for n in sources[0].shape)), np.float32)
        for layer, source in zip(stack, sources, strict=True):
            layer[(slice(REACH, -REACH),) * source.ndim] = source
        out, deep = np.empty((len(sources), *self.shape), np.float32), len(self.shape) == 3
        _blend(stack if deep else stack[:, None], *self._map, out if deep else out[:, None])
        return out


def _deep(array: Floats) -> Floats:
    return array if array.ndim == 3 else array[None]
