"""One scale for each channel of an output, or of all the outputs of a group, whose tiles are then all done first."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pisdask.errors import warn
from pisdask.formats.block_runner import BlockRunner
from pisdask.formats.saving import FITS_ENDINGS
from pisdask.images.image import Image
from pisdask.images.scaling import ChannelScale, Scaling
from pisdask.inputs.job import Job
from pisdask.pipeline.outputs.record import Record
from pisdask.pipeline.uint16.choice import chosen, fits, with_counts
from pisdask.pipeline.uint16.ranges import Range, ranges_of


def noises_of(job: Job, record: Record) -> list[float]:
    """In each channel's darkest background and in the input's units, taking at least one photon."""
    noises = []
    for tuned in map(record.calibrations.get, job.layout.channels_in(job.region)):
        if tuned is None:
            noises.append(math.inf)
            continue
        photons = max(tuned.photometry.photons(float(np.min(tuned.sky.mesh))), 1)
        noises.append(math.sqrt(photons) / (tuned.photometry.camera.gain * tuned.photometry.exposure))
    return noises


class Agreement:
    """While it is `gathering`, a job whose tiles are done must wait, and come again once all have had their turn.

    The scales of an output that is finished already hold for the others. Only outputs with as many channels share.
    """

    def __init__(self, gathering: bool = False) -> None:
        self.gathering = gathering
        self._ranges: dict[Path, list[Range]] = {}
        self._waiting: set[Path] = set()
        self._agreed: dict[int, list[ChannelScale]] = {}  # by the number of channels

    def keeps_waiting(self, output: Path) -> bool:
        return output in self._waiting

    def adopt(self, finished: Scaling) -> None:
        scales = [ChannelScale(scale=own.scale, zero=own.zero) for own in finished.channels]
        if self._agreed.setdefault(len(scales), scales) != scales:
            warn("it was finished with another scale than the others; add --overwrite to give all of them one")

    def scaling(self, output: Path, tiles: Image, job: Job, record: Record, run_blocks: BlockRunner) -> Scaling | None:
        """For the finished `tiles` of an output. None if it must wait."""
        measured = tiles, job.layout.channel_axes, job.settings.nodata, run_blocks
        if output not in self._ranges:
            pairs = zip(ranges_of(*measured), noises_of(job, record), strict=True)
            self._ranges[output] = [replace(own, noise=noise) for own, noise in pairs]
        ranges, as_one = self._ranges[output], output.name.lower().endswith(FITS_ENDINGS)
        if len(ranges) not in self._agreed:
            if self.gathering:
                self._waiting.add(output)
                return None
            alike = (own for own in self._ranges.values() if len(own) == len(ranges))
            totals = [sum(channel, Range()) for channel in zip(*alike, strict=True)]
            self._agreed[len(ranges)] = list(map(chosen, _pooled(totals, as_one)))
        self._waiting.discard(output)
        blanks = zip(self._agreed[len(ranges)], _pooled(ranges, as_one), strict=True)
        scales = [own.model_copy(update={"blank": bool(found.missing)}) for own, found in blanks]
        if not all(map(fits, scales, ranges)):
            ranges = ranges_of(*measured, scales)
        return Scaling.over(tiles, job.layout.channel_axes, list(map(with_counts, scales, ranges)))


def _pooled(ranges: Sequence[Range], as_one: bool) -> Sequence[Range]:
    """FITS has one BSCALE, BZERO and BLANK for all channels."""
    return [sum(ranges, Range())] * len(ranges) if as_one else ranges
