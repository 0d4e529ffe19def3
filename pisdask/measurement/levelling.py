"""A source is fitted over the level just around it, whose noise is then in its flux.

Where that level shows no more than noise, a wider one serves better.
"""

import math
from dataclasses import replace

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.measurement.templates import Templates
from pisdask.model.result import Listed
from pisdask.model.view import View
from pisdask.operators.blur.separable import filtered
from pisdask.operators.gaussians import Gaussians
from pisdask.solvers.pis.sources.residuals import DARKEST, Residuals, radii_of

_WIDER = 3  # times the near level's reach
_CHANCE = 3  # standard deviations between the two fluxes, beyond which something lies under the source


def gaussians_of(rows: Listed, point_size: float) -> Gaussians:
    return Gaussians(rows.places, rows.fluxes, rows.spreads + point_size * np.eye(rows.places.shape[1]))


def _tent(radii: Kernel) -> list[Kernel]:
    return [(n - np.abs(np.arange(1 - n, n))) / n**2 for n in radii]


def over_wider_level(rows: Listed, view: View, residuals: Residuals, templates: Templates) -> Listed:
    """`residuals` only draws them."""
    light, weight, sky = residuals.light(gaussians_of(rows, residuals.point_size)), view.weight, view.background.total
    rest = (view.counts / np.maximum(weight, np.float32(1e-30)) - sky - light) * (weight > 0)
    say = weight * (sky + 1) / (sky + 1 + light)
    near, wide = (_tent(2 * radii_of(residuals.widths) * times - 1) for times in (1, _WIDER))

    def mean(image: Floats, taps: list[Kernel], seen: Floats) -> Floats:
        return np.asarray(filtered(say * image, taps) / seen)

    seen, widely = (np.maximum(filtered(say, taps), np.float32(1e-20)) for taps in (near, wide))
    dark = np.maximum(sky + (level := mean(rest, wide, widely)), np.float32(DARKEST))
    noise = dark / seen * np.float32(math.prod(np.sum(taps**2) for taps in near))  # the near level's variance
    roughness = mean((mean(rest, near, seen) - level) ** 2 / noise, wide, widely)
    at = tuple(np.rint(rows.places).astype(np.intp).clip(0, np.subtract(light.shape, 1)).T)
    precision, none = weight / (dark + light), np.zeros(len(rows))
    own = np.maximum(templates.matrix.power(2) @ precision.ravel(), 1e-30)
    # The near level takes some of the source's light too, which doubles the variance that it adds.
    added = np.minimum(2 * noise[at] * (templates.matrix @ precision.ravel() / own) ** 2, rows.flux_errors**2)
    change = templates.step(precision, rest - level, none, none) + np.maximum(-rows.fluxes, 0)
    share = 1 / np.maximum(np.maximum(roughness[at], 1), (change**2 / np.maximum(added, 1e-30) / _CHANCE**2) ** 2)
    variances = rows.flux_errors**2 + (2 / 3 - share * (2 - share)) * added
    return replace(rows, fluxes=rows.fluxes + share * change, flux_errors=np.sqrt(variances))
