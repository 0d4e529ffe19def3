"""From the fit of the compact sources to a list of those that are sure, with errors that allow for their neighbours."""

import math
from dataclasses import replace

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask.arrays import Kernel
from pisdask.measurement.levelling import gaussians_of, over_wider_level
from pisdask.measurement.templates import MOST_RAISED, Templates
from pisdask.model.pixel_noise import Correlation
from pisdask.model.result import Listed
from pisdask.model.view import View
from pisdask.operators.blur.fourier import fast_shape, transfer_function
from pisdask.psf import geometry
from pisdask.significance import SIGNIFICANT, share_of
from pisdask.solvers.method import Weights
from pisdask.solvers.pis.sources.candidates import Candidates
from pisdask.solvers.pis.sources.detection import shares_of, standing_out
from pisdask.solvers.pis.sources.fitting import Fitter

_BLENDED = 2  # FWHM, within which a neighbour sets the flag
_SUBTRACTED = 4  # standard deviations, at which half of a candidate's light no longer counts as clutter


def listed(view: View, weights: Weights, fitter: Fitter, known: Candidates) -> Listed:
    """In the light that the response passes. A pair that is likelier than one source gives two rows."""
    axes, is_pair = known.places.shape[1], known.paired > 1 / 2
    points = known.paired + (1 - known.paired) * known.chances[:, 0]
    clipped, present = known.stamp > 1, np.maximum(known.presence, points * share_of(known.height / _SUBTRACTED))
    heights = standing_out(fitter, replace(known, presence=present), 1 - points) / (shared := noise_under(view))
    sure = heights >= SIGNIFICANT - 1  # which the level's noise may have cost
    if clipped.any():  # the rim of a clipped cell is no star
        sure[clipped] = shares_of(view, weights, fitter, known)[clipped] > 1 / 2

    def rows(values: Kernel, errors: Kernel, spreads: Kernel, pointness: Kernel, heights: Kernel) -> Listed:
        place, doubts = slice(1, 1 + axes), fitter.unit * known.matrices(known.single_errors)
        fluxes = values[:, 0], errors[:, 0]
        return Listed(values[:, place], errors[:, place], *fluxes, spreads, doubts, pointness, heights, is_pair)

    spreads, chosen = fitter.unit * known.excess, [sure & ~is_pair]
    found = rows(known.single, known.single_errors, spreads, np.where(clipped, 1, known.chances[:, 0]), heights)
    for star in range(2):
        own, errors = known.pair[:, star], known.pair_errors[:, star]
        share = own[:, 0] / np.maximum(known.pair[:, :, 0].sum(1), 1e-30)
        found += rows(own, errors, np.zeros_like(spreads), known.paired, heights * share)
        chosen.append(sure & is_pair)
    family = np.tile(np.arange(len(known)), 3)[kept := np.concatenate(chosen)]
    if not len(found := found[kept]):
        return found
    templates = Templates(gaussians_of(found, weights.point_size), view)
    better = over_wider_level(found, view, fitter.residuals, templates)
    gains = better.fluxes / np.maximum(found.fluxes, 1e-30)
    found = replace(better, significance=found.significance * gains)
    raised, blended = _crowding(found, fitter.residuals.variances, fitter.residuals.widths, family)
    raised = raised * shared * under_local_psf(view, found)
    certain = (found.significance >= SIGNIFICANT) | (np.tile(is_pair | clipped, 3)[kept] & (found.fluxes > 0))
    return replace(
        found,
        place_errors=found.place_errors * raised[:, None],
        flux_errors=found.flux_errors * raised,
        spread_errors=found.spread_errors * raised[:, None, None],
        blended=found.blended | blended,
    )[certain]


def noise_under(view: View) -> float:
    """That of a point's flux, over what white noise of the same camera would give."""
    if not isinstance(view.noise, Correlation):
        return 1.0
    shape = fast_shape(view.response.kernel.shape)
    power = np.abs(transfer_function(view.response.kernel, shape)) ** 2
    power[..., 1:] *= 2
    return math.sqrt(np.sum(power * view.noise.power(shape)) / power.sum())


def _crowding(found: Listed, variances: Kernel, widths: Kernel, family: Kernel) -> tuple[Kernel, Kernel]:
    """Each was fitted with the other families held. Their fluxes and places could take up a part of its image."""
    pairs = scipy.spatial.KDTree(found.places / widths).query_pairs(2 * _BLENDED, output_type="ndarray").T
    apart = found.places[pairs[0]] - found.places[pairs[1]]
    near = np.linalg.norm(apart / widths, axis=1) < _BLENDED
    sizes = variances + np.maximum(np.diagonal(found.spreads, axis1=1, axis2=2), 0)
    squares = (apart**2 / (sizes[pairs[0]] + sizes[pairs[1]])).sum(1)
    taken = np.exp(-squares) * (1 + squares) * (family[pairs[0]] != family[pairs[1]])
    left = 1 - np.bincount(pairs.ravel(), np.tile(taken, 2), len(found))
    return np.maximum(left, 1 / MOST_RAISED) ** (-1 / 2), np.isin(np.arange(len(found)), pairs[:, near])


def under_local_psf(view: View, found: Listed) -> Kernel | float:
    """The errors were worked out for the typical PSF. Those from the sky grow where the true one overlaps it less."""
    if (field := view.response.field) is None or not len(found):
        return 1.0
    typical = geometry.centred_on(view.response.kernel, [n // 2 for n in view.response.kernel.shape])
    typical, *kernels = geometry.stacked([typical, *(field := field.around(view.grid.region)).stack])
    overlaps = np.tensordot(kernels, typical, typical.ndim).reshape(field.counts) / np.sum(typical**2)
    places = found.places + view.grid.origin
    at = [np.interp(places[:, axis], line, np.arange(len(line))) for axis, line in enumerate(field.nodes)]
    own = np.clip(found.fluxes / found.flux_errors**2, 0, 1)  # the share of the variance from its own photons
    return np.asarray(np.sqrt(own + (1 - own) / scipy.ndimage.map_coordinates(overlaps, at, order=1) ** 2))
