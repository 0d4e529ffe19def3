"""Why a tile fits poorly, from where its residuals exceed the noise and whether neighbouring ones are alike."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.images.sampling import even_parts
from pisdask.measurement.goodness import FAR_OFF, MOST_FIT, fit_of
from pisdask.model.result import PREDICTION, Result
from pisdask.model.scene import PSF_DOUBT
from pisdask.model.view import View
from pisdask.psf import geometry
from pisdask.regions import Region, Shape
from pisdask.tuning.misfit import FAINT

ROUNDING, BORDER, SATURATION, BLUR, RESPONSE, NOISE = "rounding", "border", "saturation", "blur", "response", "noise"
# For each cause its part of the excess variance, and then what its remedy needs: a border's widths at the top, the
# bottom, the left and the right, the input value at which saturation sets in, the step of rounding, or the fit of
# the noisiest zone.
Causes = Mapping[str, Sequence[float]]
_ZONES, _ZONE = 4, 40  # along y and x, and their least side. One row in as many shows their fit.
_WIDEST_BORDER = 16
_LARGEST = 30  # standard deviations; a residual counts for no more
_STEPS = 8  # of the range of values, of which the highest holds a pile


def merged(one: Causes, other: Causes) -> dict[str, list[float]]:
    both = {name: list(values) for name, values in {**one, **other}.items()}
    for name in one.keys() & other.keys():
        both[name] = [one[name][0] + other[name][0], *map(max, one[name][1:], other[name][1:])]
    return both


def causes_in(view: View, result: Result, values: Floats, part: Region, shape: Shape, fit: float) -> Causes:
    """For `part` of a view of a plane of `shape`, which has that `fit`. `values` are the input's, NaN where bad.

    A camera that was measured on uneven depth fits on average, so the worst zone of a good fit is looked at too.
    """
    if fit > MOST_FIT:
        return _cause_of(view, result.planes[PREDICTION], values, part, shape)
    lines = (even_parts(n, max(n // _ZONES, _ZONE)) for n in regions.extent(part)[-2:])
    zones = [(*part[:-2], *regions.placed(box, part[-2:])) for box in itertools.product(*lines)]
    fits = [
        fit_of(view, result, (*own[:-2], slice(own[-2].start, own[-2].stop, _ZONES), own[-1])) or 0 for own in zones
    ]
    if max(fits) < FAR_OFF:
        return {}
    found = _cause_of(view, result.planes[PREDICTION], values, zones[int(np.argmax(fits))], shape)
    return {NOISE: [found[NOISE][0], max(fits)]} if NOISE in found else {}


def _cause_of(view: View, prediction: Floats, values: Floats, part: Region, shape: Shape) -> Causes:
    own = view.part(part)
    mean = own.weight * np.maximum(prediction[part], 0)
    variance = mean * view.noise.share + FAINT + (PSF_DOUBT * (mean - own.weight * own.background.sky)) ** 2
    rounding = (step := _step(own.counts[own.weight > 0])) * np.minimum(mean, step / 4)
    variance += rounding
    residuals = np.clip((own.counts - mean) / np.sqrt(variance), -_LARGEST, _LARGEST) * (own.weight > 0)
    excess = residuals**2 - (own.weight > 0)
    total, lit = float(excess.sum(dtype=float)), float(np.sum(mean / (mean + FAINT), dtype=float))
    if total < (MOST_FIT - 1) * lit and np.median(rounding / variance) > 1 / 4:
        return {ROUNDING: [lit, step]}
    if total <= 0:
        return {}
    widths, light = _border(excess, own.grid.region, shape)
    if light > total / 2:
        return {BORDER: [total, *widths]}
    if (top := pile_level(values[part])) < np.inf:
        sides = [2 * round(2 * width) + 1 for width in geometry.fwhm(view.response.kernel)]
        near = ndimage.maximum_filter(values[part] > top, sides)
        if excess[near].sum(dtype=float) > total * (1 + near.mean()) / 2:
            return {SATURATION: [total, top]}
    # A blur's error is smooth, whereas stronger noise is as rough as the noise itself.
    alike = np.mean([np.sum(residuals * np.roll(residuals, 1, axis), dtype=float) for axis in (-1, -2)])
    usual = np.mean(getattr(view.noise, "neighbours", (0, 0))[-2:]) * np.sum(residuals**2, dtype=float)
    if alike - usual > total / 4:
        return {BLUR: [total]}
    bright = (level := prediction[part]) > 2 * np.median(level)
    is_of_light = bright.any() and np.mean(excess[bright] + 1) > 2 * np.quantile(_zones(excess * ~bright), 0.9) + 2
    return {RESPONSE: [total]} if is_of_light else {NOISE: [total, 0]}


def _step(counts: Floats) -> float:
    """In photons, between the lowest values, if that is more than one."""
    steps = np.diff(np.unique(counts[:: len(counts) // 2**16 + 1])[:_STEPS])
    return float(steps.min()) if len(steps) and steps.min() > 3 / 2 else 0.0


def _zones(excess: Floats) -> Floats:
    return np.asarray(ndimage.uniform_filter(excess, _WIDEST_BORDER))


def _border(excess: Floats, region: Region, shape: Shape) -> tuple[list[int], float]:
    """At each edge of the plane the lines that fit far worse than those within, and the excess that they hold."""
    widths, inside = [], np.ones(excess.shape[-2:], bool)
    for axis in (-2, -1):
        lines = np.moveaxis(excess, axis, 0).reshape(excess.shape[axis], -1).mean(1) + 1
        usual, depth = np.quantile(lines, 3 / 4), min(_WIDEST_BORDER, len(lines) // 8)
        for is_edge, order in ((region[axis].start == 0, 1), (region[axis].stop == shape[axis], -1)):
            poor = np.flatnonzero(lines[::order][:depth] > 2 * usual)
            widths.append(int(poor[-1]) + 1 if is_edge and len(poor) else 0)
            np.moveaxis(inside, axis, 0)[::order][: widths[-1]] = False
    return widths, float(excess[..., ~inside].sum(dtype=float))


def pile_level(values: Floats) -> float:
    """From where the few highest values are flattened: more lie near the top than below it, as no peak's do.

    It is infinite if they are not. Bad pixels are NaN.
    """
    known = values[np.isfinite(values)]
    top = float(known.max())
    step = (top - float(np.median(known[:: len(known) // 999 + 1]))) / _STEPS
    piled, below = (int(np.count_nonzero(np.abs(known - top + own * step) <= step / 2)) for own in (1 / 2, 5 / 2))
    return top - 3 * step if max(below, _STEPS) < piled < len(known) / _STEPS else np.inf
