"""Reading one array at the places of another's pixels, and the adjoint of that."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.operators.simd.compiled import kernel, packed, part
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
def _places(matrix: Kernel, bend: Floats, z: int, y: int, places: Kernel) -> None:
    """Of one row's pixels, along each axis."""
    for axis in range(3):
        start, step = matrix[axis, 0] * z + matrix[axis, 1] * y + matrix[axis, 3], matrix[axis, 2]
        for x in range(places.shape[1]):
            places[axis, x] = start + step * x
    for axis in range(len(bend)):
        for x in range(places.shape[1]):
            places[axis + 1, x] += bend[axis, y, x]


@part
def _cell(place: float, padded: int) -> tuple[int, int]:
    """The first tap's index along an axis that has `REACH` more pixels at each end, and where its taps are listed."""
    place = min(max(place + 1, 0.0), float(padded - _TAPS))
    return int(place), int((place - int(place)) * _PHASES + 1 / 2) * _TAPS


@kernel(f"f4[:, :, ::1], {_MAP}, f4[:, ::1], f4[:, :, ::1]")
def _gather(source: Floats, matrix: Kernel, bend: Floats, table: Floats, out: Floats) -> None:
    planes, rows, columns = source.shape
    places = np.empty((3, out.shape[-1]))
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            _places(matrix, bend, z, y, places)
            for x in range(out.shape[2]):
                depth, down, across = places[0, x], places[1, x], places[2, x]
                i, u = _cell(depth, planes) if planes > 1 else (1 - REACH, 0)
                (j, v), (k, w) = _cell(down, rows), _cell(across, columns)
                sums = load_narrow(table, 0) * np.float32(0)
                for m in range(0 if u else REACH - 1, _TAPS if u else REACH):
                    at, share = ((i + m) * rows + j) * columns + k, item(table, u + m)
                    for n in range(_TAPS):
                        sums += load_narrow(source, at + n * columns) * (share * item(table, v + n))
                out[z, y, x] = total(sums * load_narrow(table, w))


@kernel(f"f4[:, :, ::1], {_MAP}, f4[:, ::1], f4[:, :, ::1]")
def _scatter(values: Floats, matrix: Kernel, bend: Floats, table: Floats, out: Floats) -> None:
    planes, rows, columns = out.shape
    places = np.empty((3, values.shape[-1]))
    for z in range(values.shape[0]):
        for y in range(values.shape[1]):
            _places(matrix, bend, z, y, places)
            for first in range(_TAPS):  # so that no sum has to wait for the one before it
                for x in range(first, values.shape[2], _TAPS):
                    depth, down, across = places[0, x], places[1, x], places[2, x]
                    i, u = _cell(depth, planes) if planes > 1 else (1 - REACH, 0)
                    (j, v), (k, w) = _cell(down, rows), _cell(across, columns)
                    line = load_narrow(table, w) * values[z, y, x]
                    for m in range(0 if u else REACH - 1, _TAPS if u else REACH):
                        at, share = ((i + m) * rows + j) * columns + k, item(table, u + m)
                        for n in range(_TAPS):
                            place = at + n * columns
                            store(out, place, load_narrow(out, place) + line * (share * item(table, v + n)))


@kernel(f"f4[:, :, :, ::1], {_MAP}, f4[:, :, :, ::1]")
def _blend(source: Floats, matrix: Kernel, bend: Floats, out: Floats) -> None:
    """`source` has a border of zeros, except along an axis of one plane."""
    count, planes, rows, columns = source.shape
    one = np.uint64(1)
    places = np.empty((3, out.shape[-1]))
    for z in range(out.shape[1]):
        for y in range(out.shape[2]):
            _places(matrix, bend, z, y, places)
            for x in range(out.shape[3]):
                depth, down, across = places[0, x], places[1, x], places[2, x]
                depth, down, across = depth + 1 if planes > 1 else 0.0, down + 1, across + 1
                if not (0 <= down < rows - 1 and 0 <= across < columns - 1 and 0 <= depth < max(planes - 1, 1)):
                    continue
                i, j, k = np.uint64(depth), np.uint64(down), np.uint64(across)
                u, v, w = np.float32(depth - i), np.float32(down - j), np.float32(across - k)
                for n in range(count):
                    value = np.float32(0)
                    for m in range(2 if u else 1):
                        at = i + np.uint64(m)
                        top, low = source[n, at, j, k], source[n, at, j + one, k]
                        top += w * (source[n, at, j, k + one] - top)
                        low += w * (source[n, at, j + one, k + one] - low)
                        value += (u if m else np.float32(1) - u) * (top + v * (low - top))
                    out[n, z, y, x] = value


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
        stack = np.zeros((len(sources), *(n + 2 for n in sources[0].shape)), np.float32)
        for layer, source in zip(stack, sources, strict=True):
            layer[(slice(1, -1),) * source.ndim] = source
        out, deep = np.zeros((len(sources), *self.shape), np.float32), len(self.shape) == 3
        _blend(stack if deep else stack[:, None], *self._map, out if deep else out[:, None])
        return out


def _deep(array: Floats) -> Floats:
    return array if array.ndim == 3 else array[None]
