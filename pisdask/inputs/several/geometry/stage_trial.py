"""Files seldom say which way a stage runs. Another way is taken if more of a few overlaps match under it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pisdask.calibration.diagnosis import Checks
from pisdask.calibration.noise.camera import NOTHING_GIVEN
from pisdask.inputs.several.geometry.stated import Stated
from pisdask.joint.frame import Frame
from pisdask.joint.matching.alignment import Alignment, Levels, Pair, Wanted, compared_pair
from pisdask.joint.sensor import Sensor, measure_sensor, spread_over
from pisdask.regions import Shape

_TRIED_PAIRS = 6


class StageTrial:
    """For the `frames` of a scan, on a grid that is so many times `fine`r than they are."""

    def __init__(self, frames: Sequence[Frame], pairs: Sequence[Pair], wanted: Wanted, fine: Shape) -> None:
        self._frames, self._wanted, self._scale = frames, wanted, np.diag(np.array(fine, float))
        self._pairs = [pairs[number] for number in spread_over(len(pairs), _TRIED_PAIRS)]
        self._channel = next(iter(wanted.cameras[0]))
        sensor = measure_sensor(frames[:1], self._channel, NOTHING_GIVEN, Checks(False, False, False, False))
        self._rough = Alignment({self._channel: Levels((Sensor(photometry=sensor.photometry, level=sensor.level),))})

    def better_than(self, stated: Stated, axes: Sequence[str]) -> Stated | None:
        if (matched := self._matches(stated)) == len(self._pairs):
            return None
        best, turned = max(((self._matches(own), own) for own in stated.turned_stages(axes)), key=lambda own: own[0])
        return turned if best > matched and 3 * best >= len(self._pairs) else None

    def _matches(self, stated: Stated) -> int:
        found = 0
        for pair in self._pairs:
            places = {n: stated.placements[n].then(self._scale, np.zeros(len(self._scale))) for n in pair}
            frames = (replace(self._frames[n], placement=places[n]) for n in pair)
            one, other = (self._rough.exposure(frame, 0, self._channel) for frame in frames)
            found += any(own.match for own in compared_pair(self._wanted, 1, (one, other)))
        return found
