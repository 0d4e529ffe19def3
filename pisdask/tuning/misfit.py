"""Where even the best restoration leaves more than noise, and whether the PSF is to blame.

A place that no weights fit rewards whatever bends the image to hide that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pisdask.arrays import Floats
from pisdask.model.scene import PSF_DOUBT
from pisdask.model.view import View
from pisdask.operators.blur.separable import filtered, gaussian_taps
from pisdask.significance import SIGNIFICANT, share_of

_ZONE = {2: (12, 12), 3: (6, 10, 10)}  # about one star or bead with the rings around it
_BRIGHTEST = 32  # sources that speak for the PSF
_POOR = 1.7  # a source's misfit. Under the right PSF it is below 1 on average, as the fit takes up some noise.
_MANY, _FEW = 5, 3  # from one poor source in so many, and this number of them, their flaw is no longer local
FAINT = 0.1  # photons added to a variance, so that one photon on a dark sky does not sway a fit


@dataclass(frozen=True, eq=False)
class Misfit:
    """For each zone of a patch: the smoothed residuals' power over that of noise, and its peak's signal to noise."""

    power: Floats
    peak: Floats

    @classmethod
    def of(cls, view: View, prediction: Floats) -> "Misfit":
        mean = view.weight * prediction
        noise, taps = np.sqrt(np.maximum(mean, 1)), [gaussian_taps(1, 1e-3)] * mean.ndim
        residual, light = (view.counts - mean) / noise, (mean - view.weight * view.background.total) / noise
        # Noise that is stronger than the camera says shows in single pixels too, and is no fault of the PSF.
        plain = max(float(np.median(zones(residual**2).mean(-1))) / view.noise.share, 1)
        doubt = np.float32(PSF_DOUBT) * (mean - view.weight * view.background.sky)
        doubt = filtered(doubt, taps)  # a sharp PSF's error spills into the dark beside it
        allowed = plain * math.prod(np.sum(line**2) for line in taps) + (doubt / noise) ** 2
        return cls(zones(filtered(residual, taps) ** 2 / allowed).mean(-1), zones(light).max(-1))

    @classmethod
    def least(cls, misfits: Sequence["Misfit"]) -> "Misfit":
        return cls(np.min([misfit.power for misfit in misfits], 0), misfits[0].peak)


def zones(array: Floats) -> Floats:
    """With each zone's pixels along a new last axis."""
    sides = _ZONE[array.ndim]
    array = np.pad(array, [(0, -n % side) for n, side in zip(array.shape, sides, strict=True)])
    counts = [n // side for n, side in zip(array.shape, sides, strict=True)]
    cut = array.reshape([n for pair in zip(counts, sides, strict=True) for n in pair])
    return cut.transpose(*range(0, cut.ndim, 2), *range(1, cut.ndim, 2)).reshape(*counts, -1)


def blame_on_psf(misfits: Sequence[Misfit]) -> float:
    """From 0 to 1, as many of the brightest sources fit poorly, or all of a few."""
    power, peak = (np.concatenate([getattr(m, name).ravel() for m in misfits]) for name in ("power", "peak"))
    summit = np.concatenate([(m.peak == ndimage.maximum_filter(m.peak, 3)).ravel() for m in misfits])
    sources = np.flatnonzero(summit & (peak > SIGNIFICANT))
    power = power[sources[np.argsort(-peak[sources])][:_BRIGHTEST]]
    if len(power) < _FEW:
        return float(share_of(power / SIGNIFICANT).prod()) * bool(len(power))
    poor = share_of(power / _POOR).sum()
    return float(share_of(poor / max(_FEW - 1 / 2, len(power) / _MANY)))
