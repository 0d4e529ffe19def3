"""Tuning a time series whose light changes, as it does when a dye bleaches.

Tuning each frame by itself would cost a search for each, and the searches' luck would show as flicker. So three frames
are tuned, and the others lie between those as their contrast does. The background follows each frame's dark places.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Kernel
from pisdask.calibration import survey
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.patch import Patch
from pisdask.calibration.sky import Sky, SkyEstimate
from pisdask.calibration.survey import Mapper, Reader
from pisdask.calibration.time_course import Moment, TimeCourse, blend
from pisdask.images.sampling import Block
from pisdask.regions import Region
from pisdask.significance import SIGNIFICANT
from pisdask.tuning.auto import NOISE_FREE
from pisdask.tuning.request import Request

Tuner = Callable[[Request, Reader, int], Calibration]  # of so many planes
_MOST_FRAMES = 128  # that are measured; those between them are interpolated
_PIECES, _PIXELS = 8, 2**18  # of each, the same in all
_RETUNED = 1.5  # a change of contrast by less than this factor leaves the best weights as they are
_NOTICED = 0.1  # of a pixel's noise, the least change of the floor that matters


@dataclass(frozen=True)
class TimeAxis:
    """How a channel's planes make up `count` frames along the image's `axis`, on which a step is `stride` planes."""

    axis: int
    count: int
    stride: int
    planes: int  # in each

    def plane(self, time: int, number: int) -> int:
        outer, inner = divmod(number, self.stride)
        return (outer * self.count + time) * self.stride + inner

    @property
    def anchors(self) -> list[int]:
        """They do not depend on the data, since a lazy graph must know what tuning will read."""
        return sorted({0, self.count // 2, self.count - 1})

    @property
    def measured(self) -> list[int]:
        return sorted({*np.linspace(0, self.count - 1, _MOST_FRAMES).round().astype(int).tolist(), *self.anchors})

    def blocks(self, own: Sequence[Block]) -> list[Block]:
        """All that is read besides the whole channel's survey, given the blocks of one frame's."""
        pairs = [(time, block) for time in self.anchors for block in own]
        pairs += [(time, piece) for time in self.measured for piece in _pieces(own)]
        return [(self.plane(time, number), region) for time, (number, region) in pairs]


def _pieces(blocks: Sequence[Block]) -> list[Block]:
    """The middles of a few of the blocks."""
    chosen = [blocks[i] for i in sorted(np.random.default_rng(0).permutation(len(blocks))[:_PIECES])]
    return [(number, survey.middle_of(region, _PIXELS / len(chosen))) for number, region in chosen]


def _of_frame(read: Reader, frames: TimeAxis, time: int, number: int, part: Region) -> Patch:
    return read(frames.plane(time, number), part)


def _light(
    read: Reader, frames: TimeAxis, pieces: Sequence[Block], seen: Calibration, kernel: Kernel, time: int
) -> tuple[float, float, float]:
    found = []
    for number, region in pieces:
        patch = seen.flaws.screen(_of_frame(read, frames, time, number, region), seen.photometry, kernel).patch
        found.append(survey.inspect(number, patch, regions.extent(region), False).bins)
    return SkyEstimate(found, seen.photometry.camera, patch.plane).light()


def calibrate_series(
    tune: Tuner,
    request: Request,
    read: Reader,
    frames: TimeAxis,
    blocks: Sequence[Block],
    kernel: Kernel,
    mapper: Mapper,
) -> Calibration:
    """`blocks` are those of one frame's survey, and `kernel` is the sharpest PSF. A steady series is tuned whole."""
    as_a_whole = partial(tune, request, read, frames.count * frames.planes)
    if not request.needs_survey:
        return as_a_whole()
    untuned = replace(request, iterations=1, sparsity=0.0, smoothness=0.0, mu=1.0, sky=Sky.of(0))
    seen = tune(untuned, read, frames.count * frames.planes)
    light = np.array(mapper(partial(_light, read, frames, _pieces(blocks), seen, kernel), frames.measured))
    known = np.isfinite(light).all(1)
    times, (floors, errors, contrasts) = np.array(frames.measured)[known], light[known].T
    anchors = [int(at) for at in np.flatnonzero(np.isin(times, frames.anchors))]
    if len(times) < 2 or not anchors or NOISE_FREE in seen.warnings:
        return as_a_whole()
    camera, floors = seen.photometry.camera, np.maximum(floors, errors)  # levels scale with them, so none may be 0
    places = np.log(ndimage.median_filter(contrasts, 3, mode="nearest"))
    noticed = max(_NOTICED * math.sqrt(floors.mean() / camera.gain), 2 * SIGNIFICANT * errors.mean())
    follows = request.is_searched and not request.sky
    if np.ptp(places[anchors]) < math.log(_RETUNED):
        if not follows or np.ptp(floors) < noticed:
            return as_a_whole()
        anchors = [anchors[len(anchors) // 2]]
    anchors.sort(key=lambda at: places[at])
    request = replace(request, gain=camera.gain, offset=camera.offset, read_noise=camera.read_noise)
    readers = [partial(_of_frame, read, frames, int(times[at])) for at in anchors]
    # The brightest frame shows best what is a point, and that must not change from frame to frame.
    brightest = tune(request, readers[-1], frames.planes)
    common = brightest.weights
    request = replace(request, points=common.points, point_size=common.point_size, point_share=common.point_share)
    tuned = [*(tune(request, reader, frames.planes) for reader in readers[:-1]), brightest]
    own = [Moment(0, float(np.mean(found.sky.mesh)), found.weights, found.iterations) for found in tuned]
    scales = floors if follows else np.ones(len(times))
    shares = [(moment.level - camera.zero) / scales[at] for moment, at in zip(own, anchors, strict=True)]
    levels = camera.zero + scales * np.interp(places, places[anchors], shares)
    moments = tuple(
        Moment(int(time), float(f"{level:.7g}"), *blend(place, places[anchors].tolist(), own))
        for time, level, place in zip(times, levels, places, strict=True)
    )
    return replace(
        tuned[-1],
        photometry=seen.photometry,
        flaws=seen.flaws,
        solves=sum(found.solves for found in tuned),
        warnings=tuple(dict.fromkeys(warning for found in (seen, *tuned) for warning in found.warnings)),
        cautions=seen.cautions,
        notes=(*seen.notes, ("time", _described(moments, int(times[anchors[-1]])))),
        course=TimeCourse(frames.axis, moments),
    )


def _described(moments: Sequence[Moment], shown: int) -> str:
    ends = (f"{m.level:.4g}, {m.weights.sparsity:.2g}, {m.weights.smoothness:.2g}" for m in (moments[0], moments[-1]))
    return (
        f"the light changes, so background, sparsity and smoothness go from {' to '.join(ends)}; the settings shown "
        f"are those of frame {shown}"
    )
