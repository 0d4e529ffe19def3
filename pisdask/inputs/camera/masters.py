"""The mean of a stack of a camera's frames, without the cosmic rays and stars that only some of them show.

Each process works out the bands of rows that it needs and keeps them, so a master is neither stored nor sent.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.arrays import Floats
from pisdask.images.image import Image, Pixels, from_array
from pisdask.images.metadata import Metadata
from pisdask.regions import Region, Shape
from pisdask.significance import MAD, SIGNIFICANT

_BAND_PIXELS = 2**22  # of all frames together
_LEAST_ROWS = 8
_MANY = 8  # frames
_SAMPLE_PIXELS = 2**18  # of a frame
_KEPT_BYTES = 2**28
_kept: OrderedDict[tuple[str, int], Floats] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Master:
    """The mean of `(frame - less) / level`. The last two axes of each of the `stacks` are y and x.

    Two masters with the same `token` have the same pixels.
    """

    stacks: tuple[Image, ...]
    token: str
    less: "Master | None" = None
    levels: tuple[float, ...] = ()  # one for each frame, if they are scaled

    @property
    def shape(self) -> Shape:
        return self.stacks[0].shape[-2:]

    @property
    def count(self) -> int:
        return sum(math.prod(stack.shape[:-2]) for stack in self.stacks)

    @property
    def _rows(self) -> int:
        return max(_BAND_PIXELS // (self.count * self.shape[1]), _LEAST_ROWS)

    def sampled_rows(self) -> Iterator[slice]:
        """All of a small frame, and strips that are spread over a large one."""
        height, strips = self.shape[0], max(_SAMPLE_PIXELS // (_LEAST_ROWS * self.shape[1]), _LEAST_ROWS)
        if height <= strips * _LEAST_ROWS:
            yield slice(0, height)
            return
        for start in ((np.arange(strips) + 1 / 2) * (height - _LEAST_ROWS) / strips).astype(int).tolist():
            yield slice(start, start + _LEAST_ROWS)

    def frames(self, rows: slice) -> Floats:
        """As they are stored, along a first axis."""
        boxes = ((*(slice(0, n) for n in own.shape[:-2]), rows, slice(0, own.shape[-1])) for own in self.stacks)
        parts = [
            own.read(box).reshape(-1, rows.stop - rows.start, self.shape[1])
            for own, box in zip(self.stacks, boxes, strict=True)
        ]
        return np.concatenate(parts, dtype=np.float32)

    def read(self, rows: slice, columns: slice = slice(None)) -> Floats:
        first = rows.start // self._rows
        bands = [self._band(number)[:, columns] for number in range(first, (rows.stop - 1) // self._rows + 1)]
        return np.concatenate(bands)[rows.start - first * self._rows : rows.stop - first * self._rows]

    def _band(self, number: int) -> Floats:
        with _lock:
            if (key := (self.token, number)) in _kept:
                _kept.move_to_end(key)
                return _kept[key]
        frames = self.frames(rows := slice(number * self._rows, min((number + 1) * self._rows, self.shape[0])))
        if self.less:
            frames -= self.less.read(rows)
        band = _clipped_mean(frames, np.array(self.levels or [1] * len(frames), np.float32))
        with _lock:
            _kept[key] = band
            while sum(own.nbytes for own in _kept.values()) > _KEPT_BYTES:
                _kept.popitem(last=False)
        return band

    def staged(self, folder: Path) -> "Master":
        """With as little as it can, since every task of a file run carries it: no metadata, and no stack in memory."""
        if all(own.pixels.file() is None for own in self.images()):
            return Master((from_array(self.read(slice(0, self.shape[0]))),), f"the mean of {self.token}")
        stacks = tuple(replace(own.staged(folder / str(n)), meta=Metadata()) for n, own in enumerate(self.stacks))
        return replace(self, stacks=stacks, less=self.less and self.less.staged(folder / "less"))

    def images(self) -> list[Image]:
        return [*self.stacks, *(self.less.images() if self.less else ())]


def _clipped_mean(frames: Floats, levels: Floats) -> Floats:
    """Of `frames / levels`, in which the brighter ones count for more. What intrudes only ever adds light."""
    levels = levels[:, None, None]
    if len(frames) == 1:
        return np.asarray(frames[0] / levels[0])
    frames, good = frames / levels, np.isfinite(frames)
    ordered = np.sort(np.where(good, frames, np.inf), 0)
    middle = np.take_along_axis(ordered, np.maximum(good.sum(0, keepdims=True) - 1, 0) // 2, 0)
    with np.errstate(invalid="ignore"):
        gaps = np.where(good, frames - middle, 0) * np.sqrt(levels)
        # A pixel's own scatter is known only from many frames. Values that are whole numbers are often equal.
        usual = math.sqrt(math.pi / 2) * np.abs(gaps).mean() * len(frames) / (len(frames) - 1)
        own = MAD * np.quantile(np.abs(gaps), 1 / 2, axis=0, method="lower") * (len(frames) >= _MANY)
        weight = levels * (good & (gaps <= SIGNIFICANT * np.maximum(own, usual)))
        return np.asarray((np.where(good, frames, 0) * weight).sum(0) / weight.sum(0), np.float32)


@dataclass(frozen=True, eq=False)
class ByChannel(Pixels):
    """A layer with `(master - shift) / scale` for each channel, or `neutral` for one that has none."""

    planes: tuple[tuple[Master, float, float] | None, ...]
    neutral: float
    channel_shape: Shape  # the axes before y and x

    @property
    def _images(self) -> Sequence[Image]:
        return [image for own in dict.fromkeys(filter(None, self.planes)) for image in own[0].images()]

    @property
    def source(self) -> Pixels:
        return self._images[0].pixels

    def read(self, region: Region) -> NDArray[Any]:
        numbers, (rows, columns) = np.arange(len(self.planes)).reshape(self.channel_shape)[region[:-2]], region[-2:]
        block = np.full((numbers.size, rows.stop - rows.start, columns.stop - columns.start), self.neutral, np.float32)
        for target, number in zip(block, numbers.flat, strict=True):
            if own := self.planes[number]:
                target[:] = (own[0].read(rows, columns) - np.float32(own[1])) / np.float32(own[2])
        return block.reshape(*numbers.shape, *block.shape[1:])

    def staged(self, folder: Path) -> Pixels:
        masters = dict.fromkeys(own[0] for own in self.planes if own)
        made = {own: own.staged(folder / str(number)) for number, own in enumerate(masters)}
        return replace(self, planes=tuple(own and (made[own[0]], *own[1:]) for own in self.planes))

    def file(self) -> Path | None:
        return self.source.file()

    def parts(self) -> list[Path]:
        files = [file for own in self._images for file in own.pixels.parts() or filter(None, [own.pixels.file()])]
        return files if len(set(files)) > 1 else []
