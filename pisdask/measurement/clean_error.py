"""The error of a result without its noise: its scatter, from solves of nudged data, and its bias.

The result that keeps the noise has no bias, so the bias is what the two differ by beyond their noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pisdask.arrays import Floats
from pisdask.measurement.matching import beam_taps
from pisdask.model.view import View
from pisdask.operators.blur.separable import filtered
from pisdask.tuning.risk import stand_in

SOLVES = 6
WIDER = 2  # times the beam, for a second look at the bias
_NUDGE = 2  # the noise over a nudge, which must leave a single photon positive and yet move a source over a threshold


def nudged(view: View, number: int) -> View:
    """Each `number` has a pattern of its own, which is fixed in the mosaic, so tiles agree."""
    return replace(view, counts=view.counts + stand_in(view, number) / np.float32(_NUDGE))


class Scatter:
    """Of an `image` and of its `gap` to the one that keeps the noise at this `beam`."""

    def __init__(self, image: Floats, gap: Floats, beam: Sequence[float]) -> None:
        self._near, self._wide = beam_taps(beam), beam_taps([WIDER * width for width in beam])
        self._firsts = self._looks(image, gap)
        self._sums = [np.zeros_like(image) for _ in self._firsts]

    def _looks(self, image: Floats, gap: Floats) -> tuple[Floats, ...]:
        """Faint light that was shrunk away shows only in the smoothed gap."""
        return image, (gap := np.nan_to_num(gap)), filtered(gap, self._wide)

    def add(self, image: Floats, gap: Floats) -> None:
        """From `nudged` data."""
        for total, first, own in zip(self._sums, self._firsts, self._looks(image, gap), strict=True):
            total += np.nan_to_num(own - first) ** 2 * np.float32(_NUDGE**2 / SOLVES)

    def error(self) -> Floats:
        variance, *noises = self._sums
        scales = zip(self._firsts[1:], noises, (self._near, self._wide), strict=True)
        fine, coarse = (filtered(gap**2 - noise, taps) for gap, noise, taps in scales)
        # So few solves leave a pixel's variance rough, and its neighbours know of it too.
        variance = (variance + filtered(variance, self._near)) / 2
        return np.asarray(np.sqrt(variance + np.maximum(np.maximum(fine, coarse), 0)))
