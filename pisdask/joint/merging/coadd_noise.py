"""The noise of the one image that several amount to. It follows from theirs, so it need not be measured again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.calibration.diagnosis import KnownNoise
from pisdask.calibration.flaws.screening import Flaws
from pisdask.calibration.noise.camera import rounded
from pisdask.calibration.patch import Patch
from pisdask.joint.exposure import Exposure
from pisdask.joint.frame import Raw
from pisdask.joint.merging.coadd import Coadder
from pisdask.joint.sensor import spread_over
from pisdask.regions import Region

_BOX = {2: (96, 96), 3: (24, 32, 32)}
_BOXES, _MOST_IMAGES = 4, 16
_SIDE = 16  # of a window of the spectrum


@dataclass(frozen=True)
class _Blank:
    """An image of nothing but its noise."""

    of: Exposure
    seed: int
    planes: int = 1

    def raw(self, channel: int, plane: int, part: Region) -> Raw:
        white = np.random.default_rng([self.seed, *(own.start for own in part)]).standard_normal(regions.extent(part))
        values = self.of.sensor.flaws.noise.imposed(white.astype(np.float32)) * np.float32(self.of.noise)
        none = np.zeros(values.shape, bool)
        return Raw(Patch(values, part), values, none, none)


def noise_of(coadder: Coadder, exposures: Sequence[Exposure], level: float) -> KnownNoise | None:
    """None if an image's own is no plain camera's. Resampling shapes its spectrum, which blank images show."""
    if not all(own.sensor.plain for own in exposures):
        return None
    weights, photons = np.array([(own.weight, own.photon * own.placement.area) for own in exposures]).T
    light = exposures[0].unit * weights.sum() / (weights**2 * photons).sum()
    bounds, count = np.array([own.placement.bounds for own in exposures]), len(coadder.steps)
    powers: list[list[Floats]] = [[] for _ in range(count)]
    chosen = spread_over(len(exposures), _BOXES)
    for turn in range(_BOXES):
        low, high = bounds[chosen[turn % len(chosen)]]
        starts = ((low + high - _BOX[count]) / 2).astype(int)
        box = tuple(slice(at, at + n) for at, n in zip(starts.tolist(), _BOX[count], strict=True))
        near = np.flatnonzero(((bounds[:, 1] > starts) & (bounds[:, 0] < starts + _BOX[count])).all(1))
        blanks = [_blank(exposures[near[n]], turn * len(exposures) + n) for n in spread_over(len(near), _MOST_IMAGES)]
        found = replace(coadder, quorum=0)(blanks, 0, box)
        noise = np.where(found.coverage > 0, found.values * np.sqrt(found.weight), np.nan)
        for axis, own in enumerate(powers):
            lines = np.lib.stride_tricks.sliding_window_view(noise, _SIDE, axis)
            lines = np.moveaxis(lines, axis, 0)[:: _SIDE // 4].reshape(-1, _SIDE)
            own.append(np.abs(np.fft.rfft(lines[np.isfinite(lines).all(1)] * np.hanning(_SIDE + 2)[1:-1])) ** 2)
    return KnownNoise(level, rounded(light), tuple(_curve(np.concatenate(own)) for own in powers))


def _blank(exposure: Exposure, seed: int) -> Exposure:
    sensor = replace(exposure.sensor, flaws=Flaws())
    frame = replace(exposure.frame, pixels=_Blank(exposure, seed))
    # Its zero moves with its level, so that it keeps its weight.
    camera = replace(sensor.photometry.camera, offset=sensor.photometry.camera.offset - exposure.background)
    photometry = replace(sensor.photometry, camera=camera)
    sensor = replace(sensor, photometry=photometry, level=sensor.level - exposure.background)
    return replace(exposure, frame=frame, sensor=sensor, background=0.0, slopes=np.zeros(2), shading=None)


def _curve(powers: Floats) -> tuple[float, ...]:
    """Along an axis too short to show it, the noise is taken as white."""
    if len(powers) < _SIDE**2:
        return (1.0,) * (_SIDE // 2 + 1)
    line = powers.mean(0)
    line[:3] = line[:3].mean()
    return tuple(rounded(own, 3) for own in line / line[0])
