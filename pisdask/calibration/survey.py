"""A bounded look at a channel: which blocks to read, and what to keep of each."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask import regions
from pisdask.arrays import Flags, Floats
from pisdask.calibration.flaws.border import measure_border
from pisdask.calibration.patch import Patch
from pisdask.images.sampling import Block, blocks, even_parts
from pisdask.psf import geometry
from pisdask.psf.prepare import Psf
from pisdask.regions import Region, Shape
from pisdask.tolerances import SLIGHT_LIGHT

_CELL = {2: (208, 208), 3: (32, 64, 64)}  # small enough that the sample has several, from different places
_CELL_RADII = 5  # a cell's least side, in radii that hold nearly all of the PSF's light
_CORE_RADII = 3  # the same for a core, whose light is far more gathered than such a radius suggests
_BIN = 4  # pixels a side, over which the sky is level and many sources are not
_BLANK_CHANCE = 0.2  # of its contrast, with which a cell below the median is drawn; blank sky must stay clean too
_SAMPLE_PIXELS = (2**16, 2**18)  # of an image four times the first, and at most; it grows as the sixth root
PIECES, _PIECES_PIXELS = 32, 2**21  # enough to measure the noise's spectrum to a percent
_LEAST_SIDE = 16  # of a piece, which must hold a window of the spectrum
_LEAST_PIECES = 4  # that hold data; fewer could all be of one odd corner
Reader = Callable[[int, Region], Patch]
# Runs a function on each item, perhaps on a cluster, and returns the results in order.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


@dataclass(frozen=True)
class Cell:
    """A candidate for the tuning sample. `contrast` is the variance of its smoothed values, summed over its pixels."""

    plane: int
    region: Region
    pixels: int
    contrast: float
    block: Region


@dataclass(frozen=True, eq=False)
class Bins:
    """Means over small bins, each taken twice from alternate pixels so that the two have independent noise."""

    rows: NDArray[np.float64]  # the bins' centres in the plane
    columns: NDArray[np.float64]
    halves: NDArray[np.float32]
    exposure: NDArray[np.float32] | None
    pixels: int  # in a whole bin
    good: NDArray[np.uint8]  # how many of them each holds; 0, with NaN for its means, unless both halves have some


@dataclass(frozen=True, eq=False)
class Finding:
    cells: list[Cell]
    bins: Bins


def cell_shape(psf: Psf) -> Shape:
    """Large enough for the PSF that most of a cell's pixels are far from its edges."""
    radii = geometry.radii_holding(psf.kernel, SLIGHT_LIGHT)
    size = _CORE_RADII if psf.haze else _CELL_RADII
    return tuple(max(side, size * radius) for side, radius in zip(_CELL[len(radii)], radii, strict=True))


def middle_of(region: Region, pixels: float) -> Region:
    """About so many of its pixels."""
    shape = regions.extent(region)
    scale = (pixels / math.prod(shape)) ** (1 / len(shape))
    sides = [min(max(round(scale * n), _LEAST_SIDE), n) for n in shape]
    return regions.placed(tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, sides, strict=True)), region)


def _piece_of(read: Reader, pixels: float, block: Block) -> Patch:
    """One of the small parts that show a channel's flaws: the block's middle, unless that is all of one value."""
    plane, region = block
    piece = read(plane, middle := middle_of(region, pixels))
    if middle == region or _variety(piece):
        return piece
    parts = map(read(plane, region).part, regions.grid(regions.extent(region), regions.extent(middle)))
    return max(piece, *parts, key=_variety)


def _dim_edges(read: Reader, found: Sequence[Block], shape: Shape, mapper: Mapper) -> list[Patch]:
    """A strip along each edge of the plane that has a dim border, which the middles of the blocks would not show."""
    strips = []
    for axis, length in list(enumerate(shape))[-2:]:
        for line in (slice(0, min(_LEAST_SIDE, length)), slice(max(length - _LEAST_SIDE, 0), length)):
            if there := [(n, box) for n, box in found if box[axis].start <= line.start and line.stop <= box[axis].stop]:
                plane, region = there[len(there) // 2]
                strips.append((plane, (*region[:axis], line, *region[axis + 1 :])))
    return [strip for strip in mapper(partial(_piece_of, read, _PIECES_PIXELS), strips) if any(measure_border([strip]))]


def first_look(
    read: Reader, planes: int, shape: Shape, cell: Shape, mapper: Mapper, attempts: int, pixels: float = _PIECES_PIXELS
) -> tuple[list[Patch], list[Block]]:
    """Pieces that hold data, and the blocks to survey. A mosaic that is mostly without any is looked at again."""
    pieces: dict[str, Patch] = {}
    surveyed = blocks(planes, shape, cell)
    for attempt, half in itertools.product(range(attempts), (slice(PIECES), slice(PIECES, None))):
        found = blocks(planes, shape, cell, attempt)
        taken = [found[i] for i in sorted(np.random.default_rng(0).permutation(len(found))[half])]
        if taken:
            pairs = zip(taken, mapper(partial(_piece_of, read, pixels / len(taken)), taken), strict=True)
            pieces |= {repr(block): piece for block, piece in pairs if np.isfinite(piece.values).any()}
        surveyed += [block for block in taken if repr(block) in pieces and block not in surveyed]
        if sum(bool(_variety(piece)) for piece in pieces.values()) >= _LEAST_PIECES:
            break
    varied = sorted(pieces.values(), key=lambda piece: not _variety(piece))
    whole = all(regions.extent(piece.region) == shape for piece in varied)
    return varied[:PIECES] + ([] if whole else _dim_edges(read, surveyed, shape, mapper)), surveyed


def _variety(patch: Patch) -> int:
    """How many pixels differ from the next."""
    return int(np.count_nonzero(np.abs(np.diff(patch.values.ravel())) > 0))


def _summed(array: NDArray[Any], sides: Sequence[int]) -> NDArray[Any]:
    """Over bins, of which the last along each axis may be cut short."""
    for axis, side in enumerate(sides):
        before = (slice(None),) * axis
        total = array[*before, ::side].copy()
        for part in (array[*before, i::side] for i in range(1, side)):
            total[*before, : part.shape[axis]] += part
        array = total
    return array


def inspect(plane: int, patch: Patch, cell: Shape, coarse: bool) -> Finding:
    """`coarse` doubles the bins, which bounds what a large mosaic sends back."""
    values, known = patch.values, np.isfinite(patch.values)
    sides = [2 * _BIN if coarse and values.ndim == 2 else _BIN] * values.ndim
    board = reduce(np.bitwise_xor, np.indices(values.shape, np.uint8, sparse=True)) & 1 == 1
    halves = (known & ~board, known & board) if values.size > 1 else (known, known)
    counts = [_summed(half.view(np.uint8), sides) for half in halves]
    good = np.where(np.minimum(*counts), counts[0] + counts[1], 0)

    def means(array: Floats, chosen: Flags, count: NDArray[np.uint8]) -> Floats:
        whole = np.float32(math.prod(sides))  # dividing first keeps the sum in range
        return np.asarray(_summed(np.where(chosen, array, 0) / whole, sides) / np.where(good, count / whole, np.nan))

    pair = np.array(list(map(partial(means, values), halves, counts)))
    exposure = None if patch.exposure is None else means(patch.exposure, known, good)
    starts = [np.arange(part.start, part.stop, side) for part, side in zip(patch.region, sides, strict=True)]
    rows, columns = ((starts[i] + np.append(starts[i][1:], patch.region[i].stop) - 1) / 2 for i in (-2, -1))
    cells = []
    for box in itertools.product(*map(even_parts, values.shape, cell)):
        inner = tuple(slice(part.start // side, part.stop // side) for part, side in zip(box, sides, strict=True))
        if pixels := int(known[box].sum()):
            a, b = (half[inner][np.isfinite(pair[0][inner])].astype(float) for half in pair)
            # Noise cancels from the covariance of the two halves, which leaves the scene's own variance.
            contrast = max(float(np.mean((a - a.mean()) * (b - b.mean()))), 0) * pixels if a.size else 0.0
            cells.append(Cell(plane, regions.placed(box, patch.region), pixels, contrast, patch.region))
    return Finding(cells, Bins(rows, columns, pair, exposure, math.prod(sides), good))


def choose_sample(cells: Sequence[Cell]) -> list[Cell]:
    """One cell from each of several ranges of contrast, drawn with a chance that grows with it.

    Blank sky says little about the weights, so a mostly empty mosaic is represented by the parts that hold
    something. The square root keeps one bright star from standing for everything. A cell's luck belongs to its place
    and not to its rank, so like data get the same cells.
    """
    typical = np.mean([math.prod(regions.extent(cell.region)) for cell in cells])
    least, most = _SAMPLE_PIXELS
    count = max(1, round(np.clip(least * (typical * len(cells) / least / 4) ** (1 / 6), least, most) / typical))
    if len(cells) <= count:
        return list(cells)
    contrasts, pixels = np.array([(cell.contrast, cell.pixels) for cell in cells]).T
    order = np.lexsort((pixels, contrasts))
    luck, chances = np.random.default_rng(0).exponential(size=len(cells))[order], np.sqrt(contrasts[order])
    chances = np.maximum(chances - np.median(chances), 0) + _BLANK_CHANCE * chances
    chances = chances + 1e-6 * (chances.max() or 1) * pixels[order] / typical
    chosen: list[int] = []
    while len(chosen) < count and chances[top := int(chances.argmax())] * (count - len(chosen)) >= chances.sum():
        chosen.append(top)
        chances[top] = 0
    edges = np.append(0, np.cumsum(chances)) * (count - len(chosen)) / (chances.sum() or 1)
    for part in reversed(range(count - len(chosen))):
        shares = np.diff(np.clip(edges, part, part + 1))
        shares[chosen] = -1
        chosen.append(int(np.argmax(shares / luck)))
    return [cells[index] for index in sorted(order[chosen])]
