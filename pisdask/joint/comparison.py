"""Two images where they overlap: by how much they are shifted, and their means in the same places."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Flags, Floats, Kernel, Rows
from pisdask.images.sampling import even_parts
from pisdask.joint.correlation import best_lag, compressed, detail_of
from pisdask.joint.exposure import Exposure, filled, smoothed
from pisdask.model.scene import PSF_DOUBT
from pisdask.operators import resampling
from pisdask.operators.blur.fft.blocks import FftConvolver
from pisdask.psf import geometry
from pisdask.regions import Region, Shape
from pisdask.significance import SIGNIFICANT
from pisdask.tolerances import SLIGHT_LIGHT

_WINDOW = {2: 2**17, 3: 2**19}  # pixels
_MOST_WINDOWS = 4
_WINDOWS_APART = 4  # an overlap gets one for so many times its size
_LEAST_BIN = 6  # pixels a side
_STEPS = 5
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
class Match:
    """The second image shows things `shift` further on, and the first shows them `ratio` times as bright.

    `information` is the shift's inverse covariance. `misfit` is the variance of what then differs, over the noise's.
    """

    shift: Kernel
    information: Kernel
    ratio: float
    misfit: float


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


def compare(pair: tuple[Exposure, Exposure], plane: int, window: Region, radii: Shape, bins: int) -> Comparison:
    """The shift is sought within `radii`, and is 0 where those are. About so many `bins` are kept."""
    reach = np.array([own.placement.bounds for own in pair])
    ends = zip(window, radii, reach[:, 0].min(0), reach[:, 1].max(0), strict=True)
    box = tuple(slice(max(w.start - r, math.floor(a)), min(w.stop + r, math.ceil(b) + 1)) for w, r, a, b in ends)
    (a, weight_a), (b, weight_b) = (own.on_grid(plane, box) for own in pair)
    a, b = filled(a, weight_a > 0), filled(b, weight_b > 0)
    variances = np.clip(np.maximum(*(own.psf.variances for own in pair)) / 2, 1, 4)
    if pair[0].psf is not pair[1].psf or pair[0].psf.psf.field:  # each gets the other's blur
        kernels = [geometry.cropped(own.frame.psf_in(own.channel, window), SLIGHT_LIGHT / 10) for own in pair]
        a, b = _blurred(a, kernels[1]), _blurred(b, kernels[0])
        weight_a, weight_b = (own * (smoothed(own > 0, variances) > 4 / 5) for own in (weight_a, weight_b))
    else:
        kernels = []
    details = detail_of(a, weight_a > 0, variances), detail_of(b, weight_b > 0, variances)
    lag = best_lag(*details, radii)
    steps = np.array(lag or [0] * a.ndim)
    here, there = _facing(regions.within(window, box), steps, a.shape)
    good, match = (weight_a[here] > 0) & (weight_b[there] > 0), None
    noises = [np.divide(1, own, out=np.zeros_like(own), where=good) for own in (weight_a[here], weight_b[there])]
    if lag is not None:
        around = np.pad(b, resampling.REACH + 1, "edge")[
            tuple(slice(p.start, p.stop + 2 * resampling.REACH + 2) for p in there)
        ]
        fit = _Fit(a[here], around, good, noises, pair, (details[0][0][here], details[1][0][there]), variances)
        match = fit.match(steps, kernels, np.array(radii) > 0)
    shift = match.shift if match else steps
    second = fit.shifted(shift - steps) if match else b[there]
    corner = [part.start for part in regions.placed(here, box)]
    return Comparison(match, _binned(pair, (a[here], second), noises, good, corner, shift, bins))


def _blurred(values: Floats, kernel: Kernel) -> Floats:
    padded = np.pad(values, [(n // 2,) * 2 for n in kernel.shape], "edge")
    inner = tuple(slice(n // 2, n // 2 + m) for n, m in zip(kernel.shape, values.shape, strict=True))
    FftConvolver(kernel / kernel.sum(), regions.whole(padded.shape), inner)(padded, out := np.zeros_like(padded))
    return out[inner]


def _facing(window: Region, lag: Kernel, shape: Shape) -> tuple[Region, Region]:
    """Parts of two arrays, of which the second lies `lag` further on. An overlap may be wider than was stated."""
    wide = regions.grown(window, np.abs(lag).tolist(), shape)
    here = tuple(slice(max(p.start, -k), min(p.stop, n - k)) for p, k, n in zip(wide, lag.tolist(), shape, strict=True))
    return here, tuple(slice(p.start + k, p.stop + k) for p, k in zip(here, lag.tolist(), strict=True))


class _Fit:
    """The first image as the second one, shifted, times a plane plus a plane.

    Slopes are taken from one image and weights from the other, so that their noise cannot hold the shift back.
    `around` is the second image with a margin.
    """

    def __init__(
        self,
        first: Floats,
        around: Floats,
        good: Flags,
        noises: list[Floats],
        pair: tuple[Exposure, Exposure],
        details: tuple[Floats, Floats],
        variances: Kernel,
    ) -> None:
        self._first, self._around, self._good, self._variances = first, around, good, variances
        votes = np.where(good, math.prod(np.maximum(compressed(own, good), 0) for own in details), 0).ravel()
        best = np.argpartition(-votes, min(_VOTES, votes.size - 1))[:_VOTES]
        best = best[votes[best] > 0]
        self._ratio = float(np.median(details[0].ravel()[best] / details[1].ravel()[best])) if len(best) else 1.0
        light = np.maximum(np.minimum(first, self._ratio * self.shifted(np.zeros(first.ndim))), 0)
        photons = pair[0].photon * pair[0].placement.area + self._ratio * pair[1].photon * pair[1].placement.area
        self._noise = noises[0] + np.float32(self._ratio**2) * noises[1] + np.float32(photons) * light + ~good
        common = np.minimum(np.abs(details[0]), np.float32(self._ratio) * np.abs(details[1]))
        self._doubt = smoothed((4 * PSF_DOUBT * common) ** 2, variances)

    def shifted(self, shift: Kernel) -> Floats:
        values = self._around
        for axis, (at, n) in enumerate(zip(shift.tolist(), self._first.shape, strict=True)):
            whole = math.floor(at)
            values = ndimage.correlate1d(values, resampling.taps_at(at - whole), axis)
            values = values[(slice(None),) * axis + (slice(start := resampling.REACH + 2 + whole, start + n),)]
        return values

    def match(self, lag: Kernel, kernels: list[Kernel], free: Flags) -> Match | None:
        first, good, count = self._first, self._good, self._first.ndim
        if min(first.shape[-2:]) < 3 or not good.any():
            return None
        free = free & (np.array(first.shape) > 2)
        planes = [
            np.ones(first.shape, "f4"),
            *np.broadcast_arrays(*np.ix_(*(np.linspace(-1, 1, n, dtype="f4") for n in first.shape))),
        ]
        slopes = [np.gradient(first, axis=axis) for axis in np.flatnonzero(free)]
        share = _noise_left(kernels, count)
        shift, terms, moves = np.zeros(count), np.zeros(2 * len(planes)), len(slopes)
        terms[0], middle = self._ratio, np.float32(np.median(self.shifted(shift)[good]))
        terms[len(planes)] = np.median(first[good])
        for _ in range(_STEPS):
            second = self.shifted(shift) - middle
            guide = smoothed(second, self._variances / 2)
            columns = np.array([*slopes, *(second * own for own in planes), *planes]).reshape(moves + len(terms), -1)
            left = np.where(good, first - (terms.astype("f4") @ columns[moves:]).reshape(first.shape), np.float32(0))
            odd = smoothed(left, 1) ** 2 / (np.float32(share) * self._noise + self._doubt)
            usual = max(float(np.median(odd[good])) * 2, 1)
            weight = good / (self._noise + self._doubt) / (1 + odd / np.float32(usual * SIGNIFICANT**2)) ** 2
            guides = [np.gradient(guide, axis=axis) for axis in np.flatnonzero(free)]
            guides = np.array([*guides, *(guide * own for own in planes), *planes]).reshape(columns.shape)
            weighted = guides * weight.ravel()
            scales = np.sqrt(np.einsum("ij,ij->i", weighted, guides, dtype=float)) + np.finfo(float).tiny ** (1 / 4)
            inverse = np.linalg.pinv((weighted @ columns.T) / np.outer(scales, scales), 1e-6) / np.outer(scales, scales)
            step = inverse @ (weighted @ left.ravel())
            shift[free] = np.clip(shift[free] + np.clip(step[:moves], -1 / 2, 1 / 2), -1, 1)
            terms += step[moves:]
            if np.abs(step[:moves]).max(initial=0) < 1 / 200 and abs(step[moves]) < abs(terms[0]) / 20:
                break
        covariance = (inverse @ (weighted @ guides.T) @ inverse.T)[:moves, :moves] * usual
        information = np.zeros((count, count))
        information[np.ix_(free, free)] = np.linalg.pinv(covariance)
        misfit = float(np.minimum(odd[good], SIGNIFICANT**2).mean())
        return Match(lag + shift, information, self._ratio, misfit) if np.isfinite(information).all() else None


def _noise_left(kernels: list[Kernel], count: int) -> float:
    """The share of white noise's variance that stays, after one of the `kernels` and the smoothing of residuals."""
    blurs = [smoothed(np.pad(own / own.sum(), 4), 1) for own in kernels or [np.ones((1,) * count)]]
    return float(np.mean([np.sum(own**2) for own in blurs]))


def _binned(
    pair: tuple[Exposure, Exposure],
    values: tuple[Floats, Floats],
    noises: list[Floats],
    good: Flags,
    corner: list[int],
    shift: Kernel,
    most: int,
) -> Bins:
    if not good.any():
        return Bins.none()
    side = max(_LEAST_BIN, round((good.size / most) ** (1 / good.ndim)))
    starts = [[part.start for part in even_parts(n, min(side, max(n // 2, _LEAST_BIN)))] for n in good.shape]

    def sums(array: Floats) -> Kernel:
        array = np.where(good, array, 0)
        for axis, line in enumerate(starts):
            array = np.add.reduceat(array, line, axis, float)
        return array.ravel()

    count = sums(good)
    kept = count >= max(count.max() / 2, 1)
    means = (
        np.array([sums(own)[kept] for own in (*values, *noises, *np.indices(good.shape, sparse=True))]) / count[kept]
    )
    light = np.array([own.photon * own.placement.area for own in pair])[:, None] * np.maximum(means[:2], 0)
    centres = means[4:].T + corner
    places = [own.placement.scaled(own.placement.to_view(centres + n * shift)) for n, own in enumerate(pair)]
    return Bins(means[:2].T, ((means[2:4] + light) / count[kept]).T, np.stack(places, 1))
