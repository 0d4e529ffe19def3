"""Padded FFT convolution in overlapping blocks that fit the cache ("overlap-save")."""

import itertools
import math
import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats, Kernel
from pisdask.operators.blur.fft import lengths
from pisdask.operators.blur.fft.plane_spectra import Planes
from pisdask.operators.blur.fft.transfer import Transfer
from pisdask.operators.simd import threads
from pisdask.operators.simd.lanes import LINE
from pisdask.regions import Region

_CACHED_SIDE = 480  # a line of a longer transform leaves the first cache, even with prefetching
_OTHER_WORK = 10  # loading, transposing and multiplying take as long as so many passes


class KeptTransfers:
    """Gives a kernel's transfer, and keeps the latest ones that fit into `room` bytes."""

    def __init__(self, room: int) -> None:
        self._kept: OrderedDict[tuple[Any, ...], Transfer] = OrderedDict()
        self._room, self._lock = room, threading.Lock()

    def __call__(self, kernel: Kernel, height: int, width: int) -> Transfer:
        key = (blake2b(kernel.tobytes()).digest(), kernel.shape, kernel.dtype, height, width)
        with self._lock:
            if key not in self._kept:
                self._kept[key] = Transfer.of(kernel, height, width)
                self._room -= self._kept[key].taps.nbytes
            self._kept.move_to_end(key)
            transfer = self._kept[key]
            while self._room < 0:
                self._room += self._kept.popitem(last=False)[1].taps.nbytes
            return transfer


kept_transfer = KeptTransfers(2**26)  # of each process


@dataclass(frozen=True)
class _Piece:
    """Along one axis: what a block reads and writes, and where in its transform each starts."""

    source: slice
    target: slice
    places: tuple[int, int]


def _pieces(source: slice, target: slice, radius: int, count: int) -> list[_Piece]:
    edges = (target.start + (target.stop - target.start) * i // count for i in range(count + 1))
    pieces = []
    for start, stop in itertools.pairwise(edges):
        held = slice(*(min(max(at, source.start), source.stop) for at in (start - radius, stop + radius)))
        origin = min(held.start, start) if held.stop > held.start else start
        pieces.append(_Piece(held, slice(start, stop), (held.start - origin, start - origin)))
    return pieces


def _least_length(piece: _Piece, radius: int) -> int:
    """At which the kernel and both parts fit, and no light wraps around into the target."""
    (held, made), (before, after) = regions.extent((piece.source, piece.target)), piece.places
    if not held:
        return 2 * radius + 1
    return max(before + held, after + made, 2 * radius + 1, radius + max(before + held - after, after + made - before))


@lru_cache(256)
def _cut(ends: tuple[int, int, int, int], radius: int, rows: bool) -> tuple[int, list[_Piece]]:
    """The quickest length of transform along one axis, and its pieces. `ends` are the source's and the target's."""
    source, target, ways = slice(*ends[:2]), slice(*ends[2:]), []
    span = target.stop - target.start
    for count in {math.ceil(span / side) for side in (span, *range(2 * LINE, min(span, 16 * radius + 1024), LINE))}:
        pieces = _pieces(source, target, radius, count)
        least = max(_least_length(piece, radius) for piece in pieces)
        for length in {lengths.at_least(least + more, 2 if rows else 1) for more in range(0, least // 4 + 1, 4)}:
            points = length // 2 if rows else length
            work = (length + -length % (2 * LINE) * rows) * (len(lengths.radices(points) or ()) + _OTHER_WORK)
            ways.append((count * work * max(length / _CACHED_SIDE, 1) ** 0.25, length, count, pieces))
    _, length, _, pieces = min(ways)
    return length, pieces


def whole_plane(kernel: Kernel, source: Region, target: Region) -> tuple[int, int]:
    """The least height and width of a single block."""
    height, width = (
        _least_length(_pieces(s, t, max(n // 2, s.stop), 1)[0], n // 2)
        for s, t, n in zip(source[-2:], target[-2:], kernel.shape[-2:], strict=True)
    )
    return lengths.at_least(height, 2), lengths.at_least(width)


def reaching(kernel: Kernel, source: Region, target: Region) -> Kernel:
    """An odd kernel, without what lies further out than any source from any target."""
    axes = zip(kernel.shape, source, target, strict=True)
    radii = [min(n // 2, max(s.stop - t.start, t.stop - s.start) - 1) for n, s, t in axes]
    kernel = np.pad(kernel, [(0, 1 - n % 2) for n in kernel.shape]) if kernel.size % 2 == 0 else kernel
    return kernel[tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(kernel.shape, radii, strict=True))]


class FftConvolver:
    """As `direct.Convolver`, for any kernel. A `sign` of -1 mirrors the kernel, which gives the adjoint."""

    def __init__(
        self, kernel: Kernel, source: Region, target: Region, sign: int = 1, kept: KeptTransfers = kept_transfer
    ) -> None:
        kernel, self._sign, self._pixels = reaching(kernel, source, target), sign, math.prod(regions.extent(target))
        (height, rows), (width, columns) = (
            _cut((s.start, s.stop, t.start, t.stop), n // 2, axis == 0)
            for axis, (s, t, n) in enumerate(zip(source[-2:], target[-2:], kernel.shape[-2:], strict=True))
        )
        self._transfer, self._blocks = kept(kernel, height, width), list(itertools.product(rows, columns))
        self._slabs = (_pieces(source[0], target[0], len(kernel) // 2, 1)[0].source, target[0])
        if kernel.ndim == 2:
            self._slabs = (slice(0, 1),) * 2
        lowest = min(part.start for part in self._slabs)
        self._held, self._made = (slice(part.start - lowest, part.stop - lowest) for part in self._slabs)
        self._shape, self._spare = (max(self._held.stop, self._made.stop), height, width), list[Planes]()

    def __call__(self, image: Floats, out: Floats) -> None:
        """The arrays need adjacent columns, and must not overlap."""
        flat = image.ndim == 2
        image, out = (image[None], out[None]) if flat else (image[self._slabs[0]], out[self._slabs[1]])

        def work(start: int, stop: int) -> None:
            try:
                planes = self._spare.pop()
            except IndexError:
                planes = Planes(*self._shape)
            for y, x in self._blocks[start:stop]:
                held, made = image[:, y.source, x.source], out[:, y.target, x.target]
                corner, to = (y.places[0], x.places[0]), (y.places[1], x.places[1])
                if not held.size:
                    made[...] = 0
                elif flat:
                    planes.filter(held, corner, self._transfer.taps, self._sign, made, to)
                else:
                    planes.analyse(held, corner, self._held.start)
                    self._transfer.convolve(planes, self._held, self._sign, planes, self._made)
                    planes.synthesise(made, to, self._made.start)
            self._spare.append(planes)

        # Threads share a stack's planes, and a single plane's blocks.
        threads.share(work, slice(0, len(self._blocks)), self._pixels * flat)
