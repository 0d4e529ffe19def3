"""The search, and a second look at its result that keeps the model's errors from deciding it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller

import numpy as np

from pisdask.psf.profiles import Kernel
from pisdask.solvers.loop import METHODS
from pisdask.solvers.method import Recipe, Weights
from pisdask.solvers.problem import Observation, Padding, padded_layout
from pisdask.tuning.noise.correlation import Correlation
from pisdask.tuning.survey import SAMPLE_PIXELS, Mapper
from pisdask.tuning.weights.holdout import Split
from pisdask.tuning.weights.misfit import blames_psf
from pisdask.tuning.weights.points import ALONE, THRESHOLD, point_size, with_points, without_wings
from pisdask.tuning.weights.search import Search

_MOST_FOLDS = 4  # each holds out a fifth of the photons, and no two the same ones
_TRIAL = 32  # iterations, with points and without
_SMOOTH = Weights(sparsity=0.01, smoothness=2.5)
# Sizes, and the log-likelihood that points must gain. Those much wider than the PSF are as a rule knots of the scene.
_BURDEN = (0.5, 1.0), (-5.0, 5.0)
_FEWER = 3.0  # what leaving out the faint and the crowded ones must gain
_MOST_CYCLES = 4  # of cycle spinning; more hardly move the best iteration count, and cost in proportion


@dataclass(frozen=True)
class Wanted:
    """What the user left open. `start` has the weights that were given, and the usual ones for the others."""

    start: Weights
    open: frozenset[str]
    iterations: int | None
    guarded: bool  # whether to take the second look


@dataclass(frozen=True)
class Choice:
    """`solves` is what it cost, in solves of the sample."""

    weights: Weights
    iterations: int
    solves: float
    wrong_psf: bool


def _points(
    wanted: Wanted, start: Weights, splits: list[Split], folds: int, mapper: Mapper
) -> tuple[list[Split], float, float, float]:
    """The splits with their points, the threshold and the size of those, and the iterations that choosing took."""
    threshold, size = wanted.start.points, wanted.start.point_size
    optional = "points" in wanted.open and not threshold
    # Under a haze, a point's core is only a part of its light, and what surrounds it is not known well enough.
    tried = optional and not splits[0].fit.hazy
    if "point_size" in wanted.open and (threshold or tried):
        found = point_size(splits[::folds], mapper)
        size, tried = found or 0.0, tried and found is not None
    clipped = [own for (own,) in mapper(partial(with_points, [0.0], size), splits)]
    splits, options = list(map(without_wings, splits, clipped)), {0.0: list(map(without_wings, clipped, clipped))}
    if thresholds := [THRESHOLD, ALONE] if tried else [threshold] * bool(threshold):
        fitted = mapper(partial(with_points, thresholds, size), splits)
        options |= {threshold: [own[n] for own in fitted] for n, threshold in enumerate(thresholds)}
    if not tried:
        return options[threshold], threshold, size, 0
    # Rid of its points, a scene may suit far smoother weights.
    trials = (start, _SMOOTH) if {"sparsity", "smoothness"} <= wanted.open else (start,)
    costs = {
        threshold: min(sum(mapper(methodcaller("loss", weights, _TRIAL), own)) for weights in trials) / folds
        for threshold, own in options.items()
    }
    costs[0] -= float(np.interp(size, *_BURDEN))
    costs[ALONE] += _FEWER
    best = min(costs, key=costs.__getitem__)
    if not any(split.fit.points for split in options[best]):
        best = 0.0
    return options[best], best, size, len(options) * len(trials) * _TRIAL


def choose(
    wanted: Wanted,
    sample: Sequence[Observation],
    kernel: Kernel,
    recipe: Recipe,
    correlation: Correlation | None,
    mapper: Mapper,
) -> Choice:
    kind, most = METHODS[recipe.method], wanted.iterations
    start = Weights(wanted.start.sparsity, wanted.start.smoothness, wanted.start.mu)
    padded = sum(math.prod(padded_layout(seen.counts.shape, kernel, Padding(), seen.beyond)[0]) for seen in sample)
    # A small image is dealt several times, since one deal's luck would sway the choice. Under a haze it does not.
    folds = min(max(round(SAMPLE_PIXELS / padded), 1), 1 if sample[0].hazy else _MOST_FOLDS)
    if "frame" in kind.reads:  # their steps cost ten times as much
        sample, folds = sample[::2], 1
    recipe = replace(recipe, cycles=min(recipe.cycles, _MOST_CYCLES), stop=None)
    splits = [s for seed, seen in enumerate(sample) for s in Split.deal(seen, kernel, recipe, seed, folds, correlation)]
    points, size, spent = wanted.start.points, wanted.start.point_size, 0.0
    if kind.settles:
        splits, points, size, spent = _points(wanted, start, splits, folds, mapper)
    search, searched = Search(splits, folds, mapper), ("sparsity" in wanted.open, "smoothness" in wanted.open)
    weights, wrong_psf = search.weights(start, *searched, most), False
    if wanted.guarded and kind.settles and any(searched):
        misfits = search.misfits(weights, most)
        spoilt = [found.spoilt(split.rest.shape) for found, split in zip(misfits, splits, strict=True)]
        if wrong_psf := blames_psf(misfits[::folds]):
            # The data cannot say how sharp the scene is, if the PSF is off by as much.
            smooth = weights if weights.smoothness else start
            weights = Weights(max(smooth.sparsity, start.sparsity), max(smooth.smoothness, start.smoothness))
        elif any(mask.any() for mask in spoilt):
            splits = [replace(split, ignored=mask | split.ignored) for split, mask in zip(splits, spoilt, strict=True)]
            search, spent = Search(splits, folds, mapper), spent + search.spent
            weights = search.weights(start, *searched, most)
    iterations = most or search.iterations(weights)
    diffuse = search.diffuse(weights, most) if "diffuse" in wanted.open else wanted.start.diffuse
    weights = replace(weights, points=points, point_size=size, diffuse=diffuse)
    return Choice(weights, iterations, round((spent + search.spent) / iterations, 1), wrong_psf)
