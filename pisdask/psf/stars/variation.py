"""The PSF of the stars, and how it changes from place to place as far as they prove it.

Each star's shape is reduced to a few moments. Those are predicted from the stars around it, without the star itself,
so only what neighbours share can count. The patterns that are predicted become the field's components.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask.arrays import Kernel
from pisdask.psf import cleaning
from pisdask.psf.stars.averaging import aligned, components, median, window
from pisdask.psf.stars.cutouts import Star, offsets_in
from pisdask.psf.stars.likeness import FEWEST, ROUNDS, SCATTER, densest, trust
from pisdask.psf.stars.smoothing import Smoother, smoothers
from pisdask.psf.varying.field import Field
from pisdask.psf.varying.prepare_field import unit, without_negatives
from pisdask.regions import Shape
from pisdask.significance import SIGNIFICANT

_FEWEST_STARS = 12  # of which half must be points; fewer cannot show a trend and test it too
_STAMPS, _STAMP_PIXELS = (200, 1024), 2**23  # held at once: within those numbers, as many as have so many pixels
_UNLIKE = 0.1  # of their height. Undersampled stars differ by half as much.
_ORDER = 3  # of the moments: widths, coma and trefoil
_MOST_NODES, _FIELD_PIXELS = 2**13, 2**22  # the field travels to the workers
_TRIED = 4096  # stars on which smoothers are compared


@dataclass(frozen=True, eq=False)
class _StarTable:
    """`noise` is that of a pixel or a feature, as a share of the star's height."""

    places: Kernel
    features: Kernel
    noise: Kernel

    def rows(self, kept: Kernel) -> "_StarTable":
        return _StarTable(self.places[kept], self.features[kept], self.noise[kept])

    @cached_property
    def say(self) -> Kernel:
        """How much each source counts in what a point looks like. Nothing real is sharper, so sharp ones count more."""
        return np.asarray((np.argsort(np.argsort(-self.features[:, 0])) + 1) / self.noise)

    def weights(self, residuals: Kernel) -> Kernel:
        """The inverse variances, and less for galaxies, doubles and clumps, by how far they lie from a fit."""
        variance = self.noise**2 + self.spread(residuals)
        return np.asarray(trust(residuals / np.sqrt(variance)[:, None]) / variance)

    def spread(self, residuals: Kernel) -> float:
        """Their typical variance beyond the noise."""
        return max(float(median((np.mean(residuals**2, 1) - self.noise**2)[:, None], self.say)[0]), 0)

    def alike(self) -> Kernel:
        """The weights, if all points have one shape."""
        usual = densest(self.features, self.noise[:, None], self.say)
        for _ in range(ROUNDS):
            usual = np.average(self.features, 0, weights := self.weights(self.features - usual))
        return weights


@dataclass(frozen=True, eq=False)
class _Fit:
    """`patterns` mixes the features into those that vary. `expected` holds these for each star, from the others."""

    smoother: Smoother
    weights: Kernel
    patterns: Kernel
    expected: Kernel


class Variation:
    """From the brightest `stars` of a sample, whose FWHM is about `width`. `depth` is the axis z of a stack.

    No variation is looked for if a `single` PSF is wanted.
    """

    def __init__(self, stars: Sequence[Star], width: Kernel, depth: int | None, single: bool) -> None:
        self._width, self._depth, self._shape = width, depth, stars[0].stamp.shape
        offsets = offsets_in(self._shape).reshape(-1, len(width))
        self._core, self._basis = window(offsets, width), _moments(offsets, width)
        self._shapes, places, noise, centres = self._measured(stars[: np.clip(_STAMP_PIXELS // len(offsets), *_STAMPS)])
        self._typical = median(self._shapes, 1 / np.hypot(noise, SCATTER))
        # Moving an undersampled star leaves an error that repeats with its place in the pixel, and is 0 in the middle.
        finest = np.abs(self._typical @ (-1.0) ** offsets) / self._typical.sum()
        self._aliasing = np.hstack([finest * np.sin(2 * np.pi * centres), finest * (1 - np.cos(2 * np.pi * centres))])
        self._sample, self._own = self._table(self._shapes, places, noise), self._distinct(places)
        self._stars = self._sample.rows(self._own)
        self._fit = None if single else self._fitted()

    @property
    def proven(self) -> bool:
        return self._fit is not None

    @property
    def is_of_points(self) -> bool:
        """Whether several sources are alike, and clear enough to show it. Knots of cells and galaxies are not."""
        stars = self._sample
        weights, (noise,) = stars.alike(), median(stars.noise[:, None], stars.say)
        spread = math.sqrt(stars.spread(stars.features - np.average(stars.features, 0, weights)))
        alike = np.count_nonzero(weights[self._own]) >= FEWEST and spread < max(noise, _UNLIKE)
        return self.proven or bool(alike and noise < 1 / SIGNIFICANT)

    @property
    def used(self) -> int:
        return 0 if self._fit is None else int(np.count_nonzero(self._fit.weights))

    def add(self, groups: Iterable[Sequence[Star]]) -> None:
        """Take further stars into account, of which only the features are kept."""
        parts = [self._stars, *(self._table(*self._measured(group)[:-1]) for group in groups if group)]
        table = _StarTable(*map(np.concatenate, zip(*((p.places, p.features, p.noise) for p in parts), strict=True)))
        self._stars = table.rows(self._distinct(table.places))
        self._fit = self._fitted()

    def mean(self) -> tuple[Kernel, int]:
        """One PSF for all places, and how many sources it is from."""
        weights = self._sample.alike()
        used = np.flatnonzero(weights)
        return unit(without_negatives(self._images(used, np.zeros((len(used), 0)), weights[used])))[0], len(used)

    def field(self, shape: Shape) -> Field:
        """For an image of `shape`."""
        fit, stars = self._fit, self._stars
        assert fit is not None
        kept, own = fit.weights > 0, np.flatnonzero(fit.weights[: len(self._own)])
        middle = np.average(fit.expected, 0, fit.weights)
        images = self._images(self._own[own], _with_products(fit.expected[own] - middle), fit.weights[own])
        nodes = fit.smoother.nodes(stars.places[kept], shape, min(_MOST_NODES, _FIELD_PIXELS // images[0].size))
        at = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, len(shape))
        amounts = fit.smoother(stars.places[kept], stars.features[kept] @ fit.patterns, fit.weights[kept], at)
        stack = unit(without_negatives(images[0] + np.tensordot(_with_products(amounts - middle), images[1:], 1)))
        return Field(stack.reshape(*map(len, nodes), *self._shape), nodes)

    def _images(self, stars: Kernel, amounts: Kernel, weights: Kernel) -> Kernel:
        shapes = self._shapes[stars].reshape(-1, *self._shape)
        every = np.hstack([amounts, self._aliasing[stars]])
        return components(shapes, every, weights, self._sample.noise[stars], self._width)[: 1 + amounts.shape[1]]

    def _distinct(self, places: Kernel) -> Kernel:
        """The first star of each place. Another frame shows the same star, whose quirks would then be predicted."""
        cells = places / self._width
        return np.setdiff1d(
            np.arange(len(cells)), scipy.spatial.KDTree(cells).query_pairs(1, output_type="ndarray")[:, 1]
        )

    def _measured(self, stars: Sequence[Star]) -> tuple[Kernel, Kernel, Kernel, Kernel]:
        """Flat shapes with a height of 1, their places, the noise of their sky and their centroids."""
        stamps, heights, centres = map(
            np.array, zip(*(aligned(star.stamp, self._width) for star in stars), strict=True)
        )
        steps = (np.diff(star.stamp).ravel() for star in stars)
        noise = np.array([cleaning.robust_deviation(own[np.isfinite(own)]) for own in steps]) / math.sqrt(2)
        places = np.array([star.place for star in stars], float)
        return stamps.reshape(len(stars), -1) / heights[:, None], places, noise / heights, centres

    def _table(self, shapes: Kernel, places: Kernel, sky_noise: Kernel) -> _StarTable:
        """A star's own photons add to the noise, which shows in what its moments leave unexplained."""
        changes = np.nan_to_num(shapes - self._typical)
        features = changes @ self._basis
        rest = np.sqrt(np.average((changes - features @ self._basis.T) ** 2, 1, self._core))
        return _StarTable(places, features, np.hypot(np.fmax(rest, sky_noise), SCATTER))

    def _fitted(self) -> _Fit | None:
        stars = self._stars
        places, features, weights = (
            stars.places,
            stars.features,
            stars.weights(stars.features - median(stars.features, stars.say)),
        )
        for _ in range(ROUNDS):
            if len(places) < _FEWEST_STARS or 2 * np.count_nonzero(weights) < _FEWEST_STARS:
                return None

            def predicted(smoother: Smoother, some: Kernel, weights: Kernel = weights) -> Kernel:
                kept = weights > 0
                own = np.where(kept, np.cumsum(kept) - 1, -1)[some]
                return smoother(places[kept], features[kept], weights[kept], places[some], own)

            def misfit(smoother: Smoother) -> float:
                tried = np.arange(0, len(places), math.ceil(len(places) / _TRIED))
                power = np.mean((features[tried] - predicted(smoother, tried)) ** 2, 1)
                return float(np.log1p(power / stars.noise[tried] ** 2).sum())

            smoother = min(smoothers(places[weights > 0], self._depth), key=misfit)
            expected = predicted(smoother, np.arange(len(places)))
            weights = stars.weights(features - expected)
        patterns = self._proven(features, expected, weights)
        return _Fit(smoother, weights, patterns, expected @ patterns) if patterns.size else None

    def _proven(self, features: Kernel, expected: Kernel, weights: Kernel) -> Kernel:
        """The main patterns of the predictions, as far as the stars bear them out and one of them matters."""
        features, expected = (own - np.average(own, 0, weights) for own in (features, expected))
        patterns = np.linalg.svd(expected * np.sqrt(weights)[:, None], full_matrices=False)[2].T
        found, foreseen = features @ patterns, expected @ patterns
        energy = np.maximum(weights @ foreseen**2, 1e-30)
        slopes = weights @ (found * foreseen) / energy
        # Each pair of stars counts twice, as either predicts the other.
        doubts = np.sqrt(2 * weights @ (found - slopes * foreseen) ** 2 / (np.count_nonzero(weights) - 2) / energy)
        moved = slopes * np.sqrt(energy / weights.sum()) * np.abs(self._basis @ patterns).sum(0) / 2
        proven = slopes > SIGNIFICANT * doubts
        return np.asarray(patterns[:, proven & np.any(moved[proven] > SCATTER * self._typical.sum())])


def _with_products(amounts: Kernel) -> Kernel:
    """A PSF that widens does not change along a straight line, so the two main patterns enter to second order."""
    pairs = itertools.combinations_with_replacement(amounts.T[:2], 2)
    return np.column_stack([amounts, *(first * second for first, second in pairs)])


def _moments(offsets: Kernel, width: Kernel) -> Kernel:
    """Orthonormal Gauss-Hermite functions as columns, without those of height and position. The first is the size."""
    powers = sorted((p for p in itertools.product(range(_ORDER + 1), repeat=len(width)) if sum(p) <= _ORDER), key=sum)
    terms, first = np.array([np.prod((offsets / width) ** power, 1) for power in powers]), 1 + len(width)
    terms[first] = ((offsets / width) ** 2).sum(1)
    basis, factors = np.linalg.qr((terms * window(offsets, width)).T)
    return np.asarray((basis * np.sign(np.diag(factors)))[:, first:])
