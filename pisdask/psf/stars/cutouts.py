"""Cutting out the isolated stars of a patch, in which bad pixels are NaN, and measuring their width."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # loads its slow subpackages on first use
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.arrays import Flags, Kernel
from pisdask.errors import InputError
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.psf.stars.finder import Peaks
from pisdask.psf.stars.likeness import SCATTER
from pisdask.significance import SIGNIFICANT

_MOST_CANDIDATES = 400  # of a patch
ADVICE = "give a PSF file or a model such as gaussian:fwhm=3"


@dataclass(frozen=True, eq=False)
class Star:
    """The pixels around `place`, above their local background and with bad ones and neighbours as NaN."""

    stamp: Kernel
    place: NDArray[np.intp]


def offsets_in(shape: Sequence[int]) -> Kernel:
    """Each pixel's position from the centre, along a last axis."""
    return np.stack([index - n // 2 for index, n in zip(np.indices(shape), shape, strict=True)], -1)


def outskirts_of(shape: Sequence[int], width: Kernel) -> Flags:
    """The part of a stamp that gives its sky."""
    distance = np.linalg.norm(offsets_in(shape) / width, axis=-1)
    return np.asarray(distance >= np.quantile(distance, 0.7))


def radii_for(width: Kernel) -> NDArray[np.intp]:
    return np.asarray(np.ceil(geometry.SOURCE_REACH[len(width)] * width + 1), np.intp)


def cut(patch: NDArray[np.float32], place: NDArray[np.intp], radii: NDArray[np.intp]) -> Kernel:
    """The box around `place`, with NaN beyond the patch."""
    low, high = np.maximum(place - radii, 0), np.minimum(place + radii + 1, patch.shape)
    missing = np.stack([low - place + radii, place + radii + 1 - high], 1)
    return np.pad(patch[tuple(map(slice, low, high))].astype(float), missing, constant_values=np.nan)


def typical_width(found: Sequence[Peaks], guess: Kernel | None = None) -> Kernel:
    """The FWHM of the point sources: nothing real is narrower, so the lower part of the bright ones counts."""
    sources = [(h, peaks.patch, at) for peaks in found for h, at in zip(peaks.heights[:50], peaks.places, strict=False)]
    sources = sorted(sources, key=lambda source: -source[0])[:50]
    widths: list[Kernel] = []
    for height, patch, place in sources:
        if height < 0.02 * sources[0][0] and len(widths) >= 10:
            break
        blur = np.full(patch.ndim, 0.8) if guess is None else guess / 6
        stamp = cut(patch, place, np.full(patch.ndim, 32))
        stamp = ndimage.gaussian_filter(np.nan_to_num(stamp - np.nanmedian(stamp)), blur)
        pieces, _ = ndimage.label(stamp > 0.4 * stamp[(32,) * patch.ndim])
        if piece := pieces[(32,) * patch.ndim]:
            blurred = np.array(geometry.fwhm(stamp * (pieces == piece)))
            widths.append(np.sqrt(np.maximum(blurred**2 - (FWHM_PER_SIGMA * blur) ** 2, 1)))
    if not widths:
        raise InputError(f"no star or bead stands out from the noise, so no PSF can be measured; {ADVICE}")
    return np.asarray(np.quantile(widths, 0.35, axis=0))


def isolated(
    peaks: Peaks, width: Kernel, radii: NDArray[np.intp], origin: Sequence[int] | int = 0, most: int = _MOST_CANDIDATES
) -> list[Star]:
    """Brightest first. `origin` is where the patch lies in the image."""
    tree = scipy.spatial.KDTree(peaks.places / width)
    offsets = offsets_in(tuple(2 * radii + 1))
    distance = np.linalg.norm(offsets / width, axis=-1)
    outskirts = outskirts_of(distance.shape, width)
    top = np.nanmax(peaks.patch)
    clipped = np.count_nonzero(peaks.patch == top) >= 3
    stars = []
    for index, place in enumerate(peaks.places[:_MOST_CANDIDATES]):
        stamp = cut(peaks.patch, place, radii)
        core = stamp[distance <= 0.8]
        if np.isnan(core).any() or (clipped and core.max() == top) or _flat_topped(core):
            continue
        for other in tree.query_ball_point(place / width, distance.max() + 2):
            ratio = peaks.heights[other] / peaks.heights[index]
            if other != index:
                apart = np.linalg.norm((offsets + place - peaks.places[other]) / width, axis=-1)
                # Its core, and as much of its wings as would change our star's shape, were they a Moffat's.
                stamp[(apart < 1) | (ratio / (1 + apart**2) ** 3 > SIGNIFICANT * SCATTER)] = np.nan
        if np.isfinite(stamp[distance <= 0.8]).all() and np.isfinite(stamp[outskirts]).mean() > 0.2:
            stars.append(Star(stamp - np.nanmedian(stamp[outskirts]), place + origin))
        if len(stars) == most:
            break
    return stars


def _flat_topped(core: Kernel) -> bool:
    return bool(np.count_nonzero(core == core.max()) > max(4, 0.1 * core.size))
