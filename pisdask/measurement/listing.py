"""From the fit of the compact sources to a list of those that are sure, with errors that allow for their neighbours."""

import math
from dataclasses import replace

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask.arrays import Flags, Kernel
from pisdask.measurement.levelling import gaussians_of, over_wider_level
from pisdask.measurement.templates import MOST_RAISED, Templates
from pisdask.model.pixel_noise import Correlation
from pisdask.model.result import Listed
from pisdask.model.scene import PSF_DOUBT
from pisdask.model.view import View
from pisdask.operators.blur.fourier import fast_shape, transfer_function
from pisdask.operators.blur.separable import filtered
from pisdask.operators.gaussians import bell
from pisdask.psf import geometry
from pisdask.significance import SIGNIFICANT, share_of
from pisdask.solvers.pis.sources.candidates import Candidates
from pisdask.solvers.pis.sources.detection import standing_out
from pisdask.solvers.pis.sources.fitting import Fitter

_CLEARLY = 10  # times the doubt in a PSF's variance, by which a pair must be longer than a point
_BLENDED = 2  # FWHM, within which a neighbour sets the flag
_SUBTRACTED = 4  # standard deviations, at which half of a candidate's light no longer counts as clutter


def polished(fitter: Fitter, known: Candidates) -> Candidates:
    """After a short fit, further steps for those that may be listed."""
    hopeful = standing_out(fitter, known, 1 - known.chances[:, 0]) > SIGNIFICANT / 2
    return known[~hopeful] + fitter.sweep(known[hopeful], (3, 2))


def listed(view: View, fitter: Fitter, known: Candidates) -> Listed:
    """In the light that the response passes."""
    residuals, points = fitter.residuals, known.pointlike
    present = np.maximum(known.presence, points * share_of(known.height / _SUBTRACTED))
    heights = standing_out(fitter, replace(known, presence=present), 1 - points) / (shared := noise_under(view))
    least = SIGNIFICANT + 1 / 2  # since a free place and shape let noise stand higher
    likely = heights >= least - 1  # which the noise of its level may have cost it
    likely[likely] = ~_are_pieces(fitter, known, likely)
    found, family = _rows(fitter, known[likely], heights[likely])
    # Beyond the edge, noise passes for the wing of a bright source.
    inside = np.flatnonzero(((found.places > -1) & (found.places < view.grid.shape)).all(1))
    found, family = found[inside], family[inside]
    if not len(found):
        return found
    found, family = _without_twins(found, family, residuals.widths, residuals.variances)
    better = over_wider_level(found, view, residuals, Templates(gaussians_of(found, residuals.point_size), view))
    significance = found.significance * better.fluxes / np.maximum(found.fluxes, 1e-30)
    # A pair was judged as one.
    sure = (np.bincount(family, significance)[family] >= least) & (better.fluxes > 0)
    found, family = replace(better, significance=significance)[sure], family[sure]
    raised, blended = _crowding(found, residuals.variances, residuals.widths, family)
    raised = raised * shared * under_local_psf(view, found)
    return replace(
        found,
        place_errors=found.place_errors * raised[:, None],
        flux_errors=found.flux_errors * raised,
        spread_errors=found.spread_errors * raised[:, None, None],
        blended=found.blended | blended,
    )


def _are_pieces(fitter: Fitter, known: Candidates, chosen: Flags) -> Flags:
    """Of a filament, a rim or a big galaxy: the `chosen` that are wide, and whose light goes on along their length."""
    residuals, wide = fitter.residuals, known.chances[:, -2:].sum(1) * (1 - known.paired) * (known.stamp == 1)
    if not (wide[chosen] > 1 / 2).any():
        return np.zeros(chosen.sum(), bool)
    weight, _, left = residuals.images
    light = (left + residuals.light(fitter.gaussians(known, known.presence * wide))) * (weight > 0)
    light, own = filtered(light, [bell(variance / 2) for variance in residuals.variances]), known[chosen]
    values, vectors = np.linalg.eigh(fitter.unit * own.excess + np.diag(3 / 2 * residuals.variances))
    arms = 2 * np.sqrt(values[:, -1:]) * vectors[..., -1]  # at whose ends a Gaussian has a seventh of its peak
    peak, *ends = (scipy.ndimage.map_coordinates(light, (own.places + n * arms).T, order=1) for n in (0, -1, 1))
    return np.asarray((wide[chosen] > 1 / 2) & (np.maximum(*ends) > peak * (1 / 3 + 1 / own.height)))


def _rows(fitter: Fitter, known: Candidates, heights: Kernel) -> tuple[Listed, Kernel]:
    """One for each candidate and two for a pair, with the number of the candidate."""
    doubled, place = known.paired > 1 / 2, slice(1, known.pair.shape[2])
    is_pair = doubled & _are_apart(known.pair[:, :, 0], known.pair[:, :, place], fitter.residuals.variances)
    spreads, doubts = fitter.unit * known.excess, fitter.unit * known.matrices(known.single_errors)

    def rows(values: Kernel, errors: Kernel, spreads: Kernel, pointness: Kernel, heights: Kernel) -> Listed:
        fluxes = values[:, 0], errors[:, 0]
        return Listed(values[:, place], errors[:, place], *fluxes, spreads, doubts, pointness, heights, doubled)

    found = rows(known.single, known.single_errors, spreads, known.chances[:, 0], heights)
    for star in range(2):
        share = known.pair[:, star, 0] / np.maximum(known.pair[:, :, 0].sum(1), 1e-30)
        found += rows(known.pair[:, star], known.pair_errors[:, star], 0 * spreads, known.paired, heights * share)
    kept = np.concatenate([~is_pair, is_pair, is_pair])
    return found[kept], np.tile(np.arange(len(known)), 3)[kept]


def _are_apart(fluxes: Kernel, places: Kernel, variances: Kernel) -> Flags:
    """For `[pair, star]`: whether the two are longer than one point under a slightly wrong PSF would be."""
    squares = ((places[:, 0] - places[:, 1]) ** 2 / variances).sum(1)
    return np.asarray(fluxes.prod(1) * squares > _CLEARLY * PSF_DOUBT * fluxes.sum(1) ** 2)


def _without_twins(found: Listed, family: Kernel, widths: Kernel, variances: Kernel) -> tuple[Listed, Kernel]:
    """Two candidates may settle on one bright star. The brighter then takes the other's light."""
    pairs = scipy.spatial.KDTree(found.places / widths).query_pairs(1, output_type="ndarray")
    pairs = pairs[~_are_apart(found.fluxes[pairs], found.places[pairs], variances)]
    kept = np.ones(len(found), bool)
    for pair in pairs:
        if kept[pair].all():
            other, own = pair[np.argsort(fluxes := found.fluxes[pair])]
            found.places[own] = np.average(found.places[pair], 0, np.maximum(fluxes, 1e-30))
            found.fluxes[own], found.significance[own] = fluxes.sum(), found.significance[pair].sum()
            found.blended[own], kept[other] = True, False
    return found[kept], family[kept]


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
