"""From a view to its compact sources, and to the share of each that is taken from the extended emission."""

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask.arrays import Kernel
from pisdask.model.scene import CompactSources, Measured
from pisdask.model.view import View
from pisdask.psf.stars.finder import find_stars
from pisdask.significance import SIGNIFICANT, share_of
from pisdask.solvers.method import Weights
from pisdask.solvers.pis.sources.candidates import Candidates
from pisdask.solvers.pis.sources.fitting import FAINTEST, Fitter
from pisdask.solvers.pis.sources.gaps import gaps, upheld
from pisdask.solvers.pis.sources.residuals import Residuals, radii_of, widths_of
from pisdask.tolerances import SLIGHT_LIGHT

THRESHOLD = 1.5 * SIGNIFICANT  # the usual one, at which the highest peaks of noise get only a slight share
# After each look for peaks, its sweeps of the whole image. Each has so many steps for single sources and for pairs.
_SWEEPS = (((2, 0), (2, 0), (2, 2)), ((2, 2), (2, 2)), ((2, 2), (1, 1)), ((2, 2), (1, 1)))
LOOKS = len(_SWEEPS)
_GAP_SWEEPS = 10  # since a clipped star's wings and the level around it settle only together
_CLIPPED = 36  # the threshold in a gap: a clipped star's wings pass it by far, and the rim of a clipped cell does not
_ROUGHNESS = 4  # times its variance, which clutter counts against a source, since its peaks are higher than noise's
_Shapes = tuple[Kernel, Kernel]  # covariances, and their errors


def fitted(view: View, weights: Weights, looks: int) -> tuple[Fitter, Candidates] | None:
    """The stars that are clipped in gaps, and the peaks of so many `looks`. None if there are none."""
    widths = widths_of(view.response.kernel, weights.point_size)
    view, *clipped = gaps(view, radii_of(widths))
    known = Candidates.at(*clipped)
    if not (looks or len(known)):
        return None
    residuals = Residuals(view, weights.point_size, widths, known.stamp.max(initial=1))
    fitter = Fitter(residuals, view.response.kernel, weights.point_share, {1, *known.stamp.tolist()})
    for _ in range(_GAP_SWEEPS * bool(len(known))):
        fitter.subtract(known)
        known = fitter.sweep(known, (2, 0))
    for sweeps in _SWEEPS[:looks]:
        fitter.subtract(known, anew=True)
        known = _parted(known, widths)
        known += _peaks(residuals, known)
        for later, steps in enumerate(sweeps * bool(len(known))):
            if later:
                fitter.subtract(known)
            known = fitter.sweep(known, steps)
    return (fitter, known) if len(known) else None


def _parted(known: Candidates, widths: Kernel) -> Candidates:
    """The stars of a sure and wide pair go on as two candidates with the same light, so each can be a pair again."""
    apart = np.linalg.norm((known.pair[:, 0, 1:] - known.pair[:, 1, 1:]) / widths, axis=1)
    wide = (known.paired > 1 - SLIGHT_LIGHT) & (apart > 1)
    stars = known.pair[wide].reshape(-1, known.pair.shape[2])
    made = Candidates.at(stars[:, 1:], np.ones(len(stars), np.intp))
    made.fluxes[:], made.presence = stars[:, 0], np.repeat(known.presence[wide], 2)
    return known[~wide] + made


def _peaks(residuals: Residuals, known: Candidates) -> Candidates:
    """One within a FWHM of a known source is left to its shape. One in a clipped star's stamp would take its light."""
    heights = residuals.heights()
    places = find_stars(heights, heights > FAINTEST, (3,) * heights.ndim).astype(float)
    tree = scipy.spatial.KDTree(known.places / residuals.widths, balanced_tree=False)
    places = places[tree.query(places / residuals.widths, distance_upper_bound=2)[0] > 1]
    for place, stamp in zip(known.places[known.stamp > 1], known.stamp[known.stamp > 1], strict=True):
        places = places[np.linalg.norm((places - place) / radii_of(residuals.widths), axis=1) > stamp]
    return Candidates.at(places, np.ones(len(places), np.intp))


def _roughness(clutter: Kernel) -> Kernel:
    """By how many times `clutter` raises the peaks that chance makes. A small excess may be chance itself."""
    return np.asarray(np.sqrt(1 + _ROUGHNESS * (clutter - 1) ** 2 / (clutter + _ROUGHNESS - 2)))


def standing_out(fitter: Fitter, known: Candidates, resolved: Kernel) -> Kernel:
    """Each one's height over noise and clutter, to which edges and its surely `resolved` neighbours add.

    A galaxy or a filament can be tiled with sources that together fit it well, but none of those stands alone.
    """
    fitter.subtract(known)
    residuals, power = fitter.residuals, (resolved**2 * known.presence * known.height) ** 2
    pairs = scipy.spatial.KDTree(places := known.places / residuals.widths).query_pairs(4, output_type="ndarray").T
    nearness = np.exp(-np.square(places[pairs[0]] - places[pairs[1]]).sum(1) / 2)
    crowd = np.bincount(pairs.ravel(), (nearness * power[pairs[::-1]]).ravel(), len(known))
    clutter = residuals.clutter(known.places) + (crowd + residuals.edges(known.places)) / residuals.room
    return np.asarray(known.height / _roughness(clutter))


def compact_sources(view: View, weights: Weights) -> CompactSources | None:
    """Points and pairs, and small resolved sources as far as Gaussians fit them. The rest is extended emission."""
    found = fitted(view, weights, LOOKS * bool(weights.points))
    return found and taken(view, weights, *found, shares_of(view, weights, *found))


def shares_of(view: View, weights: Weights, fitter: Fitter, known: Candidates) -> Kernel:
    residuals = fitter.residuals
    points = np.where(known.stamp > 1, 1, known.pointlike)
    heights = standing_out(fitter, known, 1 - points) / np.where(known.stamp > 1, _CLIPPED, weights.points or np.inf)
    fitting = points + (1 - points) / _roughness(residuals.clutter(known.places)) ** 4
    shares = np.minimum(share_of(heights) * fitting, known.presence)
    if len(clipped := np.flatnonzero(known.stamp > 1)):
        light, radii = residuals.light(fitter.gaussians(known, shares)), radii_of(residuals.widths)
        shares[clipped] *= [upheld(view, light, known.places[n], known.stamp[n] * radii) for n in clipped]
    return np.asarray(shares)


def taken(view: View, weights: Weights, fitter: Fitter, known: Candidates, shares: Kernel) -> CompactSources | None:
    if not shares.any():
        return None
    measured = _measured(fitter, known, shares, view.response.throughput)
    light = fitter.residuals.light(fitter.gaussians(known, shares))
    return CompactSources(measured, weights.point_size, light, float(known.presence.sum()), view.response.own)


def _measured(fitter: Fitter, known: Candidates, shares: Kernel, throughput: float) -> Measured:
    def rows(values: Kernel, errors: Kernel, shapes: _Shapes, pointness: Kernel, part: Kernel) -> Measured:
        place = slice(1, known.pair.shape[2])
        fluxes = values[:, 0] / throughput, errors[:, 0] / throughput
        return Measured(values[:, place], errors[:, place], *fluxes, *shapes, pointness, shares * part)

    shapes = fitter.covariances(known), fitter.unit * known.matrices(known.single_errors)
    found = rows(known.single, known.single_errors, shapes, known.chances[:, 0], 1 - known.paired)
    points = np.broadcast_to(fitter.point, shapes[0].shape), np.zeros_like(shapes[1])
    for star in range(2):
        found += rows(known.pair[:, star], known.pair_errors[:, star], points, np.ones(len(known)), known.paired)
    return found[found.shares > 0]
