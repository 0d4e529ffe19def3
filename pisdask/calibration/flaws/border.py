"""A dim border: the outermost rows or columns, which a filter or a registration blended with the zeros outside."""

from collections.abc import Iterator, Sequence

import numpy as np

from pisdask.arrays import Flags, Floats
from pisdask.calibration.patch import Patch

Border = tuple[int, int, int, int]  # the first and last rows, and the first and last columns
NO_BORDER: Border = (0, 0, 0, 0)
_WIDEST = 6  # lines. As many further ones show the scene.
_DEPTH = 2 * _WIDEST
_SHORTEST = 32  # pixels of a line; fewer do not show its floor
_DARK_PARTS = 8  # a line's floor is the mean of the darkest of so many parts


def _edges(patch: Patch, array: Floats | Flags) -> Iterator[tuple[Floats | Flags, int]]:
    """For each edge of the plane, a view of `array` whose lines run inwards, and how far in the first one lies."""
    for axis in (-2, -1):
        lines, part = np.moveaxis(array, axis, 0), patch.region[axis]
        yield lines, part.start
        yield lines[::-1], patch.plane[axis] - part.stop


def find_border(patch: Patch, border: Border) -> Flags:
    found = np.zeros(patch.values.shape, bool)
    for (lines, start), width in zip(_edges(patch, found), border, strict=True):
        lines[: max(width - start, 0)] = True
    return found


def measure_border(pieces: Sequence[Patch]) -> Border:
    """An exposure map explains a border by itself."""
    strips: list[list[Floats]] = [[] for _ in NO_BORDER]
    for piece in (piece for piece in pieces if piece.plane and piece.exposure is None):
        for found, (lines, start) in zip(strips, _edges(piece, piece.values), strict=True):
            if not start and len(lines) >= _DEPTH:
                found.append(lines[:_DEPTH].reshape(_DEPTH, -1).astype(float))
    top, bottom, left, right = (_width(np.concatenate(found, 1)) if found else 0 for found in strips)
    return top, bottom, left, right


def _width(lines: Floats) -> int:
    """A scene that merely ends at the edge has dark places further in too. A border is darker than all of those."""
    lines = lines[:, np.isfinite(lines).all(0)]
    if lines.shape[1] < _SHORTEST:
        return 0
    floors = np.sort(lines)[:, : lines.shape[1] // _DARK_PARTS].mean(1)
    inner, noise = floors[_WIDEST:], np.median(np.abs(np.diff(lines[_WIDEST:])))
    # A slope that goes on inwards would reach as far below the inner lines as they span.
    width = int(np.argmin(floors < inner.min() - 2 * np.ptp(inner) - noise))
    return width + 1 if 0 < width < _WIDEST else 0  # the next line is blended too, if only slightly
