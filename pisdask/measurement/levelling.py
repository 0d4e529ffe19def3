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


def _taps(radius: int) -> Kernel:
    return np.asarray((radius - np.abs(np.arange(1 - radius, radius))) / radius**2)


class _Levels:
    """Of what `light` leaves of the counts. At each bin: the `wide` level, and the near one's `noise` variance."""

    def __init__(self, bins: _Bins, view: View, light: Floats) -> None:
        weight, sky = view.weight, view.background.total
        say = (sky + 1) / (sky + light + 1)  # under a source, a pixel has little
        given = view.counts - weight * (sky + light), weight, weight * sky
        self._rests, self._says, skies = (bins.summed(say * image) for image in given)
        self._near, self.wide = self._mean(self._rests, _NEAR), self._mean(self._rests, _NEAR * _WIDER)
        dark = np.maximum(self._mean(skies, _NEAR) + self.wide, np.float32(DARKEST))
        self._variance = dark / np.maximum(self._filtered(self._says, _NEAR), np.float32(1e-20))  # of a single bin
        self.noise = self._variance * np.float32(np.sum(self._tent(_NEAR) ** 2))

    def _tent(self, radius: int) -> Kernel:
        return np.asarray(reduce(np.multiply.outer, [_taps(radius)] * self._says.ndim))

    def _filtered(self, bins: Floats, radius: int) -> Floats:
        return filtered(bins, [_taps(radius)] * bins.ndim)

    def _mean(self, sums: Floats, radius: int) -> Floats:
        return np.asarray(self._filtered(sums, radius) / np.maximum(self._filtered(self._says, radius), 1e-20))

    def roughness(self) -> Floats:
        """The near level's variance about the wide one, over that of its noise."""
        return self._mean(self._says * (self._near - self.wide) ** 2 / self.noise, _NEAR * _WIDER)

    def ripples(self) -> Floats:
        """The variance of structure that is too fine for the near level, if it lies both close by and all around."""
        chance = np.sum((self._tent(_NEAR) - np.pad(self._tent(_NEAR // 2), _NEAR // 2)) ** 2)
        excess = self._says * ((self._mean(self._rests, _NEAR // 2) - self._near) ** 2 - self._variance * chance)
        return np.asarray(np.minimum(self._mean(excess, _NEAR), self._mean(excess, _NEAR * _WIDER)).clip(0))


def over_wider_level(rows: Listed, view: View, residuals: Residuals, templates: Templates) -> Listed:
    """`residuals` only draws them."""
    light = residuals.light(gaussians_of(rows, residuals.point_size))
    levels = _Levels(bins := _Bins(view.grid, np.ceil(2 * radii_of(residuals.widths) / _NEAR).astype(int)), view, light)
    counts, weight, sky, own = map(templates.of, (view.counts, view.weight, view.background.total, light))
    mean, none = sky + own + bins.at(levels.wide, templates.pixels), np.zeros(len(rows))
    precision = weight / np.maximum(mean, np.maximum(own, DARKEST))
    change = templates.step(precision, counts / np.maximum(weight, 1e-30) - mean, none, none)
    change += np.maximum(-rows.fluxes, 0)  # those were not drawn
    noise, roughness, ripples = (
        bins.at(own, rows.places) for own in (levels.noise, levels.roughness(), levels.ripples())
    )
    per_level = templates.matrix @ precision / templates.fisher(precision)
    # The near level takes some of the source's light too, which doubles the variance that it adds.
    added = np.clip(2 * noise * per_level**2, 1e-30, rows.flux_errors**2)
    share = 1 / np.maximum(np.maximum(roughness, 1), (change**2 / added / _CHANCE**2) ** 2)
    # The fit's own error holds only a third of that.
    variances = rows.flux_errors**2 + (2 / 3 - share * (2 - share)) * added + ripples * per_level**2
    return replace(rows, fluxes=rows.fluxes + share * change, flux_errors=np.sqrt(variances))
