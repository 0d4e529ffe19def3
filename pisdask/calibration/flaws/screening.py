"""What was learnt of a channel's flaws, and its use on one patch. Tuning and tiles screen their patches alike."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.calibration.detector.stripes import AXES, Profile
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
    rows: Profile | None = None  # their stripes
    columns: Profile | None = None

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
        patch = self._with_depth(self._even(_without(patch, rim | saturated | odd), photometry))
        if self.outliers:
            counts = photometry.counts(patch)
            odd |= outliers.find_outliers(*counts, outliers.sharpness_of(psf), self.noise.share) | find_spill(*counts)
            odd |= (counts[1] == 0) & np.isfinite(patch.values)
        return Screened(self._with_depth(_without(patch, odd)) if odd.any() else patch, padding, saturated, odd)

    def corrected(self, values: Floats, patch: Patch, photometry: Photometry) -> Floats:
        """Other `values` for a `patch` that is not yet screened, without the camera's pattern and stripes."""
        values = patch.pattern.corrected(values, photometry.camera.offset) if patch.pattern else values
        for name, axis in AXES.items():
            if profile := getattr(self, name):
                values = profile.removed(values, patch.region, axis)
        return values

    def _even(self, patch: Patch, photometry: Photometry) -> Patch:
        patch = patch.uniform(photometry.camera)
        return (
            replace(patch, values=self.corrected(patch.values, patch, photometry))
            if self.rows or self.columns
            else patch
        )

    def _with_depth(self, patch: Patch) -> Patch:
        if (depth := self.depth.of(patch)) is None:
            return patch
        return replace(patch, values=np.where(np.isnan(depth), np.float32(np.nan), patch.values), depth=depth)


def _without(patch: Patch, bad: Flags) -> Patch:
    if bad.any():
        patch = replace(patch, values=patch.values.copy())
        patch.values[bad] = np.nan
    return patch
