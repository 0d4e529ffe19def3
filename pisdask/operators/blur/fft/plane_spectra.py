"""The 2-D spectrum of each plane of a stack.

Down the columns, `2M` real values become `M` complex ones, `(a[j] + i a[j + M]) exp(iπ j / 2M)`. Products of their
DFTs give a convolution in which what wraps around changes its sign, and no frequency is redundant. A vector's lanes
are adjacent columns for that transform, and adjacent frequencies of it, a *band*, for the one along the rows.
The frequencies stay in the order in which the passes leave them, since they are only multiplied.
"""

import math
from collections.abc import Callable

import numpy as np

from pisdask.arrays import Floats
from pisdask.operators.blur.fft.lengths import passes
from pisdask.operators.simd import threads
from pisdask.operators.simd.butterflies import ENTRY, forward_pass, inverse_pass, transpose
from pisdask.operators.simd.compiled import Steps, kernel, part
from pisdask.operators.simd.lanes import LINE, WIDTH, aligned, full, item, load, prefetch, store

_SIGNATURE = "f4[:, :, :], i8, i8, f4[:, :, ::1], i8, i8, f4[::1], i8[:, ::1], f4[::1], i8[:, ::1], f4[::1], f4[::1]"


@part
def _forward(data: Floats, first: int, plan: Steps, table: Floats) -> None:
    for i in range(len(plan)):
        forward_pass(data, first, plan[0, 0] * plan[0, 1], plan[i, 0], plan[i, 1], table[plan[i, 2] :])


@part
def _inverse(data: Floats, first: int, plan: Steps, table: Floats) -> None:
    for i in range(len(plan) - 1, -1, -1):
        inverse_pass(data, first, plan[0, 0] * plan[0, 1], plan[i, 0], plan[i, 1], table[plan[i, 2] :])


@kernel(_SIGNATURE)
def _analyse(
    image: Floats,
    top: int,
    left: int,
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
    (depth, rows, columns), half, zero = image.shape, len(twist) // 2, full(0.0)
    pitch, bands = image.strides[1] // 4, len(spectrum)
    for z in range(depth):
        plane, line = image[z], (first + z) * spectrum.shape[2]
        for start in range(0, columns, WIDTH):
            x = min(start, columns - WIDTH)  # the last vector overlaps the one before
            for j in range(half):
                low, high, a, b = j - top, j + half - top, zero, zero
                if 0 <= low < rows:
                    a = load(plane, low * pitch + x)
                    prefetch(plane, low * pitch + x + 2 * LINE)
                if 0 <= high < rows:
                    b = load(plane, high * pitch + x)
                    prefetch(plane, high * pitch + x + 2 * LINE)
                cosine, sine = item(twist, 2 * j), item(twist, 2 * j + 1)
                store(column, j * ENTRY, a * cosine - b * sine)
                store(column, j * ENTRY + WIDTH, a * sine + b * cosine)
            _forward(column, 0, down, down_table)
            for band in range(bands):
                for side in range(0, ENTRY, WIDTH):
                    transpose(column, band * WIDTH * ENTRY + side, spectrum[band], line + (left + x) * ENTRY + side)
        for band in range(bands):
            for at in range(0, left * ENTRY, WIDTH):
                store(spectrum[band], line + at, zero)
            for at in range((left + columns) * ENTRY, width * ENTRY, WIDTH):
                store(spectrum[band], line + at, zero)
            _forward(spectrum[band], line, along, along_table)


@kernel(_SIGNATURE)
def _synthesise(
    image: Floats,
    top: int,
    left: int,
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
    (depth, rows, columns), half = image.shape, len(twist) // 2
    pitch, bands = image.strides[1] // 4, len(spectrum)
    for z in range(depth):
        plane, line = image[z], (first + z) * spectrum.shape[2]
        for band in range(bands):
            _inverse(spectrum[band], line, along, along_table)
        for start in range(0, columns, WIDTH):
            x = min(start, columns - WIDTH)
            for band in range(bands):
                for side in range(0, ENTRY, WIDTH):
                    transpose(spectrum[band], line + (left + x) * ENTRY + side, column, band * WIDTH * ENTRY + side)
            _inverse(column, 0, down, down_table)
            for j in range(half):
                low, high = j - top, j + half - top
                a, b = load(column, j * ENTRY), load(column, j * ENTRY + WIDTH)
                cosine, sine = item(twist, 2 * j), item(twist, 2 * j + 1)
                if 0 <= low < rows:
                    store(plane, low * pitch + x, a * cosine + b * sine)
                    prefetch(plane, low * pitch + x + 2 * LINE)
                if 0 <= high < rows:
                    store(plane, high * pitch + x, b * cosine - a * sine)
                    prefetch(plane, high * pitch + x + 2 * LINE)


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
        self._tables = width, twist, *passes(height // 2), *passes(width)
        self._column = aligned(len(self.spectrum) * WIDTH * ENTRY)

    def _shared(self, transform: Callable[..., None], image: Floats, corner: tuple[int, int], first: int) -> None:
        if len(image) == 1:  # a small block, for which the calls below would count
            transform(image, *corner, self.spectrum, first, *self._tables, self._column)
            return

        def work(start: int, stop: int) -> None:
            column = aligned(self._column.shape) if start else self._column
            transform(image[start:stop], *corner, self.spectrum, first + start, *self._tables, column)

        threads.share(work, slice(0, len(image)), len(image) * self.pixels)

    def analyse(self, image: Floats, corner: tuple[int, int], first: int = 0) -> None:
        """Fill the spectrum's planes from `first` on."""
        if image.shape[2] < WIDTH:
            image = np.pad(image, [(0, 0), (0, 0), (0, WIDTH - image.shape[2])])
        self._shared(_analyse, image, corner, first)

    def synthesise(self, out: Floats, corner: tuple[int, int], first: int = 0) -> None:
        """From the spectrum's planes from `first` on, which are spoilt."""
        if out.shape[2] >= WIDTH:
            self._shared(_synthesise, out, corner, first)
        else:
            self._shared(_synthesise, wide := np.empty((*out.shape[:2], WIDTH), np.float32), corner, first)
            out[...] = wide[..., : out.shape[2]]
