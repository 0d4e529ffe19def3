"""Saturation: values that pile up where a detector or a file format cut them off, and the charge that bleeds."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import ndimage

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.calibration.flaws.padding import LIT
from pisdask.calibration.patch import LARGEST
from pisdask.operators.islands import beside, places_of
from pisdask.operators.order import median
from pisdask.significance import SIGNIFICANT

_NEIGHBOURS = 4  # distinct values that the pile is compared with
_FINE = 100  # steps between values above the median, from which noise seldom makes a flat top
_TRAIL = 3  # missing pixels before it


def measure_top(pieces: Sequence[Floats]) -> tuple[float | None, float | None]:
    """The value at which pixels pile up, if they do, and the least at which stars elsewhere could be clipped.

    A pile is a highest value that significantly more pixels have than any just below. Every tail of noise falls.
    """
    values = np.concatenate([piece[np.isfinite(piece)] for piece in pieces])
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return None, None
    highest, usual, below = float(distinct[-1]), median(values), counts[-_NEIGHBOURS - 1 : -1].max()
    piled = len(distinct) > _NEIGHBOURS and counts[-1] >= below + SIGNIFICANT * np.sqrt(below)
    top = max(highest, usual + _FINE * float(np.diff(distinct.astype(float)).min()))
    return highest if piled and usual < highest else None, top  # a pile at the median is the scene's own level


def find_clipped(values: Floats, top: float) -> Flags:
    """Peaks from `top` up that are flat over three pixels, or whose value fills all its bits, as 4095 and 65535 do."""
    at, (found, level) = places_of(values >= min(top, LARGEST)), np.zeros((2, *values.shape), bool)
    if not len(high := values[at]):
        return np.asarray(found)
    found[at] = peak = ~np.any([other > high for other in beside(values, at, -np.inf)], 0)
    level[at] = peak & (sum(beside(found, at)) >= 3)  # peaks that touch are equal
    found[at] = peak & (np.any(list(beside(level, at)), 0) | (np.frexp(high + 1)[0] == np.frexp(1)[0]))
    return np.asarray(found)


def raised_to_clip(light: Floats, given: Floats, clipped: Flags, psf: Kernel, blurred: Floats | None = None) -> Floats:
    """What to add to the restored `light` where `clipped`, so that `blurred` it has the flux that was `given`.

    All are without the sky. The light is scaled, so a sharp star stays sharp. Fluxes are summed over the size of the
    `psf`, so tiles agree. Hot pixels and trails of charge are left out, as too thin or not lit.
    """
    if blurred is None:
        whole = np.pad(np.nan_to_num(np.where(np.isnan(light), given, light)), [(n // 2,) for n in psf.shape], "edge")
        blurred = scipy.signal.fftconvolve(whole, psf, "valid")
    lit, wide = blurred > LIT * given, ndimage.binary_opening(clipped, np.ones((1,) * (light.ndim - 2) + (2, 2)))
    # Under a PSF that is mostly one pixel, a star is a lone pixel too.
    star = clipped & (light > 0) & ((wide & lit) | (blurred > given / 2) | (psf.max() > 1 / 2))
    # Some light did lie above the clip. To ask for half of what the fit put there leaves a right fit alone.
    short = np.where(clipped, np.maximum(given - blurred, (given - blurred) / 2), given - blurred)
    known = np.isfinite(short) & (star | ~clipped)
    missing, total, inside = (
        ndimage.uniform_filter(np.where(where, array, 0).astype(float), psf.shape, mode="constant")[star]
        for where, array in ((known, short), (known, blurred), (star, light))
    )
    added = np.zeros_like(light)
    # A few clipped pixels in a bright scene do not answer for the noise of all of it.
    added[star] = light[star] * np.maximum(missing, 0) / np.maximum(inside, LIT * total)
    return added


def find_spill(counts: Floats, weight: Floats) -> Flags:
    """The pixel at each end of a trail of bled charge, which is neither full nor free of it.

    The light drops after it far more than between the next two pixels, which sets it apart from a star's flank.
    """
    found, missing = np.zeros(counts.shape, bool), weight == 0
    if not missing.any():
        return found
    for axis, way in itertools.product((-2, -1), (slice(None), slice(None, None, -1))):
        values, weights, gone, out = (np.moveaxis(a, axis, 0)[way] for a in (counts, weight, missing, found))
        first, *rest = places_of(gone[_TRAIL - 1 : -3] > gone[_TRAIL:-2])
        ends = np.all([gone[first + n, *rest] ^ (n >= _TRAIL) for n in range(_TRAIL + 3)], 0)
        places = [(first[ends] + _TRAIL + n, *(at[ends] for at in rest)) for n in range(3)]
        own, near, far = (values[at] / weights[at] for at in places)
        noise = np.sqrt((np.abs(own) + np.abs(near) + 1) / weights[places[0]])
        out[places[0]] |= own - near > np.maximum(near - far, 0) / LIT + SIGNIFICANT * noise
    return found
