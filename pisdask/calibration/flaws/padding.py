"""Padding: areas of one value, too large to be chance, at which the data stop abruptly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Flags, Floats
from pisdask.significance import SIGNIFICANT

_CHANCE = 1e-11  # that noise gives a run at one pixel: about once in a terabyte
_SHORTEST_RUN = 8  # quantised or compressed data repeat a value more often than their noise suggests
_LONGEST_RUN = 24  # a tile's halo must hold a run; where more equal pixels are needed, they must form a square
_MOST_PIXELS = 15**2  # so the square fits the narrowest halo too
_WIDE_AREA = 9**2  # pixels; wider than bad columns, which are better filled in
_VALUES_JUDGED = 4  # the commonest; both ends of the range and a fill or two
_FAR = 4  # pixels from an area; blur would still be rising here, and a resampler's blend is over
_ABRUPT = 0.75  # of the far level, reached in one step. A PSF of 2 px FWHM takes a true edge to about 0.5.
LIT = 0.1  # of its height, which the light beside a clipped star reaches. Beside padding there is only the scene.


@dataclass(frozen=True)
class PaddingRule:
    """Equal pixels are padding from `least` of them on; 0 stands for never.

    `known` has that number for the values that the sample showed in areas, and `least` serves all others, so that
    padding is also found where no sample looked. `rim` is the width in which a resampler blended it into the data.
    """

    least: int = 0
    known: tuple[tuple[float, int], ...] = ()
    rim: int = 0

    @property
    def reach(self) -> int:
        """How far a tile must see to judge its pixels as the whole mosaic would, where the sample showed padding."""
        return self.rim + max((n if n <= _LONGEST_RUN else _side(n) for _, n in self.known), default=0)

    def stars_among(self, flat: Flags, values: Floats) -> Flags:
        """The `flat` tops of a value that the sample did not show, towards which the light rises."""
        labels, stars = ndimage.label(flat)[0], np.zeros_like(flat)
        for number, tight in enumerate(ndimage.find_objects(labels), 1):
            box = regions.grown(tight, (_FAR,) * flat.ndim, flat.shape)
            area = labels[box] == number
            if (value := float(values[box][area].max())) not in dict(self.known):
                rings = _rings([values[box]], value, self.least)
                stars[box] |= area & bool(rings and all(map(len, rings)) and _steps(rings)[0] < 1 - LIT)
        return stars

    def find(self, values: Floats) -> Flags:
        found = _in_runs(values, self.least) if self.least else np.zeros(values.shape, bool)
        for value, least in self.known:
            found &= values != np.float32(value)
            if least:
                found |= _area(values, value, least)
        around = (0,) * (values.ndim - 2) + (_side(_MOST_PIXELS),) * 2
        for value in np.unique(values[found]) if found.any() else ():
            equal, least = values == value, dict(self.known).get(float(value), self.least)
            box = regions.grown(ndimage.find_objects((found & equal).view(np.uint8))[0], around, values.shape)
            found[box] &= ~_among_photons(equal[box], np.isfinite(values[box]), _CHANCE ** (1 / least))
        return found


def zero_areas(values: Floats) -> Flags:
    return _area(values, 0, _WIDE_AREA)


def _among_photons(equal: Flags, known: Flags, chance: float) -> Flags:
    """Where `equal` pixels are data, since they are commoner than `chance` even beyond the odd pixels among them.

    Past the edge of padding the data go on. Past a lone photon on a faint sky, along either axis, the zeros do.
    """
    other, flat = known & ~equal, (1,) * (equal.ndim - 2)
    sides = [ndimage.correlate1d(equal.view(np.uint8), [1, 0, 1], axis, mode="constant") * other for axis in (-2, -1)]
    if not all((side == 2).any() for side in sides):
        return np.zeros_like(equal)
    side = 2 * _side(_MOST_PIXELS) + 1
    down, across, tried = (
        side**2 * ndimage.uniform_filter(count.astype(np.float32), (*flat, side, side), mode="constant")
        for count in (sides[0] == 2, sides[1] == 2, np.minimum(sides, 1).sum(0))
    )
    expected = chance * np.abs(tried)
    return np.asarray(equal & (2 * np.minimum(down, across) > expected + SIGNIFICANT * np.sqrt(expected + 1)))


def _in_runs(values: Floats, least: int) -> Flags:
    """Of at least so many equal pixels, along a row or a column."""
    found = np.zeros(values.shape, bool)
    for axis in (-2, -1):
        lines, marks = np.moveaxis(values, axis, 0), np.moveaxis(found, axis, 0)
        starts, run = lines[1:] == lines[:-1], 2
        while more := min(run - 1, least - run):
            starts, run = starts[more:] & starts[:-more], run + more
        for n in range(least * bool(starts.any())):
            marks[n : n + len(starts)] |= starts
    return found & np.isfinite(values) if found.any() else found


def _side(pixels: int) -> int:
    return math.ceil(math.sqrt(pixels)) | 1


def _area(values: Floats, value: float, least: int) -> Flags:
    equal = values == np.float32(value)
    if not equal.any():
        return np.asarray(equal)
    if least <= _LONGEST_RUN:
        return np.asarray(_in_runs(values, least) & equal)
    square = (1,) * (values.ndim - 2) + (_side(least),) * 2
    return np.asarray(ndimage.maximum_filter(ndimage.minimum_filter(equal, square, mode="constant"), square))


def _needed(chance: float) -> int:
    """How many equal pixels are beyond chance, if each has this chance."""
    return max(_SHORTEST_RUN, math.ceil(math.log(_CHANCE) / math.log(min(max(chance, 1e-9), 0.999))))


def _rings(pieces: Sequence[Floats], value: float, least: int) -> list[Floats] | None:
    """How far the pixels lie from `value`, at each distance from its areas. None if there are no such areas."""
    areas = [(piece, area) for piece in pieces if (area := _area(piece, value, least)).any()]
    rings: list[list[Floats]] = [[] for _ in range(_FAR)]
    for piece, area in areas:
        for ring in rings:
            wider = ndimage.binary_dilation(area)
            ring.append(np.abs(piece[wider & ~area & np.isfinite(piece)] - np.float32(value)))
            area = wider
    return [np.concatenate(ring) for ring in rings] if areas else None


def _steps(rings: Sequence[Floats]) -> list[float]:
    """How much of the way to the furthest ring the data have come at each."""
    bright = np.quantile(rings[-1], 0.75)
    means = [float(np.minimum(ring, bright).mean()) for ring in rings]
    return [mean / max(means[-1], 1e-30) for mean in means]


def _judged(pieces: Sequence[Floats], value: float, highest: float) -> tuple[int, int]:
    """How many pixels of `value` make padding, or 0 if its areas are data; and the width of their rim.

    A dark or clipped area is data because the light fades into it, or because the value is as common around it.
    """
    least = _SHORTEST_RUN
    while (rings := _rings(pieces, value, least)) and len(rings[0]):
        around = np.concatenate(rings[1:] if len(rings[1]) else rings)
        if (needed := _needed(float(np.mean(around == 0)))) <= least:
            break
        if (least := max(needed, least + least // 4)) > _MOST_PIXELS:
            return 0, 0
    else:  # chance made its runs, or they border on nothing
        return least * (least == _SHORTEST_RUN or (least <= _LONGEST_RUN and value != highest)), 0
    far = rings[-1]
    if 4 * len(far) < len(rings[0]):  # the data are mere islands
        return 0, 0
    dark, middle = np.quantile(far, [0.16, 0.5])
    steps = _steps(rings)
    # Blended pixels can be told from dark ones only where the data stand clear of the padding.
    if value == highest or middle <= SIGNIFICANT * (middle - dark):
        return least * bool(steps[0] >= (1 - LIT if value == highest else _ABRUPT)), 0
    rim = sum(bool(np.quantile(ring, 0.16) < dark - SIGNIFICANT * (middle - dark) / 2) for ring in rings[:2])
    return (least, rim) if steps[1] >= _ABRUPT else (0, 0)


def _is_terrace(pieces: Sequence[Floats], value: float, flats: Sequence[Flags]) -> bool:
    """Whether its areas border on `flats` of the very next value, as where smooth data were rounded."""
    rings = _rings(pieces, value, _SHORTEST_RUN)
    gaps = [np.abs(piece - np.float32(value)) for piece in pieces]
    step = min(float(own[own > 0].min(initial=np.inf)) for own in gaps)
    if not (rings and len(rings[0]) and np.quantile(rings[0], 9 / 10) <= 3 / 2 * step):
        return False
    near = [flat[(own > 0) & (own <= 3 / 2 * step)] for own, flat in zip(gaps, flats, strict=True)]
    return bool(np.concatenate(near).mean() > 1 / 10) if step < np.inf else False


def measure_padding(pieces: Sequence[Floats]) -> PaddingRule:
    flats = [(piece, _in_runs(piece, _SHORTEST_RUN)) for piece in pieces]
    rest = np.concatenate([(p[..., 1:] == p[..., :-1])[(np.isfinite(p) & ~flat)[..., 1:]] for p, flat in flats])
    if not len(rest):
        return PaddingRule()
    values, counts = np.unique(np.concatenate([piece[flat] for piece, flat in flats]), return_counts=True)
    highest = max(float(np.fmax.reduce(piece, None, initial=-np.inf)) for piece in pieces)
    judged = {
        value: (0, 0) if _is_terrace(pieces, value, [own for _, own in flats]) else _judged(pieces, value, highest)
        for value in values[np.argsort(-counts)[:_VALUES_JUDGED]].tolist()
    }
    # Dark places repeat their values more often than the average does.
    least = _needed(math.sqrt(rest.mean()))
    # Data are flat only at the two ends of their range, unless they have no noise.
    noisy = sum(not needed for needed, _ in judged.values()) <= 2
    known = tuple((value, needed) for value, (needed, _) in judged.items())
    rim = max((rim for _, rim in judged.values()), default=0)
    return PaddingRule(least if noisy and least <= _LONGEST_RUN else 0, known, rim)
