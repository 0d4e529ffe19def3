"""What finished tiles hold, from every pixel: a sample could miss the one bright spot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pisdask import regions
from pisdask.formats.block_runner import BlockRunner
from pisdask.images.image import STREAM_PIXELS, Image
from pisdask.images.scaling import TOP, ChannelScale, has_value, steps
from pisdask.regions import Shape


@dataclass(frozen=True)
class Range:
    """Of a channel's values. They are `whole` if all are integers, and `noise` is the input's, in its units."""

    least: float = math.inf
    greatest: float = -math.inf
    whole: bool = True
    noise: float = math.inf
    negative: int = 0
    missing: int = 0
    clipped: int = 0

    def __add__(self, other: "Range") -> "Range":
        ends = min(self.least, other.least), max(self.greatest, other.greatest)
        counts = self.negative + other.negative, self.missing + other.missing, self.clipped + other.clipped
        return Range(*ends, self.whole and other.whole, min(self.noise, other.noise), *counts)

    @property
    def is_empty(self) -> bool:
        return self.least > self.greatest


def ranges_of(
    tiles: Image,
    channel_axes: tuple[int, ...],
    nodata: float | None,
    run_blocks: BlockRunner,
    scales: Sequence[ChannelScale] = (),
) -> list[Range]:
    """With the channels' `scales`, it also counts the values that those would clip."""
    block = regions.block_shape(tiles.shape, tiles.chunks, STREAM_PIXELS // 2)
    ranges = [Range()] * math.prod(tiles.shape[axis] for axis in channel_axes)
    chore = partial(_in_block, tiles, channel_axes, nodata, scales, block)
    for found in run_blocks(chore, regions.counts(tiles.shape, block), math.prod(block), "blocks measured"):
        for channel, own in found.items():
            ranges[channel] += own
    return ranges


def _in_block(
    tiles: Image,
    channel_axes: tuple[int, ...],
    nodata: float | None,
    scales: Sequence[ChannelScale],
    block: Shape,
    index: Shape,
) -> dict[int, Range]:
    region, found = regions.cell(index, block, tiles.shape), {}
    planes = np.moveaxis(tiles.read(region), channel_axes, range(len(channel_axes)))
    numbers = np.arange(math.prod(lengths := [tiles.shape[axis] for axis in channel_axes])).reshape(lengths)
    for place, channel in np.ndenumerate(numbers[tuple(region[axis] for axis in channel_axes)]):
        values = planes[place][has_value(planes[place], nodata)]
        own = scales[int(channel)] if scales else None
        stored = steps(values, own.scale, own.zero) if own else np.zeros(0)
        found[int(channel)] = Range(
            float(values.min(initial=math.inf)),
            float(values.max(initial=-math.inf)),
            bool((values == np.rint(values)).all()),
            negative=int(np.count_nonzero(values < 0)),
            missing=planes[place].size - values.size,
            clipped=int(np.count_nonzero((stored < bool(own and own.blank)) | (stored > TOP))),
        )
    return found
