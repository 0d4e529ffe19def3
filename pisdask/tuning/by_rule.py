"""Tuning a method of the paper: its weights follow a rule, and the estimated risk says when to stop."""

from dataclasses import replace
from functools import partial

import numpy as np

from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.noise.camera import rounded
from pisdask.calibration.sky import Sky
from pisdask.model.view import View
from pisdask.solvers.loop import METHODS, begin, iterate
from pisdask.solvers.method import Recipe, Weights
from pisdask.solvers.paper.synthesis import Synthesis
from pisdask.tuning.request import Request
from pisdask.tuning.risk import Probe
from pisdask.tuning.trial_sample import SampleSource

_MOST_CYCLES = 4  # of cycle spinning; more hardly move the best iteration count, and cost in proportion
_MARKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)  # checkpoints, at about equal ratios
_UNDER_WAY = 8  # iterations. Slow methods hardly change before, and some get worse before they get better.
_CONSTANT_STEPS = 24  # a fitted background moves little after these


def tuned(request: Request, calibration: Calibration, source: SampleSource, trials: bool) -> Calibration:
    """`trials` says whether the data can bear any."""
    sample, recipe = source.sample(calibration), replace(request.recipe, stop=None)
    calibration = replace(calibration, weights=(weights := request.usual_weights(source.psf.kernel, sample)))
    if fits_sky := not request.sky and "fit_background" in request.kind.reads:
        photometry = calibration.photometry
        photons = float(np.median(source.mapper(partial(_fitted_constant, recipe, weights), sample)))
        level = photometry.camera.offset + rounded(max(photons, 0) / (photometry.camera.gain * photometry.exposure), 4)
        calibration = replace(calibration, sky=Sky.of(level, 300))
    if not trials or request.iterations is not None:
        return calibration
    if fits_sky:  # the views have the old one
        sample = source.sample(calibration)
    if "frame" in request.kind.reads:  # their steps cost ten times as much
        sample = sample[::2]
    probes = [Probe(view, replace(recipe, cycles=min(recipe.cycles, _MOST_CYCLES))) for view in sample]
    curves = source.mapper(partial(_risks, weights), probes)
    longest = max(map(len, curves))
    iterations = _MARKS[int(np.argmin(sum(np.pad(curve, (0, longest - len(curve)), "edge") for curve in curves)))]
    spent = 2 * float(np.mean([_MARKS[len(curve) - 1] for curve in curves]))
    return replace(calibration, iterations=iterations, solves=round(spent / iterations, 1))


def _risks(weights: Weights, probe: Probe) -> list[float]:
    """At each checkpoint, until two in a row have gained nothing."""
    most = METHODS[probe.recipe.method].most_iterations(probe.view.counts.ndim)
    marks, risks = [mark for mark in _MARKS if mark <= most], list[float]()
    for mark, trial in zip(marks, probe.trials(weights, marks), strict=True):
        risks.append(float(trial.risk.sum()))
        if mark > _UNDER_WAY and min(risks[-2:]) > min(risks[:-2]) - 1:
            break
    return risks


def _fitted_constant(recipe: Recipe, weights: Weights, view: View) -> float:
    """The background as the paper has it, one more unknown of the model: photons to add to the view's own.

    It starts at the median, which leaves the fewest to explain.
    """
    good = view.weight > 0
    start = max(float(np.median(view.counts[good] / view.weight[good] - view.background.total[good])), 0)
    raised = replace(view, background=view.background.mapped(lambda b: b + np.float32(start)))
    state = iterate(begin(raised, replace(recipe, fit_background=True), weights), _CONSTANT_STEPS)
    assert isinstance(state, Synthesis)
    return start + state.constant
