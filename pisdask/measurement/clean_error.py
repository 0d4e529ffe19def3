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
_NUDGE = 2  # the noise over a nudge, which must leave a single photon positive and yet move a source over a threshold


def nudged(view: View, number: int) -> View:
    """Each `number` has a pattern of its own, which is fixed in the mosaic, so tiles agree."""
    return replace(view, counts=view.counts + stand_in(view, number) / np.float32(_NUDGE))


class Scatter:
    """Of an `image` and of its `gap` to the one that keeps the noise at this `beam`."""

    def __init__(self, image: Floats, gap: Floats, beam: Sequence[float]) -> None:
        self._firsts, self._beam = (image, gap), beam
        self._sums = np.zeros_like(image), np.zeros_like(image)

    def add(self, image: Floats, gap: Floats) -> None:
        """From `nudged` data."""
        for total, first, own in zip(self._sums, self._firsts, (image, gap), strict=True):
            total += np.nan_to_num(own - first) ** 2 * np.float32(_NUDGE**2 / SOLVES)

    def error(self) -> Floats:
        variance, noise = self._sums
        bias = filtered(np.nan_to_num(self._firsts[1]) ** 2 - noise, beam_taps(self._beam))
        # So few solves leave a pixel's variance rough, and its neighbours know of it too.
        variance = (variance + filtered(variance, beam_taps(self._beam))) / 2
        return np.asarray(np.sqrt(variance + np.maximum(bias, 0)))
