"""The flaws and the noise of one camera, from a few pieces of the images that it took."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from pisdask.calibration import survey
from pisdask.calibration.detector.destriping import Crossing
from pisdask.calibration.diagnosis import Checks, diagnose
from pisdask.calibration.flaws.screening import Flaws
from pisdask.calibration.noise.camera import Given, rounded
from pisdask.calibration.patch import Camera, Patch, Photometry
from pisdask.joint.frame import Frame
from pisdask.regions import Region
from pisdask.tuning.channel import in_turn

_PIXELS = 2**19  # of all pieces
_MOST_FRAMES = 16
_COUNTS = Photometry(Camera())
_SOURCES = 0.9  # the quantile from which on brighter pixels add nothing to the usual level
_DARK = 1 / 10  # a quantile that lies in blank sky even of a crowded field


@dataclass(frozen=True)
class Sensor:
    """`level` is the usual value at an exposure of 1, and `backdrop` that of a background image.

    Blank places lie by `dip` below that level. It is `plain` if it has photon noise, and nothing doubtful was found.
    A run's record stores it, so the names of its fields are part of that format.
    """

    flaws: Flaws = Flaws()
    photometry: Photometry = _COUNTS
    level: float = 0.0
    backdrop: float = 0.0
    plain: bool = False
    dip: float = 0.0
    cautions: tuple[str, ...] = ()

    def variance(self, level: float, flat: np.ndarray | float) -> np.ndarray | float:
        """Of a pixel that has this `level` once it is divided by its `flat`. No light counts as a tenth of a photon."""
        camera = self.photometry.camera
        photons = np.maximum(flat * (level - camera.offset) * camera.gain + camera.read_noise**2, 1 / 10)
        return np.asarray(photons / (camera.gain * flat) ** 2)

    @property
    def noise(self) -> float:
        return float(np.sqrt(self.variance(self.level, self.photometry.exposure)))


def spread_over(count: int, most: int) -> list[int]:
    """Up to `most` numbers below `count`, with no period that a scan's rows could share."""
    return sorted(np.random.default_rng(0).permutation(count)[:most].tolist())


def measure_sensor(frames: Sequence[Frame], channel: int, given: Given, checks: Checks) -> Sensor:
    """`frames` all come from one camera."""
    frames = [frames[number] for number in spread_over(len(frames), _MOST_FRAMES)]
    pieces = [piece for frame in frames for piece in _pieces(frame, channel, _PIXELS / len(frames))]
    if not pieces:
        return Sensor()
    kernel = frames[0].psfs[channel].native

    def read(number: int, part: Region) -> Patch:
        frame, plane = divmod(number, frames[0].pixels.planes)
        return frames[frame].pixels.raw(channel, plane, part).patch

    planes, cell = len(frames) * frames[0].pixels.planes, survey.cell_shape(frames[0].psfs[channel].psf)
    seen = diagnose(pieces, kernel, given, checks, Crossing(read, planes, frames[0].placement.shape, cell, in_turn))
    patches = [seen.flaws.screen(piece, seen.photometry, kernel).patch for piece in pieces]
    offset = seen.photometry.camera.offset
    light = [(p.values - offset) / (1 if p.exposure is None else p.exposure) for p in patches]
    values = np.concatenate([own[np.isfinite(own)] for own in light]).astype(float)
    if not values.size:
        return Sensor(seen.flaws, seen.photometry)
    usual = np.minimum(values, np.quantile(values, _SOURCES) or np.inf).mean()
    skies = [p.background[np.isfinite(p.values)] for p in patches if p.background is not None]
    backdrop = float(np.median(np.concatenate(skies))) if skies else 0.0
    plain = seen.kind != "noise-free" and not seen.warnings
    sensor = Sensor(seen.flaws, seen.photometry, rounded(offset + usual, 8), backdrop, plain, cautions=seen.cautions)
    dark = float(np.quantile(values, _DARK))
    blank = dark - NormalDist().inv_cdf(_DARK) * np.sqrt(sensor.variance(offset + dark, seen.photometry.exposure))
    return replace(sensor, dip=rounded(max(usual - blank, 0.0)))


def _pieces(frame: Frame, channel: int, pixels: float) -> list[Patch]:
    def read(plane: int, part: Region) -> Patch:
        return frame.pixels.raw(channel, plane, part).patch

    shape, cell = frame.placement.shape, survey.cell_shape(frame.psfs[channel].psf)
    pieces, _ = survey.first_look(read, frame.pixels.planes, shape, cell, in_turn, 2, pixels)
    return pieces
