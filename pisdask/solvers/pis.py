"""The default method: Poisson iterative shrinkage on the amplitude `u`, where `f = G u²` and G is a small blur.

On the amplitude the Poisson curvature is about the same everywhere, so one step size and one pair of weights
serve bright and dark regions, and every tile, alike.
"""

import math

import numpy as np
from scipy import ndimage

from pisdask.operators import pointwise, stencils
from pisdask.operators.blur import make_blur
from pisdask.operators.compiled import Floats
from pisdask.operators.haar import HaarShrinkage
from pisdask.operators.separable import filtered, gaussian_taps
from pisdask.solvers.method import Brightness, Method, Recipe, Weights
from pisdask.solvers.problem import Padding, Problem

USUAL = Weights(sparsity=0.015, smoothness=0.25)
MOMENTUM_CAP = 0.93
_FLOOR = 3e-3  # of the amplitude; a multiplicative step could never leave zero
_ADAPT_EVERY = 8
_LIFT = 0.2
_FAINT_SKY = 0.3  # photons a pixel
_CRISP = 0.02  # the smoothness at which the soft threshold and the Wiener shrinkage share the sparsity equally
_SAMPLED = 3.0  # a PSF with a FWHM below this many pixels along an axis leaves little to smooth there


class Pis(Method):
    reads = frozenset({"sparsity", "smoothness"})
    settles = True

    def __init__(self, problem: Problem, weights: Weights, recipe: Recipe) -> None:
        super().__init__(problem, weights, recipe)
        widths = problem.widths
        variances = weights.smoothness * np.minimum(widths / min(widths.max(), _SAMPLED), 1) ** 2
        self._taps = [gaussian_taps(variance) for variance in variances]
        kernel = np.pad(problem.kernel, [(len(taps) // 2,) * 2 for taps in self._taps])
        for axis, taps in enumerate(self._taps):
            kernel = ndimage.correlate1d(kernel, taps, axis, mode="constant")
        self._blur = make_blur(kernel, problem.shape, problem.window)
        self._damping = _damping(weights.smoothness)
        soft = 1 / (1 + (weights.smoothness / _CRISP) ** 2)
        # Haar details of noise are smaller in 3-D, so that the same sparsity suits both.
        strength, threshold = (1, 1) if len(problem.shape) == 2 else (0.25, 0.5)
        self._shrinkage = HaarShrinkage(
            problem.shape, strength * weights.sparsity * (1 - soft), threshold * weights.sparsity * soft
        )
        # On a sky of far less than a photon a pixel, noise forms blobs too wide for the frame to smooth away.
        # Raising the sky there by about its noise keeps them from growing.
        sky = problem.background
        self._background: Floats = sky + np.float32(_LIFT * bool(weights.sparsity)) * np.sqrt(sky) / (
            1 + sky / _FAINT_SKY
        )
        self._step = 1 / np.maximum(problem.sensitivity, np.float32(1))
        self._amplitude: Floats = np.sqrt(problem.start())
        self._ahead = self._amplitude.copy()
        self._work = self._amplitude**2
        self._spare, self._scratch = np.empty((2, *problem.shape), np.float32)
        self._count, self._pace = 0, 1.0

    @classmethod
    def usual(cls, brightness: Brightness, recipe: Recipe, sparsity: float | None) -> Weights:
        return USUAL

    @classmethod
    def padding(cls, weights: Weights, recipe: Recipe) -> Padding:
        return Padding(len(gaussian_taps(weights.smoothness)) // 2)

    def step(self) -> None:
        self.problem.gradient(self._blur, self._work, self._background, self._work)
        pointwise.ascend_amplitude(self._work.ravel(), self._ahead.ravel(), self._step.ravel())
        if self._count % _ADAPT_EVERY == 0:
            self._shrinkage.adapt(self._work)
        stencils.damp_roughness(self._work, self._damping, self._scratch, self._spare)
        self._shrinkage.apply(self._spare, self._scratch)
        pace = (1 + math.sqrt(1 + 4 * self._pace**2)) / 2
        momentum = min((self._pace - 1) / pace, MOMENTUM_CAP)
        state = (self._amplitude.ravel(), self._ahead.ravel(), self._work.ravel())
        pointwise.accept(self._scratch.ravel(), self.problem.free.ravel(), _FLOOR, momentum, *state)
        self._count, self._pace = self._count + 1, pace

    def image(self) -> Floats:
        return self.problem.with_background(filtered(self._amplitude**2, self._taps))

    def prediction(self) -> Floats:
        blurred = self._amplitude**2
        return self.problem.with_background(self._blur.forward(blurred, blurred))


def _damping(smoothness: float) -> float:
    """The weight on roughness. Without it, fine detail that the data cannot see would never settle."""
    return min(0.01 * smoothness + 0.25 * smoothness**2, 0.7)
