"""How large an image's points are, and whether fitting them beforehand predicts the held-out photons better."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pisdask.operators.sources import Sources
from pisdask.psf.profiles import FWHM_PER_SIGMA
from pisdask.solvers.points import choosing, finding
from pisdask.solvers.points.fitting import Verdict, widths_of
from pisdask.solvers.points.shapes import common_excess
from pisdask.tuning.survey import Mapper
from pisdask.tuning.weights.holdout import FIT_SHARE, Split

THRESHOLD = 5.5  # standard deviations; noise passes for a point less than once in ten million pixels
_FIRST_SIZE = 0.25  # px², between a true point and a star that a simulation has smoothed
_SIZES = (-0.25, 1.5)  # of the PSF's variance, and in px²; beyond them the PSF is wrong, or the sources are no points
_AGREEING = 2.5  # sources of one size, without which there is no telling points from the scene's other peaks
_SURE = 7.0  # standard deviations, from which a source's shape says something
_RESETTLING = 3  # steps, after the size has changed


@dataclass(frozen=True, eq=False)
class _Found:
    split: Split
    sources: Sources
    verdict: Verdict


def _first_look(size: float, split: Split) -> _Found:
    fitter, holes = choosing.fitter_for(split.fit, split.kernel, size)
    return _Found(split, *choosing.judged(fitter, finding.survey(fitter, holes, True)))


def _second_look(size: float, found: _Found) -> _Found:
    fitter, _ = choosing.fitter_for(found.split.fit, found.split.kernel, size)
    return _Found(found.split, *choosing.judged(fitter, finding.settled(fitter, found.sources, _RESETTLING, 0)))


def point_size(splits: Sequence[Split], mapper: Mapper) -> float | None:
    """The variance in px² that the points have beyond the PSF's, or None if too few sources agree on one."""
    kernel, size = splits[0].kernel, _FIRST_SIZE
    widths = widths_of(kernel, size) / FWHM_PER_SIGMA
    found = mapper(partial(_first_look, size), splits)
    for look in range(2):
        found = mapper(partial(_second_look, size), found) if look else found
        sigmas = widths_of(kernel, size) / FWHM_PER_SIGMA
        excess, agreeing = common_excess([own.verdict[own.verdict.height > _SURE] for own in found], sigmas**2)
        size = float(np.clip(size + excess, _SIZES[0] * widths.min() ** 2, _SIZES[1]))
    return round(size, 2) + 0.0 if agreeing >= _AGREEING else None


def with_points(threshold: float, size: float, split: Split) -> Split:
    """As a tile finds them in all the photons."""
    return replace(split, fit=choosing.with_points(split.fit, split.kernel, threshold * FIT_SHARE**0.5, size))
