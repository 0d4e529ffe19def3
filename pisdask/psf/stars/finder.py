"""The star finder: the significant local maxima of a detection image.

The caller makes that image from what it knows. The solver filters its residuals by the PSF; where the PSF and the noise
are still unknown, `find_blindly` makes one from the pixels alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.psf import cleaning
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.significance import SIGNIFICANT


def find_stars(detection: Floats, significant: Flags, box: Sequence[int]) -> NDArray[np.intp]:
    """`[star, axis]`: the `significant` pixels that nothing in the `box` around them exceeds, row by row."""
    ends = [(n // 2, n // 2) for n in box]
    padded, kept = np.pad(detection, ends, "edge"), np.pad(significant, ends).ravel()
    values, strides = padded.ravel(), np.cumprod((1, *padded.shape[:0:-1]))[::-1]
    offsets = np.indices(box).reshape(len(box), -1).T - np.array(box) // 2
    # The nearest neighbours rule out most pixels, which makes this several times as quick as a maximum filter.
    for step in strides[np.greater(box, 2)]:
        kept[step:] &= values[step:] >= values[:-step]
        kept[:-step] &= values[:-step] >= values[step:]
    at = np.flatnonzero(kept)
    for step in offsets[np.abs(offsets).sum(1).argsort()[1:]] @ strides:
        at = at[values[at] >= values[at + step]]
    return np.asarray(np.transpose(np.unravel_index(at, padded.shape)) - np.array(box) // 2)


@dataclass(frozen=True, eq=False)
class Peaks:
    patch: NDArray[np.float32]
    places: NDArray[np.intp]
    heights: Kernel


def find_blindly(patch: NDArray[np.float32], width: Kernel) -> Peaks:
    """Stars of about that FWHM, brightest first. A small median keeps hot pixels and cosmic rays out of the search."""
    filled = np.where(np.isfinite(patch), patch, np.nanmedian(patch))
    cross = np.zeros((1,) * (patch.ndim - 2) + (3, 3), bool)
    cross[..., 1, :] = cross[..., 1] = True
    smooth = ndimage.gaussian_filter(ndimage.median_filter(filled, footprint=cross), width / FWHM_PER_SIGMA / 1.5)
    relief = smooth - ndimage.uniform_filter(smooth, np.ceil(5 * width).astype(int) | 1)
    steps = smooth - np.roll(smooth, max(1, round(width[-1])), -1)
    noise = max(cleaning.robust_deviation(steps) / np.sqrt(2), 1e-3 * float(relief.max()), 1e-30)
    # A width is read at half the height, so that must stand out too.
    maxima = find_stars(smooth, relief / 2 > SIGNIFICANT * noise, (np.ceil(width).astype(int) | 1).tolist())
    places = _middles(maxima, patch.shape)
    heights = relief[tuple(places.T)]
    order = np.argsort(-heights)
    return Peaks(patch, places[order], heights[order])


def _middles(maxima: NDArray[np.intp], shape: Sequence[int]) -> NDArray[np.intp]:
    """One place for each group of maxima that touch, as those of a flat top do."""
    marked = np.zeros(shape, bool)
    marked[tuple(maxima.T)] = True
    boxes = ndimage.find_objects(ndimage.label(marked, np.ones((3,) * len(shape)))[0])
    return np.array([[(p.start + p.stop) // 2 for p in box] for box in boxes], np.intp).reshape(-1, len(shape))
