"""Steps of Gauss and Newton on each source's stamp: as one Gaussian, and as a pair of points.

A single source is a flux, a place and the upper triangle of its excess over a point's covariance. A step counts the
flux in units of itself, the place in the `sigmas` of a point's image, and the excess in their products.
"""

import math
from typing import NamedTuple

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.operators.gaussians import Gaussians
from pisdask.operators.simd.compiled import Steps, kernel, part
from pisdask.operators.simd.lanes import WIDTH, aligned
from pisdask.operators.source_fit import stamps
from pisdask.operators.source_fit.ladder import CHANCES, LADDER, STEPS, VARIANCES, Ladder, weigh
from pisdask.operators.source_fit.small_matrices import SIDE, clip
from pisdask.operators.source_fit.stamps import DATA, IMAGES, KNOWN, LEVEL, MISFIT, TERMS, Images
from pisdask.tolerances import ROUNDING

Fits = tuple[Kernel, ...]  # the fields of `Candidates` from `height` on
_FITS = f"Tuple(({', '.join('f8[' + ':, ' * more + '::1]' for more in (0, 1, 1, 1, 2, 1, 2, 2, 0))}))"
# The stamp, its middle, the mixture, the `sigmas`, and room for a source, its bells, a vector and some matrices.
_Bench = tuple[Floats, Steps, Kernel, Kernel, Kernel, Floats, Floats, Kernel]
_BENCH = "Tuple((f4[:, ::1], i8[::1], f8[:, ::1], f8[::1], f8[::1], f4[:, ::1], f4[::1], f8[:, :, ::1]))"
_SUMS, _FOUND, _VALUES, _VECTORS, _LINES, _SYSTEMS = range(6)  # the matrices
_SCALES, _START, _LAST = range(3)  # the lines
_LONG = 2  # the significance of an excess along one axis, from which the odds of a pair rise


class Rules(NamedTuple):
    """The kernel takes them in this order."""

    point_size: float  # px²
    least: float  # of an excess's eigenvalues
    most: float
    doubt: float  # the share of its own light that a source's significance takes for background
    darkest: float  # photons, the least mean of a pixel
    damping: float  # the share that a source goes of its whole way
    pair_odds: float


@part
def _draw(bench: _Bench, row: int, values: Kernel, point_size: float) -> None:
    """The terms of a star of a pair, or of a single source, whose `values` go on with an excess."""
    stamp, middle, mixture, sigmas, source, bells, _, _ = bench
    axes, at = len(sigmas), 1 + len(sigmas)
    flat, shaped = 3 - axes, len(values) > at
    for i in range(axes):
        source[flat + i] = values[1 + i] - middle[flat + i]
        for j in range(i, axes):
            excess = values[at] * sigmas[i] * sigmas[j] if shaped else 0.0
            source[2 + 3 * flat + at - axes] = excess + point_size * (i == j)
            at += 1
    stamps.draw(stamp, row, source, mixture, bells, axes == 3, shaped)


@part
def _unit(values: Kernel, sigmas: Kernel, i: int) -> float:
    return float(max(values[0], 1e-30) if i == 0 else sigmas[i - 1] if i <= len(sigmas) else 1.0)


@part
def _linearise(bench: _Bench, stars: Kernel, point_size: float, clutter: float, drawn: bool) -> None:
    """The normal equations of `stars[star, parameter]`, whose terms may be `drawn` already."""
    stamp, _, _, sigmas, _, _, spare, matrices = bench
    scales, count, axes = matrices[_LINES, _SCALES], stars.shape[1], len(sigmas)
    scales[MISFIT] = 1 / math.sqrt(clutter)
    for star in range(len(stars)):
        row, scale = TERMS + star * count, stars[star, 0] * scales[MISFIT]
        if not drawn:
            _draw(bench, row, stars[star], point_size)
        stamps.add(stamp, MISFIT, MISFIT if star else DATA, -stars[star, 0], row)
        scales[row], at = scale, row + 1 + axes
        for i in range(axes):
            scales[row + 1 + i] = scale * sigmas[i]
            for j in range(i, axes if count > 1 + axes else 0):
                scales[at] = scale * sigmas[i] * sigmas[j] / (1 + (i == j))
                at += 1
    stamps.normal(stamp, stars.size, scales, matrices[_SUMS], spare)


@part
def _move(stars: Kernel, errors: Kernel, sigmas: Kernel, found: Kernel) -> None:
    """By the steps that were `found`, shortened to under one unit, beyond which the derivatives do not hold."""
    longest, count = 0.0, stars.shape[1]
    for i in range(stars.size):
        longest = max(longest, abs(found[STEPS, i]))
    share = 1 / math.sqrt(1 + longest * longest)
    for star in range(len(stars)):
        for i in range(count):
            unit = _unit(stars[star], sigmas, i)
            errors[star, i] = unit * math.sqrt(found[VARIANCES, star * count + i])
            stars[star, i] += unit * share * found[STEPS, star * count + i]


@part
def _keep(stars: Kernel, line: Kernel) -> None:
    for star in range(len(stars)):
        for i in range(stars.shape[1]):
            line[star * stars.shape[1] + i] = stars[star, i]


@part
def _damp(stars: Kernel, start: Kernel, damping: float) -> None:
    for star in range(len(stars)):
        for i in range(stars.shape[1]):
            stars[star, i] += (1 - damping) * (start[star * stars.shape[1] + i] - stars[star, i])


@kernel(f"{_FITS}, i8[::1], f8[:, ::1], {IMAGES}, i8[:, ::1], {LADDER}, UniTuple(f8, 7), i8, i8, {_BENCH}")
def _step_all(
    fits: Fits,
    chosen: Steps,
    surroundings: Kernel,
    images: Images,
    offsets: Steps,
    ladder: Ladder,
    rules: tuple[float, ...],
    steps: int,
    pair_steps: int,
    bench: _Bench,
) -> None:
    height, singles, single_errors, chances, fishers, gradients, pairs, pair_errors, paired = fits
    point_size, least, most, doubt, darkest, damping, pair_odds = rules
    presence, clutter, freedom = surroundings[0], surroundings[1], surroundings[2]
    stamp, middle, _, sigmas, _, _, spare, matrices = bench
    sums, found, values, vectors = matrices[_SUMS], matrices[_FOUND], matrices[_VALUES], matrices[_VECTORS]
    start, last, systems = matrices[_LINES, _START], matrices[_LINES, _LAST], matrices[_SYSTEMS:]
    axes, count, shape = len(sigmas), singles.shape[1], images[0].shape
    row = int(np.intp(TERMS))  # for a literal, Numba would compile the parts again
    for n in chosen:
        single, pair, fisher, gradient = singles[n], pairs[n], fishers[n], gradients[n]
        for i in range(axes):
            middle[3 - axes + i] = min(max(math.floor(single[1 + i] + 0.5), 0), shape[3 - axes + i] - 1)
        matrices[_LINES, _SCALES, LEVEL] = freedom[n]
        stamps.cut(stamp, images, offsets, middle)
        for star in range(0 if paired[n] else 2, 3):
            own, share = (pair[star], paired[n]) if star < 2 else (single, 1 - paired[n])
            _draw(bench, row, own, point_size)
            stamps.add(stamp, KNOWN, KNOWN, presence[n] * share * own[0], row)
        stamps.add(stamp, DATA, DATA, 1.0, KNOWN)
        stamps.set_precision(stamp, 0.0)
        new = single[0] == 0
        if new:
            single[0] = stamps.best_flux(stamp, spare)
            stamps.set_precision(stamp, single[0])

        stars, errors, evidence, odds, longest = singles[n : n + 1], single_errors[n : n + 1], 0.0, 0.0, 0
        _keep(stars, start)
        for step in range(steps + pair_steps):
            _linearise(bench, stars, point_size, clutter[n], step == 0)
            latest = weigh(ladder, sums, stars.size, stars[0, 1 + axes :], systems, found)
            if step < steps:
                evidence = latest
                _keep(stars, last)
            else:
                chance = odds / (odds + math.exp(min(max(evidence - latest, -700.0), 700.0)))
                paired[n] = max(chance - ROUNDING, 0.0) / (1 - ROUNDING)  # so that most need not be drawn
            _move(stars, errors, sigmas, found)
            if step < steps:
                longest = clip(single[1 + axes :], axes, least, most, values, vectors)
                for i in range(axes):  # further beyond the edge, any flux would do
                    single[1 + i] = min(max(single[1 + i], -1 - sigmas[i]), shape[3 - axes + i] + sigmas[i])
            if step == steps - 1 or step == steps + pair_steps - 1:
                _damp(stars, start, 1.0 if new else damping)
            if step == steps - 1:
                for i in range(count):
                    last[i] = (single[i] - last[i]) / _unit(last, sigmas, i)
                for i in range(count):  # the log-likelihood around where it now is
                    gradient[i] = sums[TERMS + i, MISFIT]
                    for j in range(count):
                        fisher[i, j] = sums[TERMS + i, TERMS + j]
                        gradient[i] -= fisher[i, j] * last[j]
                for rung in range(chances.shape[1]):
                    chances[n, rung] = found[CHANCES, rung]
                height[n] = stamps.significance(stamp, single[0], doubt, darkest, spare)
                length = max(values[longest, longest], 0.0)
                odds = pair_odds * min(max(length * math.sqrt(fisher[0, 0]) / _LONG - 1, 0.0), 1.0) ** 2
                if pair_steps == 0 or odds == 0:
                    paired[n] *= odds > 0
                    break
                new = pair[0, 0] == 0
                if new:  # it has the single source's flux, centroid and length
                    pair[0, 0] = pair[1, 0] = single[0] / 2
                    for i in range(axes):
                        arm = math.sqrt(length) * vectors[i, longest] * sigmas[i]
                        pair[0, 1 + i], pair[1, 1 + i] = single[1 + i] + arm, single[1 + i] - arm
                stars, errors = pair, pair_errors[n]
                _keep(stars, start)


class Stepper:
    """For stamps of `offsets[pixel, axis]`. It holds its buffers, so one thread at a time may use it."""

    def __init__(self, offsets: Steps, mixture: Gaussians, sigmas: Kernel, ladder: Ladder, rules: Rules) -> None:
        offsets = np.hstack([np.zeros((len(offsets), 3 - len(sigmas)), np.int64), offsets])
        self._model, parts = (np.ascontiguousarray(offsets), ladder, tuple(map(float, rules))), mixture.packed()
        room = np.zeros(parts.shape[1]), aligned(parts.shape), aligned(WIDTH)
        matrices = np.zeros((_SYSTEMS + len(ladder[0]) + 2, SIDE, SIDE))
        self._bench = stamps.blank(offsets), np.zeros(3, np.int64), parts, sigmas, *room, matrices

    def __call__(self, fits: Fits, chosen: Steps, surroundings: Kernel, images: Images, steps: tuple[int, int]) -> None:
        """Take `steps` for each `chosen` source as a single one and as a pair, while the others' light is held.

        `surroundings` has three rows: the share of each source that the images know of, a factor of its pixels'
        variances, and how free the level under it is, from 0 to 1.
        """
        weight, mean, residuals = (image.reshape(-1, *image.shape[-2:]) for image in images)
        _step_all(fits, chosen, surroundings, (weight, mean, residuals), *self._model, *steps, self._bench)
