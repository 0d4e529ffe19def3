"""Each image's throughput and background, and a scan's shading, from the means that overlaps show twice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # loads its slow subpackages on first use
from numpy.typing import NDArray

from pisdask.arrays import Flags, Kernel
from pisdask.joint.matching import vignetting
from pisdask.joint.matching.comparison import Bins
from pisdask.model.scene import PSF_DOUBT
from pisdask.significance import SIGNIFICANT

_STEPS = 12
_OWN = 4  # unknowns of each image: the throughput's logarithm, the background, and its slopes along y and x


@dataclass(frozen=True, eq=False)
class Evidence:
    """`pairs` has the two images of each bin, and `matched` whether they showed the same things there.

    `start` guesses each throughput's logarithm, and `noise` is each image's own.
    """

    bins: Bins
    pairs: NDArray[np.intp]
    matched: Flags
    start: Kernel
    noise: Kernel


@dataclass(frozen=True, eq=False)
class Scan:
    """Fields of one camera, whose `dark` level is known to within `doubt`. `fields` are for `vignetting.typical`.

    Without them, no shading is fitted. `alike` says that throughputs and backgrounds are equal.
    """

    dark: float
    doubt: float
    fields: Sequence[Kernel] | None
    alike: bool


@dataclass(frozen=True, eq=False)
class Brightness:
    """Once it is divided by the shading, an image is `backgrounds + throughputs * first`, plus its `slopes`.

    `scatter` is each image's variance around the others, over that of its noise.
    """

    throughputs: Kernel
    backgrounds: Kernel
    slopes: Kernel
    scatter: Kernel
    shading: Kernel | None
    dark: float


def are_alike(bins: Bins, scan: Scan | None) -> bool:
    """Whether an overlap with nothing to match may yet show one place. A scan's may differ only as by shading."""
    if not (scan and len(bins)):
        return True
    light, design = bins.means - scan.dark, np.column_stack([np.ones(len(bins)), bins.places[:, 0]])
    mean, gap = light.mean(1), light[:, 0] - light[:, 1]
    left = gap - (scaled := design * mean[:, None]) @ np.linalg.lstsq(scaled, gap)[0]
    odd = left**2 / (bins.variances.sum(1) + (PSF_DOUBT * mean) ** 2)
    return bool(
        np.mean(odd) < SIGNIFICANT
        and np.median(np.abs(gap) - np.abs(mean) * 2 / 3 - np.sqrt(bins.variances.sum(1))) < 0
    )


def fit_brightness(evidence: Evidence, scan: Scan | None) -> Brightness:
    """By Gauss-Newton steps. The slopes are those at the mean of a bin's two values, which their noise leaves alone."""
    bins, pairs, count = evidence.bins, evidence.pairs, len(evidence.start)
    shaded, pivot = bool(scan and scan.fields is not None), scan.dark if scan else 0.0
    basis = vignetting.basis(bins.places) if shaded else np.zeros((len(bins), 2, 0))
    found = np.zeros(_OWN * count + basis.shape[-1] + 1)
    own, terms = found[: _OWN * count].reshape(count, _OWN), found[_OWN * count : -1]
    own[:, 0], found[-1] = 0 if scan else evidence.start, pivot
    usual, spread = found.copy(), _spreads(evidence, scan, basis.shape[-1])
    darkest, odd = float(np.quantile(bins.means, 1 / 100)) if len(bins) else math.inf, np.zeros(len(bins))
    for number in range(_STEPS):
        dark, gains, flat = found[-1], np.exp(own[pairs, 0]), np.exp(basis @ terms)
        sky = own[pairs, 1] + (own[pairs, 2:] * bins.places).sum(-1)
        scene = ((bins.means - dark) / flat + dark - sky - pivot) / gains
        variances = bins.variances / (flat * gains) ** 2
        mean = (scene / variances).sum(1) / (1 / variances).sum(1)
        left, variance = scene[:, 0] - scene[:, 1], variances.sum(1) + (PSF_DOUBT * mean / 2) ** 2
        odd = left**2 / variance
        typical = max(2 * float(np.median(odd)), 1) if len(odd) else 1
        weights = 1 / (variance * typical) / (1 + odd / (typical * SIGNIFICANT**2 / 2)) ** 2
        lit = mean * (1 if scan else evidence.matched)
        of_images = np.dstack([lit[:, None] + 0 * gains, 1 / gains, bins.places / gains[..., None]]) * [[1], [-1]]
        light = mean[:, None] + (sky + pivot - dark) / gains
        of_all = np.dstack([basis * light[..., None], (1 / flat - 1) / gains])
        normal, right = _equations(of_images, of_all[:, 0] - of_all[:, 1], pairs, count, weights, left)
        if scan and scan.fields:
            more, wanted = vignetting.typical(scan.fields, dark)
            normal += scipy.sparse.block_diag([scipy.sparse.coo_array((own.size,) * 2), more, [[0]]])
            right[own.size : -1] += wanted - more @ terms
        normal, right = normal + scipy.sparse.diags_array(spread**-2), right + (usual - found) / spread**2
        step = _solved(normal, right, own.size)
        found += step / max(np.abs(step[: own.size : _OWN]).max(), 1)
        found[-1] = min(found[-1], darkest) if shaded else pivot
        if scan and not scan.alike and number:  # fields differ by as much as they themselves suggest
            least = _spreads(evidence, scan, 0)[:2] / 100
            spread[: own.size].reshape(count, _OWN)[:, :2] = np.sqrt(np.mean(own[:, :2] ** 2, 0)) + least
    ratios = np.exp(own[:, 0] - own[0, 0])
    backgrounds = pivot + own[:, 1] - ratios * (pivot + own[0, 1])
    scatter = np.ones(count)
    if len(odd):
        sums = (np.bincount(pairs.ravel(), np.repeat(of, 2), count) for of in (np.log1p(odd), np.ones_like(odd)))
        scatter = np.maximum(np.expm1(next(sums) / np.maximum(next(sums), 1)), 1)
    shading = vignetting.coefficients(terms) if shaded else None
    return Brightness(ratios, backgrounds, own[:, 2:], scatter, shading, float(found[-1]))


def _spreads(evidence: Evidence, scan: Scan | None, terms: int) -> Kernel:
    """How far each unknown may be from its usual value. The first exposure sets the scale for the others."""
    fixed = np.finfo(np.float32).eps
    if scan:
        own = np.tile([1 / 10, 3, fixed, fixed] if not scan.alike else [fixed] * _OWN, (len(evidence.start), 1))
    else:
        own = np.column_stack([np.ones_like(evidence.noise), np.outer(evidence.noise, [1000, 1 / 2, 1 / 2])])
        own[0] = fixed
    return np.array([*own.ravel(), *vignetting.SPREADS[:terms], max(scan.doubt if scan else 0, fixed)])


def _equations(
    of_images: Kernel, of_all: Kernel, pairs: NDArray[np.intp], count: int, weights: Kernel, left: Kernel
) -> tuple[Any, Kernel]:
    """The normal ones, from each bin's slopes along its two images' unknowns and along the shared ones."""
    sparse, columns = scipy.sparse, (_OWN * pairs[..., None] + np.arange(_OWN)).ravel()
    design = sparse.csr_array(
        (of_images.ravel(), columns, 2 * _OWN * np.arange(len(left) + 1)), (len(left), _OWN * count)
    )
    weighted, others = (sparse.diags_array(weights) @ design).T, (of_all * weights[:, None]).T
    mixed = weighted @ of_all
    normal = sparse.block_array([[weighted @ design, mixed], [mixed.T, others @ of_all]], format="csr")
    return normal, np.concatenate([weighted @ left, others @ left])


def _solved(normal: Any, right: Kernel, own: int) -> Kernel:
    """The images' `own` unknowns are eliminated first, as each meets only its neighbours'."""
    scales = 1 / np.sqrt(normal.diagonal())
    normal = (scipy.sparse.diags_array(scales) @ normal @ scipy.sparse.diags_array(scales)).tocsc()
    mixed, right = normal[:own, own:].toarray(), right * scales
    factors = scipy.sparse.linalg.splu(normal[:own, :own], "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    through, alone = factors.solve(mixed), factors.solve(right[:own])
    shared = np.linalg.solve(normal[own:, own:].toarray() - mixed.T @ through, right[own:] - mixed.T @ alone)
    return np.asarray(np.concatenate([alone - through @ shared, shared]) * scales)
