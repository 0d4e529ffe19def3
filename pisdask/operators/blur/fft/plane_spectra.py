"""The 2-D spectrum of each plane of a stack.

Down the columns, `2M` real values become `M` complex ones, `(a[j] + i a[j + M]) exp(iπ j / 2M)`. Products of their
DFTs give a convolution in which what wraps around changes its sign, and no frequency is redundant. A vector's lanes
are adjacent columns for that transform, and adjacent frequencies of it, a *band*, for the one along the rows.
The frequencies stay in the order in which the passes leave them, since they are only multiplied.
"""

import math

import numpy as np

from pisdask.arrays import Floats
from pisdask.operators.blur.fft.lengths import passes
from pisdask.operators.simd import threads
from pisdask.operators.simd.butterflies import ENTRY, forward_pass, inverse_pass, transpose
from pisdask.operators.simd.compiled import Steps, kernel, part
from pisdask.operators.simd.lanes import LINE, WIDTH, aligned, full, item, load, store

Corner = tuple[int, int]
_NO_IMAGE, _NO_FACTORS = np.empty((0, 0, WIDTH), np.float32), np.empty((0,) * 5, np.float32)


@part
def _forward(data: Floats, first: int, plan: Steps, table: Floats, soon: Floats, at: int, stride: int) -> None:
    for i in range(len(plan)):
        length, factors = plan[0, 0] * plan[0, 1], table[plan[i, 2] :]
        at = forward_pass(data, first, length, plan[i, 0], plan[i, 1], factors, soon, at, stride)


@part
def _inverse(data: Floats, first: int, plan: Steps, table: Floats, soon: Floats, at: int, stride: int) -> None:
    for i in range(len(plan) - 1, -1, -1):
        length, factors = plan[0, 0] * plan[0, 1], table[plan[i, 2] :]
        at = inverse_pass(data, first, length, plan[i, 0], plan[i, 1], factors, soon, at, stride)


@part
def _next_lines(start: int, half: int, pitch: int) -> int:
    """Where the columns from `start` on begin to prefetch. Two vectors that share a cache line each take half."""
    return start + 2 * LINE + start % LINE // WIDTH * half * pitch


@part
def _twist(plane: Floats, top: int, x: int, twist: Floats, start: int, stop: int, sure: bool, column: Floats) -> None:
    """Fill the entries `start:stop` of `column`. It may be `sure` that both rows of each lie within the plane."""
    rows, half, pitch = len(plane), len(twist) // 2, plane.strides[0] // 4
    for j in range(start, stop):
        low, high = j - top, j + half - top
        a = load(plane, low * pitch + x) if sure or 0 <= low < rows else full(0.0)
        b = load(plane, high * pitch + x) if sure or 0 <= high < rows else full(0.0)
        cosine, sine = item(twist, 2 * j), item(twist, 2 * j + 1)
        store(column, j * ENTRY, a * cosine - b * sine)
        store(column, j * ENTRY + WIDTH, a * sine + b * cosine)


@part
def _untwist(plane: Floats, top: int, x: int, twist: Floats, start: int, stop: int, sure: bool, column: Floats) -> None:
    rows, half, pitch = len(plane), len(twist) // 2, plane.strides[0] // 4
    for j in range(start, stop):
        low, high = j - top, j + half - top
        a, b = load(column, j * ENTRY), load(column, j * ENTRY + WIDTH)
        cosine, sine = item(twist, 2 * j), item(twist, 2 * j + 1)
        if sure or 0 <= low < rows:
            store(plane, low * pitch + x, a * cosine + b * sine)
        if sure or 0 <= high < rows:
            store(plane, high * pitch + x, b * cosine - a * sine)


@part
def _from_columns(
    plane: Floats, top: int, spectrum: Floats, to: int, twist: Floats, plan: Steps, table: Floats, column: Floats
) -> None:
    (rows, columns), half, pitch = plane.shape, len(twist) // 2, plane.strides[0] // 4
    inner, outer = min(top, half), max(min(top, half), top + rows - half)
    for start in range(0, columns, WIDTH):
        x = min(start, columns - WIDTH)  # the last vector overlaps the one before
        _twist(plane, top, x, twist, 0, inner, False, column)
        _twist(plane, top, x, twist, inner, outer, True, column)
        _twist(plane, top, x, twist, outer, half, False, column)
        _forward(column, 0, plan, table, plane, _next_lines(start, half, pitch), pitch)
        for band in range(len(spectrum)):
            for side in range(0, ENTRY, WIDTH):
                transpose(column, band * WIDTH * ENTRY + side, spectrum[band], to + x * ENTRY + side)


@part
def _to_columns(
    plane: Floats, top: int, spectrum: Floats, at: int, twist: Floats, plan: Steps, table: Floats, column: Floats
) -> None:
    (rows, columns), half, pitch = plane.shape, len(twist) // 2, plane.strides[0] // 4
    inner, outer = min(top, half), max(min(top, half), top + rows - half)
    for start in range(0, columns, WIDTH):
        x = min(start, columns - WIDTH)
        for band in range(len(spectrum)):
            for side in range(0, ENTRY, WIDTH):
                transpose(spectrum[band], at + x * ENTRY + side, column, band * WIDTH * ENTRY + side)
        _inverse(column, 0, plan, table, plane, _next_lines(start, half, pitch), pitch)
        _untwist(plane, top, x, twist, 0, inner, False, column)
        _untwist(plane, top, x, twist, inner, outer, True, column)
        _untwist(plane, top, x, twist, outer, half, False, column)


@part
def _multiply(line: Floats, factors: Floats, sign: float) -> None:
    for x in range(len(factors)):
        re, im = load(line, x * ENTRY), load(line, x * ENTRY + WIDTH)
        if factors.shape[2] == 1:
            re, im = re * load(factors, x * WIDTH), im * load(factors, x * WIDTH)
        else:
            real, imaginary = load(factors, x * ENTRY), load(factors, x * ENTRY + WIDTH) * sign
            re, im = real * re - imaginary * im, real * im + imaginary * re
        store(line, x * ENTRY, re)
        store(line, x * ENTRY + WIDTH, im)


@kernel(
    "f4[:, :, :], i8, i8, f4[:, :, :, :, ::1], f4, f4[:, :, :], i8, i8, f4[:, :, ::1], i8, i8, "
    "f4[::1], i8[:, ::1], f4[::1], i8[:, ::1], f4[::1], f4[::1]"
)
def _transform(
    image: Floats,
    top: int,
    left: int,
    factors: Floats,
    sign: float,
    out: Floats,
    out_top: int,
    out_left: int,
    spectrum: Floats,
    first: int,
    width: int,
    twist: Floats,
    down: Steps,
    down_table: Floats,
    along: Steps,
    along_table: Floats,
    column: Floats,
) -> None:
    """From `image` to its spectrum, times `factors`, and back to `out`. A stage whose array is empty is left out."""
    zero, pitch = full(0.0), spectrum.shape[2]
    for z in range(max(len(image), len(out))):
        line = (first + z) * pitch
        if len(image):
            _from_columns(image[z], top, spectrum, line + left * ENTRY, twist, down, down_table, column)
        for band in range(len(spectrum)):
            own = spectrum[band]
            following = own.size + line  # the next band's line
            if len(image):
                for at in range(0, left * ENTRY, WIDTH):
                    store(own, line + at, zero)
                for at in range((left + image.shape[2]) * ENTRY, width * ENTRY, WIDTH):
                    store(own, line + at, zero)
                soon = factors[band, 0, 0, 0] if len(factors) else own[first + z, pitch:]  # or the next plane's line
                _forward(own, line, along, along_table, soon, 0, LINE)
            if len(factors):
                _multiply(own[first + z], factors[band], sign)
            if len(out):
                _inverse(own, line, along, along_table, own, following, LINE)
        if len(out):
            _to_columns(out[z], out_top, spectrum, line + out_left * ENTRY, twist, down, down_table, column)


class Planes:
    """`spectrum[band, plane]` holds an entry for each frequency along the rows. One thread at a time may use it.

    `height` is an even number whose half can be transformed, and `width` is one that can. A round trip multiplies by
    `gain`. The images are stacks with adjacent columns, which lie at `corner` among zeros.
    """

    def __init__(self, depth: int, height: int, width: int) -> None:
        self.width, self.gain, self.pixels = width, height // 2 * width, height * width
        # A narrow image is widened to a vector. An odd number of entries spreads the planes over the cache's sets.
        self.spectrum = aligned((math.ceil(height / 2 / WIDTH), depth, (width + WIDTH | 1) * ENTRY))
        twist = np.exp(1j * np.pi * np.arange(height // 2) / height).astype(np.complex64).view(np.float32)
        self._tables: tuple[int, Floats, Steps, Floats, Steps, Floats] = (
            width,
            twist,
            *passes(height // 2),
            *passes(width),
        )
        self._column = aligned(len(self.spectrum) * WIDTH * ENTRY)

    def analyse(self, image: Floats, corner: Corner, first: int = 0) -> None:
        """Fill the spectrum's planes from `first` on."""
        self._run(image, corner, _NO_FACTORS, 1, _NO_IMAGE, corner, first)

    def synthesise(self, out: Floats, corner: Corner, first: int = 0) -> None:
        """From the spectrum's planes from `first` on, which are spoilt."""
        self._run(_NO_IMAGE, corner, _NO_FACTORS, 1, out, corner, first)

    def filter(self, image: Floats, corner: Corner, factors: Floats, sign: int, out: Floats, to: Corner) -> None:
        """Both for a single plane, and between them a product by `factors`, conjugated for a `sign` of -1."""
        self._run(image, corner, factors, sign, out, to, 0)

    def _run(
        self, image: Floats, corner: Corner, factors: Floats, sign: int, out: Floats, to: Corner, first: int
    ) -> None:
        if image.shape[2] < WIDTH:
            image = np.pad(image, [(0, 0), (0, 0), (0, WIDTH - image.shape[2])])
        wide = out if out.shape[2] >= WIDTH else np.empty((*out.shape[:2], WIDTH), np.float32)

        def work(start: int, stop: int) -> None:
            column = aligned(self._column.shape) if start else self._column
            stages = image[start:stop], *corner, factors, sign, wide[start:stop], *to
            _transform(*stages, self.spectrum, first + start, *self._tables, column)

        depth = max(len(image), len(out))
        threads.share(work, slice(0, depth), depth * self.pixels)
        if wide is not out:
            out[...] = wide[..., : out.shape[2]]
