"""ScanImage, whose pages run through channels, frames, slices and volumes without saying which they are.

It follows the program's own readers: `scim_openTif.m` of version 3, and `opentif.m` of the later ones.
"""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.errors import InputError, warn
from pisdask.formats.reader_parts import optics
from pisdask.formats.tiff.positions import Position
from pisdask.images import axes
from pisdask.images.image import Derived, Image
from pisdask.images.metadata import Channel, Metadata
from pisdask.regions import Region, extent

# The names of each setting, in version 3, in 4 and 5, and since 2016. The first that a file has counts.
_NAMES = {
    "channels": "channelsSave hChannels.channelSave",
    "stack": "hStackManager.enable",
    "slices": "acq.numberOfZSlices stackNumSlices hStackManager.actualNumSlices hStackManager.slicesPerAcq "
    "hStackManager.numSlices",
    "frames": "acq.numberOfFrames acqNumFrames hStackManager.framesPerSlice",
    "averaged": "acq.numAvgFramesSave acqNumAveragedFrames hScan2D.logAverageFactor",
    "fast": "fastZEnable hFastZ.enable",
    "flyback": "fastZNumDiscardFrames hFastZ.numDiscardFlybackFrames",
    "step": "acq.zStepSize stackZStepSize hStackManager.actualStackZStepSize hStackManager.stackZStepSize",
    "rate": "acq.frameRate scanFrameRate hRoiManager.scanFrameRate",
    "first": "frameNumberAcquisition",
    "regions": "hRoiManager.mroiEnable",
    "corners": "hRoiManager.imagingFovUm",
    "stage": "motorPosition hMotors.samplePosition hMotors.motorPosition",
}
_SETTING = re.compile(r"^(?:state\.|(?:scanimage\.)?SI\d?\.)?([\w.]+) ?= ?(.*)$", re.MULTILINE)
_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?|Inf|true|false")


class _Settings:
    def __init__(self, page: Any) -> None:
        self._texts = dict(_SETTING.findall(f"{page.description}\n{page.software}".replace("\r", "\n")))

    def numbers(self, name: str) -> list[float]:
        text = next(filter(None, map(self._texts.get, _NAMES.get(name, name).split())), "")
        return [float({"true": "1", "false": "0"}.get(word, word)) for word in _NUMBER.findall(text)]

    def one(self, name: str, usual: float = 0) -> float:
        return next(iter(self.numbers(name)), usual)

    def count(self, name: str, least: int = 1) -> int:
        return int(min(max(self.one(name), least), 2**31))

    @property
    def channels(self) -> list[int]:
        old = [n for n in range(1, 5) if self.one(f"acq.savingChannel{n}") and self.one(f"acq.acquiringChannel{n}", 1)]
        return old or [int(n) for n in self.numbers("channels") if math.isfinite(n)] or [1]

    @property
    def averaged(self) -> int:
        return self.count("averaged") if self.one("acq.averaging", 1) else 1

    @property
    def slices(self) -> int:
        return self.count("slices") if self.one("stack", 1) else 1

    @property
    def frames(self) -> int:
        """That are stored of each slice."""
        return max(self.count("frames") // self.averaged, 1) if self.slices > 1 else 1

    @property
    def period(self) -> int:
        """The frames of a volume, with those taken while the focus flies back."""
        return self.slices * self.frames + self.count("flyback", 0) * bool(self.one("fast") and self.slices > 1)


@dataclass(frozen=True)
class _Pages(Derived):
    """`first` is the page with which the first volume begins, and `strides` are in pages."""

    first: int
    strides: tuple[int, ...]

    def read(self, region: Region) -> NDArray[Any]:
        lines = np.ogrid[region[:-2]]
        pages = self.first + sum(line * stride for line, stride in zip(lines, self.strides, strict=True))
        planes = [self.source.read((slice(page, page + 1), *region[-2:])) for page in np.ravel(pages).tolist()]
        return np.reshape(planes, extent(region))


def arranged(image: Image, file: Any, path: Path) -> Image:
    """From a list of pages."""
    if len(image.shape) != 3 or not axes.unnamed(image.axes[0]):
        return image
    settings = _Settings(file.pages.first)
    channels, slices, frames, period = len(settings.channels), settings.slices, settings.frames, settings.period
    skipped = (1 - settings.count("first")) % period if settings.averaged == 1 else 0  # a set's later file
    held = image.shape[0] // channels - skipped
    volumes, slices = (held + period - slices * frames) // period, min(slices, held // frames)
    if slices < 1:
        raise InputError(f"{path} holds no whole plane of its stack, as if its acquisition was stopped; choose another")
    if slices < settings.slices or skipped or held > volumes * period:
        warn(f"{path} begins or ends within a stack; {max(volumes, 1)} of {slices} whole planes each are read")
    if settings.one("regions"):
        warn(f"{path} may hold several fields, one below the other; cut one out with `pisdask convert --region`")
    sizes = {"t": max(volumes, 1), "dim_1" if volumes > 1 else "t": frames, "c": channels, "z": slices}
    strides = {"t": period, "dim_1" if volumes > 1 else "t": 1, "c": 1 / channels, "z": frames}
    pixels = _Pages(image.pixels, skipped * channels, tuple(round(channels * n) for n in strides.values()))
    shape, chunks = (*sizes.values(), *image.shape[1:]), (*[1] * len(sizes), *image.chunks[1:])
    image = replace(image, pixels=pixels, shape=shape, axes=(*sizes, "y", "x"), chunks=chunks)
    return image.arranged((*(axis for axis, n in sizes.items() if n > 1), "y", "x"))


def metadata(file: Any, position: Position, plain: Metadata) -> Metadata:
    """Before 2016 it knew no size of its field."""
    settings = _Settings(page := file.pages.first)
    corners, steps = settings.numbers("corners"), dict[str, object]()
    if len(corners) == 8:
        first, second, _, last = np.reshape(corners, (4, 2))
        steps = {"y": math.dist(first, last) / page.imagelength, "x": math.dist(first, second) / page.imagewidth}
    depth, rate = settings.one("step") * (settings.slices > 1), settings.one("rate")
    # A stack that a motor steps through takes a time that nothing records.
    frames = settings.period if settings.one("fast") or settings.slices == 1 else 0
    meta = Metadata(
        spacing=plain.spacing | optics.spacing(steps | {"z": abs(depth)}, rate and frames * settings.averaged / rate),
        channels=tuple(Channel(name=f"Channel {number}", mode="two-photon") for number in settings.channels),
    )
    stage = settings.numbers("stage") or [settings.one(f"motor.abs{axis}Position") for axis in "XYZ"]
    return meta.heading("z", 0, depth).on_stage(dict(zip("xyz", map(optics.number, stage), strict=False)))
