"""One channel's tuning, apart from where its pixels come from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pisdask.calibration import survey
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.survey import Mapper, Reader
from pisdask.images import sampling
from pisdask.images.axes import Axes, unnamed
from pisdask.images.layout import Layout
from pisdask.images.sampling import Block
from pisdask.psf.prepare import Psf
from pisdask.tuning.auto import calibrate
from pisdask.tuning.request import Request
from pisdask.tuning.time_series import TimeAxis, calibrate_series


def in_turn(function: Callable[[Any], Any], items: Sequence[Any], /) -> list[Any]:
    """The `Mapper` of a tuning that is itself one task."""
    return list(map(function, items))


def frames_of(layout: Layout, axes: Axes) -> TimeAxis | None:
    """Along time, or else along an axis without a name."""
    long = [axis for axis in layout.other_axes if layout.shape[axis] > 1]
    for axis in [i for i in long if axes[i] == "t"] or [i for i in long if unnamed(axes[i])]:
        stride = math.prod(layout.shape[i] for i in long if i > axis)
        return TimeAxis(axis, layout.shape[axis], stride, layout.planes // layout.shape[axis])
    return None


@dataclass(frozen=True, eq=False)
class ChannelTuning:
    request: Request
    psf: Psf
    layout: Layout
    frames: TimeAxis | None

    def _surveyed(self, planes: int) -> list[Block]:
        return sampling.blocks(planes, self.layout.plane_shape, survey.cell_shape(self.psf))

    def blocks(self) -> list[Block]:
        """All that one attempt reads."""
        more = (
            self.frames.blocks(self._surveyed(self.frames.planes)) if self.frames and self.request.needs_survey else []
        )
        return self._surveyed(self.layout.planes) + more

    def __call__(self, read: Reader, mapper: Mapper, attempts: int = 8) -> Calibration:
        psf, frames = self.psf, self.frames

        def tune(request: Request, read: Reader, planes: int) -> Calibration:
            return calibrate(request, read, planes, self.layout.plane_shape, psf, mapper, attempts)

        if frames is None or psf.unchanged:
            return tune(self.request, read, self.layout.planes)
        return calibrate_series(tune, self.request, read, frames, self._surveyed(frames.planes), psf.sharpest, mapper)
