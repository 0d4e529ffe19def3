"""A piece of the input, and its conversion to photons."""

from dataclasses import dataclass

import numpy as np

from pisdask.operators.simd.compiled import Floats
from pisdask.regions import Region, placed
from pisdask.solvers.problem import Observation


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

    def part(self, box: Region) -> "Patch":
        maps = (None if layer is None else layer[box] for layer in (self.exposure, self.background, self.variance))
        return Patch(self.values[box], placed(box, self.region), *maps)


@dataclass(frozen=True)
class Photometry:
    """Between input units and photons at the `exposure` that is typical of the mosaic."""

    camera: Camera
    exposure: float = 1.0

    def photons(self, level: float) -> float:
        return max((level - self.camera.offset) * self.camera.gain * self.exposure + self.camera.read_noise**2, 0)

    def observation(self, patch: Patch, background: Floats, typical: float) -> Observation:
        """Read noise acts as a further background, one that exposure does not scale."""
        camera, good = self.camera, np.isfinite(patch.values)
        counts = np.subtract(patch.values, camera.zero, dtype=float)
        counts = np.multiply(counts, camera.gain, out=np.empty(good.shape, np.float32))
        counts[~good] = 0
        weight = (good if patch.exposure is None else np.where(good, patch.exposure / self.exposure, 0)).astype(
            np.float32
        )
        # A level or a mesh comes broadcast, so its repeats are converted only once.
        levels = background[tuple(slice(None if step else 1) for step in background.strides)].astype(float)
        sky = (np.nan_to_num(levels, copy=False, nan=camera.offset) - camera.offset) * camera.gain * self.exposure
        variance = self._read_variance(np.ones(1) if patch.exposure is None else weight)
        sky = np.broadcast_to(np.maximum(sky + variance, 0).astype(np.float32), good.shape)
        return Observation(counts, weight, sky, typical, tuple(part.start for part in patch.region))

    def values(self, photons: Floats, weight: Floats) -> Floats:
        """Input units, at an exposure of 1."""
        light = np.subtract(photons, self._read_variance(weight), dtype=float)
        light /= self.camera.gain * self.exposure
        return np.add(light, self.camera.offset, out=np.empty(light.shape, np.float32))

    def _read_variance(self, weight: Floats) -> Floats | float:
        variance = self.camera.read_noise**2
        return variance / np.where(weight > 0, weight, 1) if variance else 0.0
