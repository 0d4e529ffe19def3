"""Tuning the default method: the sky, the population of its sources, and then its weights."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.sky import Sky, SkyEstimate
from pisdask.calibration.survey import Mapper
from pisdask.model.view import View
from pisdask.tuning.population import with_population
from pisdask.tuning.request import Request
from pisdask.tuning.risk import Probe
from pisdask.tuning.search import Search
from pisdask.tuning.trial_sample import SampleSource

KEPT_SMOOTH = "fit", "the brightest sources fit poorly, so the result is kept smooth"


def tuned(request: Request, calibration: Calibration, source: SampleSource, trials: bool) -> Calibration:
    """`trials` says whether the data can bear any."""
    if not request.sky:
        calibration = replace(calibration, sky=_sky(calibration, source))
    return _searched(request, calibration, source.sample(calibration), source.mapper) if trials else calibration


def _sky(calibration: Calibration, source: SampleSource) -> Sky:
    correlation, bins = calibration.flaws.correlation, [finding.bins for finding in source.found]
    shared = 1 - math.prod(line[-1] for line in correlation.spectra) if correlation else 0.0
    return SkyEstimate(bins, calibration.photometry.camera, source.shape, max(shared, 0)).estimate(source.psf)


def _searched(request: Request, calibration: Calibration, sample: Sequence[View], mapper: Mapper) -> Calibration:
    weights = calibration.weights
    if sample[0].response.throughput < 1:
        # A point's core is only a part of its light, and what surrounds it is not known well enough to fit it.
        # That haze also shortens every step.
        request = replace(request, points=weights.points, iterations=request.iterations or request.kind.longest_tuning)
    if request.open & {"point_size", "point_share"}:
        weights = with_population(weights, request.open, sample, mapper)
    search = Search(request, weights, [Probe(view, replace(request.recipe, stop=None)) for view in sample], mapper)
    if request.open & {"sparsity", "smoothness"}:
        weights = search.weights()
    iterations = request.iterations or request.kind.iterations(sample[0].response.kernel, weights)
    solves, notes = round(search.spent / iterations, 1), calibration.notes + (KEPT_SMOOTH,) * (search.blame > 1 / 2)
    return replace(calibration, weights=weights, iterations=iterations, solves=solves, notes=notes)
