"""What only one image shows, such as a satellite, or a cosmic ray that is not sharp enough to give itself away.

The images are blurred to one width. The mean of all but the brightest is then a scene without intruders.
"""

import numpy as np

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.joint.exposure import Exposure, smoothed
from pisdask.operators.blur.separable import gaussian_taps
from pisdask.regions import Region, Shape
from pisdask.significance import SIGNIFICANT, share_of

_WIDER = 4  # times the variance, over which the scene's contrast is taken
_GROWTH = 3  # a third of this many pixels around a clear intruder go with it


class Witnesses:
    """On a box of `shape`, for PSFs that are blurred to `variances`. It takes `quorum` images to overrule another."""

    def __init__(self, shape: Shape, variances: Kernel, quorum: int) -> None:
        self._variances, self._quorum = variances, quorum
        self._total, self._weight, self._count, self._top_weight, self._unsure = np.zeros((5, *shape), np.float32)
        self._top = np.full(shape, -np.inf, np.float32)

    def _blurred(self, exposure: Exposure, total: Floats, weight: Floats, cover: Floats) -> tuple[Floats, ...]:
        total, weight, cover = (
            smoothed(own, self._variances - exposure.psf.variances) for own in (total, weight, cover)
        )
        return total / np.maximum(weight, np.finfo(np.float32).tiny), weight, cover

    def hear(self, exposure: Exposure, at: Region, total: Floats, weight: Floats, cover: Floats) -> None:
        """An image's weighted values in the part `at` of the box, their weight, and the share of good pixels."""
        values, weight, cover = self._blurred(exposure, total, weight, cover)
        # Its bad pixels could hold this much more of a star than of the blur.
        denser = np.sqrt(np.maximum(self._variances / exposure.psf.variances - 1, 1).prod())
        weight *= (sure := cover > 1 - 1 / (6 * denser))
        self._total[at] += weight * values
        self._weight[at] += weight
        self._count[at] += sure
        higher = sure & (values > self._top[at])
        np.copyto(self._top[at], values, where=higher)
        np.copyto(self._top_weight[at], weight, where=higher)

    def doubt(self, at: Region, clipped: Floats) -> None:
        """Around a saturated star, the others may well show more."""
        self._unsure[at] += clipped

    def close(self) -> bool:
        """Once all are heard. False if no place has enough of them."""
        enough = self._count > self._quorum
        if self._unsure.any():
            enough &= smoothed(self._unsure, self._variances) < 1 / 100
        if not enough.any():
            return False
        several = self._count > 1
        rest = np.maximum(self._weight - self._top_weight, self._weight / np.float32(1e5))
        top = np.where(self._count > 0, self._top, np.float32(0))
        with np.errstate(all="ignore"):
            scene = np.where(several, (self._total - self._top_weight * top) / rest, top)
            self._noise = np.where(enough, 1 / rest, np.float32(np.inf))
        known = self._count > 0
        wide = smoothed(scene, _WIDER * self._variances) / np.maximum(
            smoothed(known, _WIDER * self._variances), 1 / 100
        )
        rise = (scene - wide) * known
        # A PSF's error moves a share of each source's light.
        self._scene, moved = scene, np.maximum(rise, 0) + smoothed(np.abs(rise), _WIDER * self._variances)
        self._slack = moved / 4 + np.maximum(scene, 0) / 20
        return True

    def intruding(self, exposure: Exposure, at: Region, total: Floats, weight: Floats, cover: Floats) -> Floats | None:
        """By how much each pixel of an image that was heard is to be left out, from 0 to 1. None if none is."""
        values, weight, cover = self._blurred(exposure, total, weight, cover)
        more = self._variances - exposure.psf.variances
        share = np.float32(np.prod([np.sum(gaussian_taps(own) ** 2) for own in more.tolist()]))
        # A flaw that darkens one image overrules no other.
        limit = np.maximum(self._scene[at], np.float32(exposure.blank)) + self._slack[at]
        excess = np.minimum(values, values * cover) - limit  # beside a star, its missing pixels may be dark
        near: Flags = (excess > 0) & (cover > 1 / 3)
        photons = exposure.photon * exposure.placement.area * np.maximum(values[near], 0)
        variance = share * (exposure.scatter * (1 / weight[near] + self._noise[at][near]) + photons)
        odd = np.zeros_like(values)
        odd[near] = share_of(excess[near] / np.sqrt(variance) / SIGNIFICANT)
        return np.clip(_GROWTH * smoothed(odd, 1) - 1 / 4, 0, 1) if odd.any() else None
