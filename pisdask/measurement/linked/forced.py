"""The fluxes in one band of sources whose places and shapes are given."""

from dataclasses import replace

import numpy as np

from pisdask.measurement.levelling import gaussians_of, over_wider_level
from pisdask.measurement.listing import noise_under, under_local_psf
from pisdask.measurement.templates import MOST_RAISED, Templates
from pisdask.model.result import Listed
from pisdask.model.view import View
from pisdask.solvers.pis.sources.residuals import Residuals, widths_of

_STEPS = 5  # since the level under the sources gives their light back only by degrees
_FREEDOM = 4  # one part in so many of a stamp's mean is lost to that level, as in the fit of a single band


def in_band(rows: Listed, view: View, point_size: float, share: float) -> Listed:
    """From a start at that `share` of the given fluxes. They may come out negative, and are NaN without data."""
    templates = Templates(sources := gaussians_of(rows, point_size), view)
    residuals = Residuals(view, point_size, widths_of(view.response.kernel, point_size), 1 + templates.sizes.max())
    fluxes, none = share * rows.fluxes, np.zeros(len(rows))
    for step in range(_STEPS):
        residuals.subtract(replace(sources, fluxes=(drawn := np.maximum(fluxes, 0))), anew=step in (0, 2))
        weight, mean, left = map(templates.of, residuals.images)
        fluxes = drawn + templates.step(precision := weight / mean, left, none, none)
    normal, stamps = templates.normal(precision), templates.matrix.astype(bool)
    own = templates.fisher(precision)
    others = normal.multiply(normal) @ (1 / own) - own
    level = (templates.matrix @ precision) ** 2 / np.maximum(stamps @ precision, 1e-30) / _FREEDOM
    variances = np.sqrt(residuals.clutter(rows.places)) / np.maximum(own - others - level, own / MOST_RAISED)
    found = over_wider_level(replace(rows, fluxes=fluxes, flux_errors=np.sqrt(variances)), view, residuals, templates)
    errors = found.flux_errors * noise_under(view) * under_local_psf(view, found)
    # A shape is shared, and so is the error that a flux has from it.
    shared = np.maximum((rows.flux_errors / rows.fluxes) ** 2 - rows.significance**-2, 0) * fluxes**2
    unseen = np.where(normal.diagonal() > 0, 1, np.nan)
    return replace(rows, fluxes=found.fluxes * unseen, flux_errors=np.sqrt(errors**2 + shared) * unseen)
