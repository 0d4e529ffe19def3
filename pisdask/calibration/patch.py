"""A piece of the input, and its conversion to photons."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pisdask.arrays import Floats
from pisdask.calibration.detector.pattern import Pattern
from pisdask.operators.simd import pointwise
from pisdask.operators.simd.compiled import packed
from pisdask.regions import Region, Shape, placed

LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Camera:
    """`gain (x - offset) + read_noise²` has a variance equal to its mean, as photon counts do."""

    gain: float = 1.0
    offset: float = 0.0
    read_noise: float = 0.0

    @property
    def zero(self) -> float:
        """The input value at which the variance would vanish."""
        return self.offset - self.read_noise**2 / self.gain


@dataclass(frozen=True, eq=False)
class Patch:
    """Input values with NaN for every bad pixel, at `region` of a plane, and the maps that go with them."""

    values: Floats
    region: Region
    exposure: Floats | None = None
    background: Floats | None = None
    variance: Floats | None = None  # of the values, perhaps only up to a factor
    depth: Floats | None = None  # made from the variance, by `noise.depth`
    plane: Shape = ()  # its shape, if that is known
    pattern: Pattern | None = None  # of the camera, while the values still have it

    def part(self, box: Region) -> "Patch":
        exposure, background, variance, depth = (
            None if layer is None else layer[box]
            for layer in (self.exposure, self.background, self.variance, self.depth)
        )
        maps, pattern = (exposure, background, variance, depth), self.pattern and self.pattern.part(box)
        return Patch(self.values[box], placed(box, self.region), *maps, self.plane, pattern)

    def uniform(self, camera: Camera) -> "Patch":
        """As a camera without the pattern would have taken it. A noise map has the last word on the depth."""
        if not (pattern := self.pattern):
            return self
        values = pattern.corrected(self.values, camera.offset)
        if self.variance is not None:
            return replace(
                self, values=values, variance=self.variance / pattern.response(camera.offset) ** 2, pattern=None
            )
        depth = pattern.depth(values, camera.gain, camera.offset, camera.read_noise)
        good = np.isfinite(depth) & (depth > 0) & np.isfinite(values)
        values, depth = (np.where(good, own, np.float32(np.nan)) for own in (values, depth))
        return replace(self, values=values, depth=depth, pattern=None)


@dataclass(frozen=True)
class Photometry:
    """Between input units and photons at the `exposure` that is typical of the mosaic.

    A background image is for an exposure of 1, as the result is, unless it is `exposed`: as the input shows it.
    """

    camera: Camera
    exposure: float = 1.0
    exposed: bool = False
    non_negative: bool = False  # whether the input is, although the camera's zero lies lower

    def photons(self, level: float) -> float:
        return max((level - self.camera.offset) * self.camera.gain * self.exposure + self.camera.read_noise**2, 0)

    def counts(self, patch: Patch) -> tuple[Floats, Floats]:
        """With their weight. Both are 0 at bad pixels, and where single precision could not hold the counts' square."""
        counts, weight = (np.empty(patch.values.shape, np.float32) for _ in range(2))
        values, camera = packed(patch.values).ravel(), self.camera
        pointwise.photons(values, camera.zero, camera.gain, math.sqrt(LARGEST), counts.ravel(), weight.ravel())
        if patch.exposure is not None:
            weight = np.where(weight > 0, patch.exposure / self.exposure, 0).astype(np.float32)
        if patch.depth is not None:
            depth = np.where(weight > 0, patch.depth, 0)
            counts, weight = counts * depth, weight * depth
        return counts, weight

    def sky(self, patch: Patch, background: Floats) -> Floats:
        """A background in photons. Read noise acts as a further background, one that exposure does not scale."""
        camera = self.camera
        # A level or a mesh comes broadcast, so its repeats are converted only once.
        levels = background[tuple(slice(None if step else 1) for step in background.strides)].astype(float)
        levels -= camera.offset
        if self.exposed and patch.exposure is not None:
            levels = levels / patch.exposure
        sky = np.nan_to_num(levels, copy=False) * camera.gain * self.exposure + self._read_variance(patch.exposure)
        return np.broadcast_to(np.maximum(sky, 0).astype(np.float32), patch.values.shape)

    def values(self, photons: Floats, exposure: Floats | None) -> Floats:
        """Input units, at an exposure of 1."""
        variance, gain = self._read_variance(exposure), self.camera.gain * self.exposure
        if isinstance(variance, np.ndarray):
            photons, variance = photons - variance, 0
        values = pointwise.in_strips(pointwise.input_units, photons, variance, gain, self.camera.offset)
        return np.maximum(values, 0, out=values) if self.non_negative else values

    def _read_variance(self, exposure: Floats | None) -> Floats | float:
        variance = self.camera.read_noise**2
        return (
            variance if exposure is None or not variance else variance * np.nan_to_num(self.exposure / exposure, nan=1)
        )
