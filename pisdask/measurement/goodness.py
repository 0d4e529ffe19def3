"""How well a result explains the data: pixel by pixel, and as one number."""

import numpy as np

from pisdask.arrays import Floats
from pisdask.model.result import PREDICTION, Result
from pisdask.model.scene import PSF_DOUBT, Scene
from pisdask.model.view import View
from pisdask.operators.simd.compiled import packed
from pisdask.operators.simd.pointwise import squared_residuals, strips
from pisdask.regions import Region
from pisdask.significance import SIGNIFICANT, WORTH_A_FIT
from pisdask.solvers.method import Solution
from pisdask.solvers.pis.sources.residuals import DARKEST
from pisdask.tuning.misfit import FAINT

MOST_FIT = 1.3  # the gain is known to about a tenth
FAR_OFF = 2.0  # a factor that no single tile reaches by chance
_NOISY = (WORTH_A_FIT * SIGNIFICANT) ** 2  # the squared residual up to which a pixel's is surely noise
_ASSUMED = 50  # pixels of an ideal fit that are added to a tile's, so that a sliver's luck alarms nobody


def fit_of(view: View, result: Result, part: Region) -> float | None:
    """Within `part`, the squared residuals over the noise's variance, so 1 is ideal. None if there are no data."""
    sums, arrays = np.zeros(2), (view.counts, view.weight, result.planes[PREDICTION], view.background.sky)
    for strip in strips(*(array[part] for array in arrays)):
        counts, weight, prediction, sky = (packed(array).ravel() for array in strip)
        terms = np.empty((2, counts.size), np.float32)
        squared_residuals(counts, weight, prediction, sky, view.noise.share, FAINT, _NOISY, PSF_DOUBT, terms)
        sums += terms.sum(1)
    lit = sums[1] > 1 and any(line.any() for line in view.counts[part])
    return float((sums[0] + _ASSUMED) / (sums[1] + _ASSUMED)) if lit else None


def standardised(view: View, prediction: Floats) -> Floats:
    """The data minus the `prediction`, in standard deviations of a pixel's noise. NaN where there are none."""
    variance = np.where(view.weight > 0, view.weight, np.float32(np.nan)) * np.maximum(
        prediction, np.float32(DARKEST**2)
    )
    return np.asarray((view.counts - view.weight * prediction) / np.sqrt(variance * np.float32(view.noise.share)))


def predicted(solution: Solution, scene: Scene, as_drawn: bool) -> Floats:
    """From the finished `scene`, which is no longer the solver's. Sources `as_drawn` are wider than as fitted."""
    problem, prediction = solution.problem, solution.prediction
    change = problem.grid.padded(scene.extended.values - solution.image)
    if as_drawn and scene.softening:
        prediction = prediction - (scene.sources.light if scene.sources else 0)
        change = problem.grid.padded(scene.drawn(()) - solution.image)
    elif as_drawn and scene.sources:
        prediction = prediction - scene.sources.light
        change += scene.sources.drawn(np.empty(0), problem.shape, [part.start for part in problem.window])
    blurred = problem.blur().forward(change, problem.grid.zeros())[problem.window]
    return np.asarray(prediction + blurred * np.float32(problem.throughput))
