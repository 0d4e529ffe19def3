"""Measuring a PSF from the stars or beads in patches of an image."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # loads its slow subpackages on first use
from numpy.typing import NDArray
from scipy import fft, ndimage

from pisdask.errors import InputError
from pisdask.psf import cleaning, geometry
from pisdask.psf.prepare import Psf
from pisdask.psf.profiles import FWHM_PER_SIGMA, Kernel

MEASURED = "measured from"  # how the note on such a PSF begins
_SIGNIFICANCE = 10.0
_MOST_SOURCES = 200
_NEIGHBOUR = 0.05  # a source this bright, relative to ours, spoils the stamp
_ADVICE = "give a PSF file or a model such as gaussian:fwhm=3"


@dataclass(frozen=True, eq=False)
class _Peaks:
    patch: NDArray[np.float32]
    places: NDArray[np.intp]
    heights: Kernel


def extract(patches: Sequence[NDArray[Any]], size: Sequence[int] | None = None) -> Psf:
    """Average the isolated, unsaturated point sources of `patches`, in which bad pixels are NaN."""
    usable = [np.asarray(patch, np.float32) for patch in patches if np.isfinite(patch).any()]
    width = _typical_width([_peaks(patch, np.full(patch.ndim, 2.5)) for patch in usable])
    # A first look misjudges wide sources, whose noise it takes for several narrow ones.
    width = _typical_width([_peaks(patch, width) for patch in usable], width)
    found = [_peaks(patch, width) for patch in usable]
    radii = np.array(size) // 2 if size else np.ceil((3 if len(width) == 2 else 2) * width + 1).astype(int)
    stamps = [stamp for peaks in found for stamp in _isolated(peaks, width, radii)]
    stamps = sorted(stamps, key=lambda stamp: -np.nanmax(stamp))[:_MOST_SOURCES]
    if not stamps:
        raise InputError(f"no star or bead is isolated, unsaturated and away from the edge; {_ADVICE}")
    kernel, used = _average(stamps, width)
    if kernel.min() < 0:
        kernel = cleaning.denoised(kernel)
    return Psf(kernel / kernel.sum(), (f"{MEASURED} {used} of {sum(len(peaks.heights) for peaks in found)} sources",))


def _peaks(patch: NDArray[np.float32], width: Kernel) -> _Peaks:
    """Significant maxima, brightest first. A median of three removes hot pixels and cosmic rays from the search."""
    filled = np.where(np.isfinite(patch), patch, np.nanmedian(patch))
    cross = np.zeros((1,) * (patch.ndim - 2) + (3, 3), bool)
    cross[..., 1, :] = cross[..., 1] = True
    smooth = ndimage.gaussian_filter(ndimage.median_filter(filled, footprint=cross), width / FWHM_PER_SIGMA / 1.5)
    relief = smooth - ndimage.uniform_filter(smooth, np.ceil(5 * width).astype(int) | 1)
    steps = np.diff(smooth[..., :: max(1, round(width[-1]))])
    noise = max(cleaning.robust_deviation(steps) / np.sqrt(2), 1e-3 * float(relief.max()), 1e-30)
    summit = ndimage.maximum_filter(smooth, np.ceil(width).astype(int) | 1) == smooth
    pieces, _ = ndimage.label(summit & (relief > _SIGNIFICANCE * noise), np.ones((3,) * patch.ndim))
    places = np.array([[(p.start + p.stop) // 2 for p in box] for box in ndimage.find_objects(pieces)], np.intp)
    places = places.reshape(-1, patch.ndim)
    heights = relief[tuple(places.T)]
    order = np.argsort(-heights)
    return _Peaks(patch, places[order], heights[order])


def _offsets(shape: Sequence[int]) -> Kernel:
    """Each pixel's position from the centre, along a last axis."""
    return np.stack([index - n // 2 for index, n in zip(np.indices(shape), shape, strict=True)], -1)


def _cut(patch: NDArray[np.float32], place: NDArray[np.intp], radii: NDArray[np.intp]) -> Kernel:
    """The box around `place`, with NaN beyond the patch."""
    low, high = np.maximum(place - radii, 0), np.minimum(place + radii + 1, patch.shape)
    missing = np.stack([low - place + radii, place + radii + 1 - high], 1)
    return np.pad(patch[tuple(map(slice, low, high))].astype(float), missing, constant_values=np.nan)


def _typical_width(found: Sequence[_Peaks], guess: Kernel | None = None) -> Kernel:
    """The FWHM of the point sources: nothing real is narrower, so the lower part of the bright ones counts."""
    sources = [(h, peaks.patch, at) for peaks in found for h, at in zip(peaks.heights[:50], peaks.places, strict=False)]
    sources = sorted(sources, key=lambda source: -source[0])[:50]
    widths: list[Kernel] = []
    for height, patch, place in sources:
        if height < 0.02 * sources[0][0] and len(widths) >= 10:
            break
        blur = np.full(patch.ndim, 0.8) if guess is None else guess / 6
        stamp = _cut(patch, place, np.full(patch.ndim, 32))
        stamp = ndimage.gaussian_filter(np.nan_to_num(stamp - np.nanmedian(stamp)), blur)
        pieces, _ = ndimage.label(stamp > 0.4 * stamp[(32,) * patch.ndim])
        if piece := pieces[(32,) * patch.ndim]:
            blurred = np.array(geometry.fwhm(stamp * (pieces == piece)))
            widths.append(np.sqrt(np.maximum(blurred**2 - (FWHM_PER_SIGMA * blur) ** 2, 1)))
    if not widths:
        raise InputError(f"no star or bead stands out from the noise, so no PSF can be measured; {_ADVICE}")
    return np.asarray(np.quantile(widths, 0.35, axis=0))


def _isolated(peaks: _Peaks, width: Kernel, radii: NDArray[np.intp]) -> list[Kernel]:
    """Stamps above their local background, with bad pixels and neighbours as NaN."""
    tree = scipy.spatial.KDTree(peaks.places / width)
    offsets = _offsets(tuple(2 * radii + 1))
    distance = np.linalg.norm(offsets / width, axis=-1)
    outskirts = distance >= np.quantile(distance, 0.7)
    top = np.nanmax(peaks.patch)
    clipped = np.count_nonzero(peaks.patch == top) >= 3
    stamps = []
    for index, place in enumerate(peaks.places[: 2 * _MOST_SOURCES]):
        stamp = _cut(peaks.patch, place, radii)
        core = stamp[distance <= 0.8]
        if np.isnan(core).any() or (clipped and core.max() == top) or _flat_topped(core):
            continue
        for other in tree.query_ball_point(place / width, distance.max() + 2):
            ratio = peaks.heights[other] / peaks.heights[index]
            if other != index:
                apart = np.linalg.norm((offsets + place - peaks.places[other]) / width, axis=-1)
                stamp[apart < (1 if ratio < _NEIGHBOUR else 1.5 + max(0, np.log10(ratio)))] = np.nan
        if np.isfinite(stamp[distance <= 0.8]).all() and np.isfinite(stamp[outskirts]).mean() > 0.2:
            stamps.append(stamp - np.nanmedian(stamp[outskirts]))
    return stamps


def _flat_topped(core: Kernel) -> bool:
    return bool(np.count_nonzero(core == core.max()) > max(4, 0.1 * core.size))


def _aligned(stamp: Kernel, width: Kernel) -> Kernel:
    """Move the source to the middle, by its Gaussian-weighted centroid and the Fourier shift theorem."""
    known = np.isfinite(stamp)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    filled = np.minimum(
        stamp[tuple(nearest)], np.where(known, np.inf, ndimage.gaussian_filter(np.nan_to_num(stamp), 1))
    )
    offsets = _offsets(stamp.shape)
    centre = np.zeros(stamp.ndim)
    for _ in range(20):
        weights = filled * np.exp(-(((offsets - centre) * FWHM_PER_SIGMA / width) ** 2).sum(-1) / 2)
        centre = np.clip(np.tensordot(weights, offsets, stamp.ndim) / max(weights.sum(), 1e-30), -width, width)
    moved = fft.ifftn(ndimage.fourier_shift(fft.fftn(filled), -centre)).real
    return np.where(ndimage.shift(known.astype(float), -centre, order=1, mode="nearest") > 0.99, moved, np.nan)


def _average(stamps: Sequence[Kernel], width: Kernel) -> tuple[Kernel, int]:
    """The flux-weighted mean of the stamps that resemble their median, without single deviant pixels."""
    stack = np.ma.masked_invalid([_aligned(stamp, width) for stamp in stamps])
    offsets = _offsets(stack.shape[1:])
    distance = np.linalg.norm(offsets / width, axis=-1)
    core = distance <= 0.7
    flux = np.maximum(stack[:, core].mean(1).filled(0), 1e-30)
    shapes = stack / flux.reshape(-1, *[1] * len(width))
    residual = shapes - np.ma.median(shapes, axis=0)
    noise = np.array(
        [cleaning.robust_deviation(r[distance > 1].compressed()) if r[distance > 1].count() else 0 for r in residual]
    )
    # Misfit beyond what noise explains marks galaxies, doubles and clumps of beads.
    misfit = np.sqrt((residual[:, distance <= 1.5] ** 2).mean(1).filled(np.inf)) / np.hypot(noise, 0.01)
    kept = misfit <= 2 * np.median(misfit)
    spread = np.hypot(noise.reshape(-1, *[1] * len(width)), 0.1 * np.ma.median(shapes, axis=0) + 1e-3)
    shapes = np.ma.masked_where(np.abs(residual) > 5 * spread, shapes)
    # No single source may decide the result, however bright.
    weights = np.minimum(flux, 4 * np.median(flux))
    return np.ma.filled(np.ma.average(shapes[kept], axis=0, weights=weights[kept]), 0), int(kept.sum())
