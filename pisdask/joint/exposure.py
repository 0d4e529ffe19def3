"""One channel of one image, on the scale that all of them share: 0 at the first one's level, and 1 for its noise."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from pisdask import regions
from pisdask.arrays import Flags, Floats, Kernel
from pisdask.calibration.patch import LARGEST
from pisdask.joint.frame import Frame, TurnedPsf
from pisdask.joint.placement import Placement
from pisdask.joint.sensor import Sensor
from pisdask.operators.blur.fft.blocks import FftConvolver
from pisdask.operators.blur.separable import filtered, gaussian_taps
from pisdask.operators.resampling import REACH
from pisdask.regions import Region

_FILLS = (1, 16)  # the variances of the means that stand in for missing pixels, nearest first


@dataclass(frozen=True)
class Shading:
    """The logarithm of a flat field, as Legendre coefficients along y and x. It dims the light above `dark`.

    A run's record stores it, so the names of its fields are part of that format.
    """

    terms: tuple[tuple[float, ...], ...]
    dark: float

    def on(self, part: Region, shape: regions.Shape) -> Floats:
        down, across = (_polynomials(n, len(self.terms))[own] for own, n in zip(part[-2:], shape[-2:], strict=True))
        return np.asarray(np.exp((down @ np.array(self.terms) @ across.T).astype(np.float32)))


@lru_cache(4)
def _polynomials(length: int, count: int) -> Kernel:
    return np.asarray(legendre.legvander((2 * np.arange(length) + 1) / length - 1, count - 1))


@dataclass(frozen=True, eq=False)
class Samples:
    """`weight` is the inverse variance at the usual level, and 0 at bad pixels. `there` is false outside the data.

    Bad `values` are 0, unless they are `clipped`. `hit` are the outliers that the image shows by itself.
    """

    part: Region
    values: Floats
    weight: Floats
    there: Flags
    clipped: Flags
    hit: Flags


@dataclass(frozen=True, eq=False)
class Exposure:
    """Its own values are `background + throughput * unit * shared`, with `slopes` from its middle to its edges."""

    frame: Frame
    channel: int
    placement: Placement
    sensor: Sensor
    unit: float
    background: float
    throughput: float = 1.0
    slopes: Kernel = field(default_factory=lambda: np.zeros(2))
    shading: Shading | None = None
    scatter: float = 1.0  # the variance by which it differs from the others, over that of the noise

    @property
    def psf(self) -> TurnedPsf:
        return self.frame.psfs[self.channel]

    @property
    def photon(self) -> float:
        """What one adds to a pixel."""
        photometry = self.sensor.photometry
        return 1 / (photometry.camera.gain * photometry.exposure * self.throughput * self.unit)

    @property
    def weight(self) -> float:
        """That it usually gives to a pixel of the grid."""
        return (self.throughput * self.unit / self.noise) ** 2 / self.placement.area

    @property
    def blank(self) -> float:
        """Its value where it shows nothing, on the shared scale."""
        return min(self.sensor.level - self.sensor.dip - self.background, 0) / (self.throughput * self.unit)

    @property
    def noise(self) -> float:
        """Of a usual pixel, in its own units."""
        return math.sqrt(self.sensor.variance(self._level, self.sensor.photometry.exposure))

    @property
    def _level(self) -> float:
        """At which its noise is taken. A background far below its own values is no guide to that."""
        return max(self.background, (self.sensor.level + 3 * self.sensor.photometry.camera.zero) / 4)

    def samples(self, plane: int, part: Region) -> Samples:
        sensor, raw = self.sensor, self.frame.pixels.raw(self.channel, plane, part)
        screened = sensor.flaws.screen(raw.patch, sensor.photometry, self.psf.native)
        patch, flat, dark = screened.patch, screened.patch.exposure, sensor.photometry.camera.offset
        if self.shading:
            flat, dark = self.shading.on(part, self.placement.shape), self.shading.dark
        clipped, scale = raw.clipped | screened.saturated, self.throughput * self.unit
        with np.errstate(all="ignore"):  # of bad pixels
            values = np.where(clipped, sensor.flaws.corrected(raw.given, raw.patch, sensor.photometry), patch.values)
            if flat is not None:
                values = (values - np.float32(dark)) / flat + np.float32(dark)
            if patch.background is not None:
                sky = patch.background
                sky = (sky - dark) / flat + dark if sensor.photometry.exposed and flat is not None else sky
                values -= sky - np.float32(sensor.backdrop)
            values -= self._sky(part)
            values *= np.float32(1 / scale)
            variance = sensor.variance(self._level, 1.0 if flat is None else flat.astype(float))
            weight = np.asarray(scale**2 / variance, np.float32)
            known = np.abs(values) < math.sqrt(LARGEST)
            weight = np.where(known & ~clipped, weight if patch.depth is None else weight * patch.depth, np.float32(0))
        values[~known] = 0
        there = ~(raw.absent | screened.padding)
        return Samples(part, values, weight, there, clipped & known, screened.outliers)

    def _sky(self, part: Region) -> Floats:
        if not self.slopes.any():
            return np.array(self.background, np.float32)
        lines = [(2 * np.r_[own] + 1) / n - 1 for own, n in zip(part[-2:], self.placement.shape[-2:], strict=True)]
        down, across = (self.background / 2 + slope * line for slope, line in zip(self.slopes, lines, strict=True))
        return np.asarray(np.add.outer(down.astype(np.float32), across.astype(np.float32)))

    def on_grid(self, plane: int, box: Region) -> Floats:
        """Its values at the grid's pixels, their weight, and the share of clipped pixels in them.

        The weight is 0 wherever a bad pixel has much of a share.
        """
        values, weight, clipped = found = np.zeros((3, *regions.extent(box)), np.float32)
        inner = self.placement.footprint(box)
        if min(regions.extent(inner)) and min(regions.extent(part := self.placement.seeing(inner, REACH))):
            own, warp, at = self.samples(plane, part), self.placement.onto_grid(part, inner), regions.within(inner, box)
            values[at] = warp.read(filled(own.values, (own.weight > 0) | own.clipped))
            usual, good = warp.blend(own.weight, own.weight > 0)
            weight[at] = np.where(good > 9 / 10, usual / np.float32(self.placement.area), 0)
            clipped[at] = warp.blend(own.clipped)[0] if own.clipped.any() else 0
        return found


def smoothed(array: Floats, variances: Kernel | float) -> Floats:
    return filtered(array, [gaussian_taps(own, 1e-3) for own in np.broadcast_to(variances, array.ndim).tolist()])


def convolved(values: Floats, kernel: Kernel) -> Floats:
    """With its edges continued, and a kernel that is scaled to a sum of 1."""
    padded = np.pad(values, [(n // 2,) * 2 for n in kernel.shape], "edge")
    inner = tuple(slice(n // 2, n // 2 + m) for n, m in zip(kernel.shape, values.shape, strict=True))
    FftConvolver(kernel / kernel.sum(), regions.whole(padded.shape), inner)(padded, out := np.zeros_like(padded))
    return out[inner]


def filled(values: Floats, known: Flags) -> Floats:
    """With the mean of the nearest known pixels in the others, fading to 0 far from any."""
    if known.all():
        return values
    values, total, weight = np.where(known, values, np.float32(0)), np.zeros((), "f4"), np.ones((), "f4")
    for variance in reversed(_FILLS):
        total, weight = total / 100 + smoothed(values, variance), weight / 100 + smoothed(known, variance)
    return np.where(known, values, total / weight)
