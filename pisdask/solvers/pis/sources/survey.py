"""From a view to its compact sources."""

from collections.abc import Sequence

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask.arrays import Kernel
from pisdask.model.scene import CompactSources, Measured
from pisdask.model.view import View
from pisdask.psf.stars.finder import find_stars
from pisdask.significance import SIGNIFICANT
from pisdask.solvers.pis.sources.fitting import Candidates, Fitter, share_of
from pisdask.solvers.pis.sources.gaps import gaps
from pisdask.solvers.pis.sources.residuals import STAMP, Residuals, widths_of

K = dict(looks=((5, 0), (6, 0), (13, 1)), apart=1.0, rung=(0, 1, 0, 0), again=2, k=4, res=1, power=1.0)


def surveyed(view: View, point_size: float, point_share: float, peaks: bool, pairs: bool = True) -> tuple[Fitter, Candidates] | None:
    places, stamps = gaps(view, np.ceil(STAMP * widths_of(view.response.kernel, point_size)).astype(np.intp))
    if not (peaks or len(places)):
        return None
    fitter, known = Fitter(Residuals(view, point_size, stamps.max(initial=1)), point_share), Candidates.at(places, stamps)
    for _ in range(12 * bool(len(known))):
        known = fitter.sweep(known, False)
    for sweeps, paired in K["looks"][: 2 + pairs] * peaks:
        known += _peaks(fitter.residuals, known)
        for _ in range(sweeps):
            known = fitter.sweep(known, paired)
    return fitter, known


def _peaks(residuals: Residuals, known: Candidates) -> Candidates:
    """One that is closer to a known source is left to that source's shape."""
    heights = residuals.heights()
    places = find_stars(heights, heights > SIGNIFICANT / 2, (3,) * heights.ndim).astype(float)
    distances = scipy.spatial.KDTree(known.places / residuals.widths).query(places / residuals.widths)[0]
    places = places[distances > K["apart"]]
    return Candidates.at(places, np.ones(len(places), np.intp))


def compact_sources(view: View, thresholds: Sequence[float], point_size: float, point_share: float) -> list[CompactSources | None]:
    found = surveyed(view, point_size, point_share, min(thresholds) < np.inf)
    return [found and shared(*found, threshold) for threshold in thresholds]


def shared(fitter: Fitter, known: Candidates, threshold: float) -> CompactSources | None:
    compact = known.presence * np.where(known.stamp > 1, 1, known.paired + (1 - known.paired) * (known.chances[:, 0] + K["res"] * (known.chances @ K["rung"]) / fitter.residuals.clutter(known.places) ** K.get("cp", 2)))
    shares = compact
    for _ in range(K["again"]):
        fitter.residuals.subtract(fitter.gaussians(known, shares))
        c = fitter.residuals.clutter(known.places)
        shares = compact * share_of(known.height / np.sqrt(1 + K["k"] * (c - 1) ** 2 / (c + K["k"] - 2 + 1e-9)) / np.where(known.stamp > 1, SIGNIFICANT, threshold))
    if not shares.any():
        return None
    light = fitter.residuals.light(fitter.gaussians(known, shares))
    return CompactSources(_measured(fitter, known, shares), fitter.residuals.point_size, light)


def _measured(fitter: Fitter, known: Candidates, shares: Kernel) -> Measured:
    place, errors = slice(1, known.pair.shape[2]), known.single_errors
    covariances, shape_errors = fitter.covariances(known), fitter.unit * known.matrices(errors)
    rows = Measured(
        known.places, known.single[:, 0], covariances, errors[:, place], errors[:, 0], shape_errors,
        known.chances[:, 0], shares * (1 - known.paired),
    )
    for star, own in zip(known.pair.swapaxes(0, 1), known.pair_errors.swapaxes(0, 1), strict=True):
        point = np.broadcast_to(fitter.point, covariances.shape)
        rows += Measured(
            star[:, place], star[:, 0], point, own[:, place], own[:, 0], 0 * point, np.ones(len(known)), shares * known.paired
        )
    return rows[rows.shares > 0]
