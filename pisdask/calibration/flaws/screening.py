"""What was learnt of a channel's flaws, and its use on one patch. Tuning and tiles screen their patches alike."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from pisdask.arrays import Flags, Kernel
from pisdask.calibration.flaws import outliers
from pisdask.calibration.flaws.border import NO_BORDER, Border, find_border
from pisdask.calibration.flaws.padding import PaddingRule
from pisdask.calibration.flaws.saturation import find_clipped, find_spill
from pisdask.calibration.noise.depth import DepthRule
from pisdask.calibration.patch import LARGEST, Patch, Photometry
from pisdask.model.pixel_noise import Correlation, Noise, WhiteNoise


@dataclass(frozen=True, eq=False)
class Screened:
    """A patch with its depth, and with NaN for the pixels of each kind."""

    patch: Patch
    padding: Flags
    saturated: Flags
    outliers: Flags


@dataclass(frozen=True)
class Flaws:
    """The default is clean data."""

    padding: PaddingRule = PaddingRule()
    saturation: float | None = None
    outliers: bool = False  # whether to look for them
    depth: DepthRule = DepthRule()
    correlation: Correlation | None = None
    top: float | None = None  # from this value up, each patch looks for clipped stars that the sample missed
    border: Border = NO_BORDER

    @property
    def noise(self) -> Noise:
        return self.correlation or WhiteNoise()

    def screen(self, patch: Patch, photometry: Photometry, psf: Kernel) -> Screened:
        padding = self.padding.find(patch.values)
        saturated = np.zeros_like(padding) if self.top is None else find_clipped(patch.values, self.top)
        if (flat := saturated & padding).any():
            padding &= ~self.padding.stars_among(flat, patch.values)
        if self.saturation is not None:
            saturated |= patch.values >= np.float32(self.saturation)
        odd = ((patch.values > LARGEST / 2) | (patch.values < -LARGEST / 2)) & ~padding  # a sum would overflow
        saturated &= ~(padding | odd)
        rim = ndimage.binary_dilation(padding, iterations=self.padding.rim) if self.padding.rim else padding
        if any(self.border):
            rim = rim | find_border(patch, self.border)
        patch = self._without(patch, rim | saturated | odd)
        if self.outliers:
            counts = photometry.counts(patch)
            odd |= outliers.find_outliers(*counts, outliers.sharpness_of(psf), self.noise.share) | find_spill(*counts)
            odd |= (counts[1] == 0) & np.isfinite(patch.values)
        return Screened(self._without(patch, odd) if odd.any() else patch, padding, saturated, odd)

    def _without(self, patch: Patch, bad: Flags) -> Patch:
        if bad.any():
            patch = replace(patch, values=patch.values.copy())
            patch.values[bad] = np.nan
        if (depth := self.depth.of(patch)) is None:
            return patch
        return replace(patch, values=np.where(np.isnan(depth), np.float32(np.nan), patch.values), depth=depth)
