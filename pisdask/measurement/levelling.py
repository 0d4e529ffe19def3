"""A source is fitted over the level just around it, whose noise is then in its flux.

Where that level shows no more than noise, a wider one serves better.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import ndimage

from pisdask.arrays import Floats, Kernel
from pisdask.measurement.templates import Templates
from pisdask.model.grid import Grid
from pisdask.model.result import Listed
from pisdask.model.view import View
from pisdask.operators.blur.separable import filtered
from pisdask.operators.gaussians import Gaussians
from pisdask.solvers.pis.sources.residuals import DARKEST, Residuals, radii_of

_NEAR = 4  # bins, which the near level reaches, and so about twice as far as a stamp
_WIDER = 3  # times that
_CHANCE = 3  # standard deviations between the two fluxes, beyond which something lies under the source


def gaussians_of(rows: Listed, point_size: float) -> Gaussians:
    return Gaussians(rows.places, rows.fluxes, rows.spreads + point_size * np.eye(rows.places.shape[1]))


class _Bins:
    """A level is smooth, so it is found on bins of so many `sides`. They lie alike in the mosaic for every tile."""

    def __init__(self, grid: Grid, sides: Kernel) -> None:
        self._sides, self._before = sides, grid.origin % sides

    def summed(self, image: Floats) -> Floats:
        for side, before in zip(self._sides, self._before, strict=True):
            sums = np.zeros((math.ceil((before + len(image)) / side), *image.shape[1:]), np.float32)
            for first in range(side):
                part = image[first::side]
                sums[(first + before) // side :][: len(part)] += part
            image = np.moveaxis(sums, 0, -1)
        return np.ascontiguousarray(image)

    def at(self, bins: Floats, places: Kernel) -> Kernel:
        places = (places + self._before - (self._sides - 1) / 2) / self._sides
        return np.asarray(ndimage.map_coordinates(bins, places.T, float, order=1, mode="nearest"))


def _tent(radius: int, axes: int) -> list[Kernel]:
    return [(radius - np.abs(np.arange(1 - radius, radius))) / radius**2] * axes


def over_wider_level(rows: Listed, view: View, residuals: Residuals, templates: Templates) -> Listed:
    """`residuals` only draws them."""
    light, weight, sky = residuals.light(gaussians_of(rows, residuals.point_size)), view.weight, view.background.total
    bins, mean = _Bins(view.grid, np.ceil(2 * radii_of(residuals.widths) / _NEAR).astype(int)), sky + light
    rest, say = view.counts - weight * mean, (sky + 1) / (mean + 1)  # under a source, a pixel has little
    rests, says, skies = (bins.summed(say * image) for image in (rest, weight, weight * sky))
    near, wide = (_tent(_NEAR * times, light.ndim) for times in (1, _WIDER))
    seen, widely = (np.maximum(filtered(says, taps), np.float32(1e-20)) for taps in (near, wide))
    level = filtered(rests, wide) / widely
    dark = np.maximum(filtered(skies, near) / seen + level, np.float32(DARKEST))
    noise = dark / seen * np.float32(math.prod(np.sum(taps**2) for taps in near))  # the near level's variance
    roughness = bins.at(
        filtered(says * (filtered(rests, near) / seen - level) ** 2 / noise, wide) / widely, rows.places
    )
    # What varies within the near level is left under the source, and so is an error of its flux.
    close = _tent(_NEAR // 2, light.ndim)
    ripples = (
        filtered(rests, close) / np.maximum(filtered(says, close), np.float32(1e-20)) - filtered(rests, near) / seen
    )
    chance = np.square(reduce(np.multiply.outer, near) - np.pad(reduce(np.multiply.outer, close), _NEAR // 2)).sum()
    ripples = bins.at(filtered(says * (ripples**2 - dark / seen * np.float32(chance)), wide) / widely, rows.places)
    weight, under, none = templates.of(weight), bins.at(level, templates.pixels), np.zeros(len(rows))
    precision = weight / np.maximum(templates.of(mean) + under, np.maximum(templates.of(light), DARKEST))
    change = templates.step(precision, templates.of(rest) / np.maximum(weight, 1e-30) - under, none, none)
    change += np.maximum(-rows.fluxes, 0)  # those were not drawn
    # The near level takes some of the source's light too, which doubles the variance that it adds.
    per_level = templates.matrix @ precision / templates.fisher(precision)
    added = np.clip(2 * bins.at(noise, rows.places) * per_level**2, 1e-30, rows.flux_errors**2)
    share = 1 / np.maximum(np.maximum(roughness, 1), (change**2 / added / _CHANCE**2) ** 2)
    variances = rows.flux_errors**2 + (2 / 3 - share * (2 - share)) * added + np.maximum(ripples, 0) * per_level**2
    return replace(rows, fluxes=rows.fluxes + share * change, flux_errors=np.sqrt(variances))
