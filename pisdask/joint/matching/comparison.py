"""Two images where they overlap: by how much they are shifted, and their means in the same places."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pisdask import regions
from pisdask.arrays import Flags, Floats, Kernel, Rows
from pisdask.images.sampling import even_parts
from pisdask.joint.exposure import Exposure, convolved, filled, smoothed
from pisdask.joint.matching.correlation import best_lag, compressed, detail_of
from pisdask.joint.matching.shift_fit import MARGIN, Facing, Match, fit_shift
from pisdask.psf import geometry
from pisdask.regions import Region, Shape
from pisdask.tolerances import SLIGHT_LIGHT

_WINDOW = {2: 2**17, 3: 2**19}  # pixels
_MOST_WINDOWS = 4
_WINDOWS_APART = 4  # an overlap gets one for so many times its size
_LEAST_BIN = 6  # pixels a side
_MOST_MISFIT = (3, 16)  # of a match that could be a few spots' luck, and of any. It is counted up to 25.
_VOTES = 32  # the most striking pixels, which give a first ratio of brightness


@dataclass(frozen=True, eq=False)
class Bins(Rows):
    """A row for each bin, with a column for each of the two images. `places` run from -1 to 1 across each image."""

    means: Kernel
    variances: Kernel
    places: Kernel

    @classmethod
    def none(cls) -> "Bins":
        return cls(np.zeros((0, 2)), np.zeros((0, 2)), np.zeros((0, 2, 2)))


@dataclass(frozen=True, eq=False)
class Comparison:
    """`match` is None where there was nothing to match."""

    match: Match | None
    bins: Bins


def windows_of(first: Exposure, second: Exposure) -> list[Region]:
    """Boxes of the grid, spread over the overlap."""
    ends = np.array([first.placement.bounds, second.placement.bounds])
    low, high = np.ceil(ends[:, 0].max(0)).astype(int), np.floor(ends[:, 1].min(0)).astype(int) + 1
    if ((sides := high - low) < 1).any():
        return []
    pixels, counts = _WINDOW[len(sides)], np.ones(len(sides), int)
    while counts.prod() < min(_MOST_WINDOWS, sides.prod() / pixels / _WINDOWS_APART):
        counts[np.argmax(sides / counts)] *= 2
    wanted = sides // counts
    while wanted.prod() > pixels:
        wanted[wanted.argmax()] -= 1 + wanted.max() // 8
    starts = (low + (2 * np.array(at) + 1) * sides // (2 * counts) - wanted // 2 for at in np.ndindex(*counts))
    return [tuple(slice(int(at), int(at + n)) for at, n in zip(start, wanted, strict=True)) for start in starts]


def compare(pair: tuple[Exposure, Exposure], plane: int, window: Region, radii: Shape | None, bins: int) -> Comparison:
    """The shift is sought within `radii`, and about so many `bins` are kept.

    Without radii the two are already known to match, at nearly their places and levels.
    """
    reach, room = np.array([own.placement.bounds for own in pair]), [max(r, MARGIN) for r in radii or [0] * len(window)]
    ends = zip(window, room, reach[:, 0].min(0) - MARGIN, reach[:, 1].max(0) + MARGIN, strict=True)
    box = tuple(slice(max(w.start - r, math.floor(a)), min(w.stop + r, math.ceil(b) + 1)) for w, r, a, b in ends)
    (a, weight_a, clipped_a), (b, weight_b, clipped_b) = (own.on_grid(plane, box) for own in pair)
    a, b, kernels = filled(a, weight_a > 0), filled(b, weight_b > 0), []
    variances = np.clip(np.maximum(*(own.psf.variances for own in pair)) / 2, 1, 4)
    if pair[0].psf is not pair[1].psf or pair[0].psf.psf.field:  # each gets the other's blur
        kernels = [geometry.cropped(own.frame.psf_in(own.channel, window), SLIGHT_LIGHT / 10) for own in pair]
        a, b = convolved(a, kernels[1]), convolved(b, kernels[0])
        for weight, clipped, (own, other) in ((weight_a, clipped_a, kernels), (weight_b, clipped_b, kernels[::-1])):
            # What a pixel lacks spreads too. A clipped star may lack a lot, and its wings show every flaw of the PSF.
            lacking = 1 - np.sign(weight) + (10**5 * convolved(clipped, own) if clipped.any() else 0)
            weight *= convolved(lacking, other) < 2 * SLIGHT_LIGHT
    details = [detail_of(a, weight_a > 0, variances), detail_of(b, weight_b > 0, variances)] if radii else []
    lag, beyond_doubt = best_lag(details[0], details[1], radii) if radii else ((0,) * a.ndim, True)
    here, there = _facing(regions.within(window, box), steps := np.array(lag or [0] * a.ndim), a.shape)
    good, match = (weight_a[here] > 0) & (weight_b[there] > 0), None
    own, other = (np.divide(1, own, out=np.zeros_like(own), where=good) for own in (weight_a[here], weight_b[there]))
    around = np.pad(b, MARGIN, "edge")[tuple(slice(part.start, part.stop + 2 * MARGIN) for part in there)]
    one, two = (own.photon * own.placement.area for own in pair)
    facing = Facing(a[here], around, good, (own, other), (one, two), _noise_left(kernels, a.ndim), variances)
    if lag is not None:
        ratio = _ratio(details[0][0][here], details[1][0][there], good) if radii else 1.0
        match = fit_shift(facing, ratio, np.greater(pair[0].placement.shape, 2), levelled=not radii)
    if match and match.misfit > _MOST_MISFIT[beyond_doubt]:
        match = None
    fraction, corner = match.shift if match else 0 * steps, [part.start for part in regions.placed(here, box)]
    found = _binned(pair, facing, fraction, corner, steps, bins) if radii and good.any() else Bins.none()
    return Comparison(match and replace(match, shift=steps + fraction), found)


def _facing(window: Region, lag: Kernel, shape: Shape) -> tuple[Region, Region]:
    """Parts of two arrays, of which the second lies `lag` further on. An overlap may be wider than was stated."""
    wide = regions.grown(window, np.abs(lag).tolist(), shape)
    here = tuple(slice(max(p.start, -k), min(p.stop, n - k)) for p, k, n in zip(wide, lag.tolist(), shape, strict=True))
    return here, tuple(slice(p.start + k, p.stop + k) for p, k in zip(here, lag.tolist(), strict=True))


def _ratio(first: Floats, second: Floats, good: Flags) -> float:
    """Of two images' detail, where it stands out most in both."""
    votes = (np.maximum(compressed(first, good), 0) * np.maximum(compressed(second, good), 0) * good).ravel()
    best = np.argpartition(-votes, min(_VOTES, votes.size - 1))[:_VOTES]
    return float(np.median(first.ravel()[best] / second.ravel()[best])) if len(best := best[votes[best] > 0]) else 1.0


def _noise_left(kernels: list[Kernel], count: int) -> float:
    """The share of white noise's variance that stays, after one of the `kernels` and the smoothing of residuals."""
    blurs = [smoothed(np.pad(own / own.sum(), 4), 1) for own in kernels or [np.ones((1,) * count)]]
    return float(np.mean([np.sum(own**2) for own in blurs]))


def _binned(
    pair: tuple[Exposure, Exposure], facing: Facing, fraction: Kernel, corner: list[int], lag: Kernel, most: int
) -> Bins:
    good = facing.good
    side = max(_LEAST_BIN, round((good.size / most) ** (1 / good.ndim)))
    starts = [[part.start for part in even_parts(n, min(side, max(n // 2, _LEAST_BIN)))] for n in good.shape]

    def sums(array: Floats) -> Kernel:
        array = np.where(good, array, 0)
        for axis, line in enumerate(starts):
            array = np.add.reduceat(array, line, axis, float)
        return array.ravel()

    count, arrays = sums(good), (facing.first, facing.second(fraction), *facing.noises)
    kept = count >= max(count.max() / 2, 1)
    means = np.array([sums(own)[kept] for own in (*arrays, *np.indices(good.shape, sparse=True))]) / count[kept]
    variances = np.maximum(means[2:4] + np.array(facing.photons)[:, None] * means[:2], means[2:4] / 10) / count[kept]
    centres = means[4:].T + corner
    places = [own.placement.scaled(own.placement.to_view(centres + n * (lag + fraction))) for n, own in enumerate(pair)]
    return Bins(means[:2].T, variances.T, np.stack(places, 1))
