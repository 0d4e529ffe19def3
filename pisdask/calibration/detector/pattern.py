"""How a camera's pixels differ, as its flats, darks and maps say, and how that is taken out of an image.

What is left is the image of a uniform camera, and for each pixel a depth that says how much noisier it really is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from pisdask.arrays import Floats
from pisdask.regions import Region

DEAD = 1 / 50  # of the usual response; a flat's own noise hides what less is left
_NO_LIGHT = 1 / 10  # photons that a pixel is taken to have at least


@dataclass(frozen=True)
class FrameLevels:
    """Of one channel's frames, in input units.

    The flats sum to `flat_sum`, unless they came normalised. If they still hold the camera's offset, each unit of
    that is `pedestal` in their mean. A pixel of the dark that exceeds its neighbours by over `warm` is hot.
    `offset` is the value for no light once the pattern's zero is subtracted, if the frames tell it.
    """

    flat_sum: float | None = None
    pedestal: float = 0.0
    warm: float | None = None
    offset: float | None = None


@dataclass(frozen=True, eq=False)
class Pattern:
    """`zero` is subtracted. `flat`, `gain` and `read_noise` are relative to those of the usual pixel."""

    levels: FrameLevels
    zero: Floats | None = None
    flat: Floats | None = None
    gain: Floats | None = None
    read_noise: Floats | None = None

    @property
    def _arrays(self) -> dict[str, Floats]:
        return {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}

    def part(self, box: Region) -> "Pattern":
        return replace(self, **{name: own[box] for name, own in self._arrays.items()})  # type: ignore[arg-type]

    def response(self, offset: float) -> Floats | float:
        """The input units that light adds to a pixel, over those of the usual one. A flat shows the gains too."""
        if self.flat is None:
            return 1.0 if self.gain is None else 1 / np.where(self.gain > 0, self.gain, np.float32(np.nan))
        share = np.float32(np.clip(offset * self.levels.pedestal, 0, 1 - DEAD))
        response = (self.flat - share) / (1 - share)
        return np.where(response > DEAD, response, np.float32(np.nan))

    def corrected(self, values: Floats, offset: float) -> Floats:
        """NaN at dead pixels. `offset` is the value for no light once `zero` is subtracted."""
        with np.errstate(all="ignore"):
            light = values - np.float32(offset) if self.zero is None else values - self.zero - np.float32(offset)
            corrected = light / self.response(offset) + np.float32(offset)
        return np.where(np.isfinite(corrected), corrected, np.float32(np.nan))

    def depth(self, corrected: Floats, gain: float, offset: float, read_noise: float) -> Floats:
        """The variance that the uniform camera would give each pixel, over the one that it has."""
        photons = np.maximum(_mean_around(corrected) - offset, 0) * gain + _NO_LIGHT
        response = self.response(offset)
        efficiency = response * (1 if self.gain is None else self.gain)
        read = read_noise**2 * (1 if self.read_noise is None else self.read_noise**2) + gain * self._dark_current()
        with np.errstate(all="ignore"):
            variance = photons / efficiency + read / efficiency**2
            if self.levels.flat_sum:
                variance += photons**2 / (efficiency * gain * self.levels.flat_sum)
            return np.asarray((photons + read_noise**2) / variance, np.float32)

    def _dark_current(self) -> Floats | float:
        """Of hot pixels. A wider excess cannot be told from an amplifier's offset, which adds no noise."""
        if self.zero is None or self.levels.warm is None:
            return 0.0
        zero = np.nan_to_num(self.zero)
        return np.asarray(np.maximum(zero - ndimage.median_filter(zero, 3, axes=[-1]) - self.levels.warm, 0))


def _mean_around(values: Floats) -> Floats:
    """Without the pixel itself, whose weight would otherwise follow its own noise."""
    good, ring = (
        np.isfinite(values),
        np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, 1]]).reshape(*[1] * (values.ndim - 2), 3, 3),
    )
    total, count = (ndimage.correlate(own, ring, float) for own in (np.where(good, values, 0), good.view(np.uint8)))
    return np.asarray(np.where(count > 0, total / np.maximum(count, 1), values))
