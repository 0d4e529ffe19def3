"""After the last step: giving back the flux that regularisation moved, and smoothing what is faint and wide.

Shrinkage takes a few photons from each source, and `f >= 0` turns noise on the background into flux.
"""

import numpy as np

from pisdask.arrays import Floats
from pisdask.model.response import SEEN
from pisdask.operators import starlet
from pisdask.operators.blur.separable import box_mean
from pisdask.solvers.problem import Problem

_WIDTH = {2: 15, 3: 7}  # pixels a side of a neighbourhood, about a photometric aperture
_ENOUGH_PHOTONS = 50  # fix a neighbourhood's level to a seventh
_LIKELY_LOSS = 0.2  # a source whose flux the data fix less well than this keeps most of its shrinkage


def balance_width(dimensions: int, sky: float) -> int:
    """The side of a neighbourhood in which blank sky gives enough photons, up to three times the usual."""
    least = _WIDTH[dimensions]
    return max(least, min(int((_ENOUGH_PHOTONS / max(sky, 1e-9)) ** (1 / dimensions)), 3 * least)) | 1


def balanced(problem: Problem, image: Floats, prediction: Floats) -> Floats:
    """`image` with two smooth corrections, given the counts `prediction` that it implies.

    Arrays are updated in place, since a fresh one for each term would cost as much as several iterations.
    """
    window, blur, tiny = problem.window, problem.blur(), np.float32(1e-12)
    counts, weight, background = (a[window] for a in (problem.counts, problem.weight, problem.background))
    sources, light = image - problem.sky(), _at_least(prediction - background, 0)
    sources *= np.float32(problem.throughput)
    padded, blurred, spare = problem.grid.zeros(), problem.grid.zeros(), np.empty_like(light)

    def weighted(array: Floats) -> Floats:
        return array if problem.uniform else np.multiply(array, weight, out=spare)

    # What aperture photometry finds missing goes to the neighbourhood's sources, as far as it is significant.
    width = _WIDTH[image.ndim]
    counted, held = box_mean(counts, width), box_mean(weighted(light), width)
    expected = box_mean(weighted(np.add(light, background, out=spare)), width)
    missing = np.subtract(counted, expected, out=spare)
    missing *= held
    held *= held
    held += np.divide(expected, _LIKELY_LOSS**2 * width**image.ndim, out=expected)  # the doubt
    missing /= _at_least(held, tiny)
    sources += np.multiply(sources, _at_least(box_mean(missing, width, held), -1), out=padded[window])
    light += blur.forward(padded, blurred)[window]

    # An EM step on binned data, which leaves each neighbourhood the photons that were counted in it.
    if (wider := balance_width(image.ndim, problem.view.background.typical)) != width:
        box_mean(counts, wider, counted)
    box_mean(weighted(np.add(_at_least(light, 0), background, out=light)), wider, expected)
    ratio = np.divide(_at_least(counted, 0), _at_least(expected, tiny), out=counted)
    if problem.uniform:
        ratio = box_mean(ratio, wider, held)
    else:
        seen = box_mean(weight, wider, light)
        ratio = box_mean(np.multiply(ratio, seen, out=ratio), wider, held)
        ratio /= _at_least(box_mean(seen, wider, expected), tiny)
    padded[window] = weighted(np.subtract(ratio, 1, out=spare))
    change = np.maximum(problem.sensitivity[window], SEEN, out=spare)
    np.divide(blur.adjoint(padded, blurred)[window], change, out=change)
    sources *= _at_least(np.add(change, 1, out=change), 0)
    sources /= np.float32(problem.throughput)
    sources += np.multiply(ratio, problem.sky(), out=ratio)
    return np.asarray(sources)


def _at_least(array: Floats, least: float | np.float32) -> Floats:
    return np.maximum(array, least, out=array)


def smoothed(problem: Problem, image: Floats, strength: float) -> Floats:
    """With the wide detail that is no stronger than noise taken out. A background's own detail stays."""
    sky, exposure = problem.sky(), problem.local_exposure()
    # The photons that were counted set the noise, and those include stray light.
    counted = problem.without_sources()[problem.window]
    light = (image - sky) * np.float32(problem.throughput)
    light = starlet.shrunk(light, counted, None if exposure is None else exposure[problem.window], strength)
    return np.maximum(light / np.float32(problem.throughput) + sky, 0)
