"""Judging PSFs by trial solves, which know what a spectrum does not: no scene is darker than its sky.

Too wide a PSF cannot explain the sharpest detail, and under too narrow a one the solve follows more of the noise.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import special

from pisdask.arrays import Floats, Kernel
from pisdask.measurement.psf_fit.downhill import enclosed
from pisdask.measurement.psf_fit.sample import PsfSample
from pisdask.model.response import Uniform
from pisdask.model.view import View
from pisdask.operators.blur.separable import box_mean
from pisdask.psf import geometry
from pisdask.psf.blind.posterior import Measurement
from pisdask.solvers.loop import begin, iterate
from pisdask.solvers.method import Recipe, Weights
from pisdask.solvers.pis.iteration import USUAL
from pisdask.tuning.risk import NUDGE, stand_in

_WEIGHTS = Weights(USUAL.sparsity, USUAL.smoothness / 2)
_SIDE, _SIDE_WIDTHS = {2: 144, 3: 44}, 10  # pixels, and FWHM at least
_QUICK = 6  # the FWHM up to which a trial settles
_STEEP = 50  # what a step gains at least, from a PSF that is too wide
_ITERATIONS = (48, 14, 128)  # the least, those for each pixel of the FWHM, and the most
_STEP = 0.1  # of the width's logarithm. The least risk lies about a fifth of that below the truth, give or take twice.
_CHANCE = 3  # the root of the pixels over the difference of risk that counts as a factor e


class Trials:
    """For PSFs that are about as wide as `kernel`. A cost is Stein's risk, as a negative logarithm of the odds."""

    def __init__(self, sample: PsfSample, kernel: Kernel) -> None:
        width, (least, each, most) = float(np.mean(geometry.fwhm(kernel)[-2:])), _ITERATIONS
        self._slow = max(width / _QUICK - 1, 0) * 2 * _STEP  # a solve that has not settled asks for less width
        self._view = view = sample.view(kernel, max(_SIDE[kernel.ndim], round(_SIDE_WIDTHS * width)))
        self._iterations, self._noise, good = int(np.clip(each * width, least, most)), stand_in(view), view.weight > 0
        variance = np.maximum(box_mean(view.counts, 3), 0) / np.maximum(box_mean(good, 3), 1e-6) + 1
        self._say = good / variance * _CHANCE / view.noise.share / math.sqrt(max(good.sum(), 1))

    def _predicted(self, view: View, kernel: Kernel) -> Floats:
        kernel = geometry.cropped(kernel, 1e-4)
        state = begin(replace(view, response=Uniform(kernel / kernel.sum())), Recipe(), _WEIGHTS)
        return np.asarray(iterate(state, self._iterations).prediction() * view.weight)

    def _left(self, mean: Floats) -> float:
        return float(np.sum(self._say * (self._view.counts - mean) ** 2, dtype=float))

    def cost(self, kernel: Kernel) -> float:
        """The residuals' power, and twice the noise that the solve has followed."""
        view, mean = self._view, self._predicted(self._view, kernel)
        nudged = self._predicted(replace(view, counts=view.counts + np.float32(NUDGE) * self._noise), kernel)
        return self._left(mean) + 2 * float(np.sum(self._say * self._noise * (nudged - mean), dtype=float)) / NUDGE

    def is_strained(self, kernel_of: Callable[[float], Kernel]) -> bool:
        """Whether a little less width fits far better. It is a quick look, which asks for no nudged solves."""
        given, narrower = (self._left(self._predicted(self._view, kernel_of(own))) for own in (0, -_STEP))
        return given - narrower > _STEEP

    def width(self, kernel_of: Callable[[float], Kernel], first: float) -> Measurement:
        """The logarithm by which `kernel_of` has to widen, from about `first`."""
        places, costs = enclosed(lambda at: self.cost(kernel_of(at)), first + _STEP / 2, -_STEP, _STEP / 2.5)
        costs, grid = costs - costs.min(), np.linspace(places[0], places[-1], 201)
        weights = special.softmax(-(scipy.interpolate.PchipInterpolator(places, np.sqrt(costs + 1))(grid) ** 2))
        mean = float(weights @ grid)
        # It says little unless it has met the steep rise of a PSF that is too wide, and that is near.
        doubt = 3 * _STEP * math.exp(-costs[-1]) + abs(mean - first) * (not costs[0])
        return Measurement(
            mean + _STEP / 5, math.hypot(math.sqrt(weights @ (grid - mean) ** 2), _STEP / 3, doubt + self._slow)
        )
