"""The default method: Poisson iterative shrinkage on the amplitude `u`, whose extended emission is `G u²`.

On the amplitude the Poisson curvature is about the same everywhere, so one step size and one pair of weights
serve bright and dark regions, and every tile, alike. `tests/plain_step.py` has the same step on plain arrays.
"""

import math

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.model.grid import Padding
from pisdask.model.scene import Extended, Scene
from pisdask.operators import starlet
from pisdask.operators.blur.separable import filtered, gaussian_taps
from pisdask.operators.gaussians import bell
from pisdask.operators.priors.sweep import Sweep
from pisdask.operators.simd.pointwise import in_strips, over_sky
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.regions import Shape
from pisdask.solvers.method import Brightness, Method, Recipe, Solution, Weights
from pisdask.solvers.pis.finishing import balanced, smoothed
from pisdask.solvers.pis.gradient import Gradient
from pisdask.solvers.pis.sources.residuals import widths_of
from pisdask.solvers.problem import Problem

# The constants were set by the scores on simulated scenes; `benchmarks/constants.py` tries other values.
USUAL = Weights(sparsity=0.015, smoothness=0.25)  # the middle of what tuning chooses, and so its start
MOMENTUM_CAP = 0.93  # with more, the image rings instead of settling
_PACE = ((1, 3, 4, 6, 20), (16, 24, 26, 48, 64))  # the PSF's width over that of the finest detail, and its iterations
# The iterations that measure the Wiener filter anew. It then stays, or bright thin features would sharpen for ever.
_ADAPTING = (0, 3, 7, 12, 19, 31)
_RESCALING = 8  # iterations between the later looks at a response that has a rough stand-in
_IN_3D = (0.25, 0.5)  # factors of strength and threshold; Haar details of noise are smaller there
_DAMPING = (0.015, 0.06, 0.7)  # times the smoothness and its square, and the most that leaves the step stable
_SMOOTH = 0.1  # the smoothness below which the soft threshold takes over from the Wiener shrinkage, by degrees
_SAMPLED = 3.0  # a PSF with a FWHM below this many pixels along an axis leaves little to smooth there
# For the halo, fitted to bound the seams of `benchmarks/seams.py`.
_POINT_REACH = (17, 16)  # FWHM and pixels, over which a cut moves a point's fit through its neighbours and its level


class Pis(Method):
    reads = frozenset({"sparsity", "smoothness", "points", "point_size", "point_share", "diffuse", "resolution"})
    stops_early = prefers_whole_psf = False
    longest_tuning = _PACE[1][-1]

    def __init__(self, problem: Problem, weights: Weights, recipe: Recipe) -> None:
        super().__init__(problem, weights, recipe)
        widths = problem.widths
        variances = weights.smoothness * np.minimum(widths / min(widths.max(), _SAMPLED), 1) ** 2
        self._taps = [gaussian_taps(variance) for variance in variances]
        soft = max(1 - weights.smoothness / _SMOOTH, 0) ** 3
        strength, threshold = (1, 1) if len(problem.shape) == 2 else _IN_3D
        strength, threshold = strength * weights.sparsity * (1 - soft), threshold * weights.sparsity * soft
        # Each place then behaves as an evenly exposed image of its own photons would.
        step = None if (exposure := problem.local_exposure()) is None else 1 / exposure
        self._work = problem.start()
        # Without damping, fine detail that the data cannot see would hardly settle.
        damping = min(_DAMPING[0] * weights.smoothness + _DAMPING[1] * weights.smoothness**2, _DAMPING[2])
        self._sweep = Sweep(np.sqrt(self._work), problem.free, step, damping, strength, threshold)
        self._gradient = Gradient(problem, self._taps)
        self.amplitude, self._count, self._pace = self._sweep.amplitude, 0, 1.0

    @classmethod
    def usual(cls, brightness: Brightness, recipe: Recipe, sparsity: float | None) -> Weights:
        return USUAL

    @classmethod
    def iterations(cls, kernel: Kernel, weights: Weights) -> int:
        """With momentum they grow as the PSF's width over that of the finest detail, once that is over about 4."""
        width = np.square(kernel).sum() ** (-1 / kernel.ndim) / math.sqrt(4 * math.pi)
        return int(np.interp(width / max(weights.smoothness, 1e-9) ** 0.5, *_PACE))

    @classmethod
    def padding(cls, weights: Weights, recipe: Recipe) -> Padding:
        return Padding(len(gaussian_taps(weights.smoothness)) // 2)

    @classmethod
    def halo(cls, steps: Shape, kernel: Kernel, weights: Weights, recipe: Recipe) -> Shape:
        least = np.polyval(_POINT_REACH, widths_of(kernel, weights.point_size)) * bool(weights.points)
        beam = np.array([len(bell((own / FWHM_PER_SIGMA) ** 2)) // 2 for own in recipe.resolution] or 0)
        smoothing = starlet.reach(len(steps)) * bool(weights.diffuse) + 4 * np.sqrt(weights.softening or 0)
        depths = np.hypot(np.maximum(steps, least), np.hypot(beam, smoothing))
        return tuple(own if deep <= own else 4 * math.ceil(deep / 4) for own, deep in zip(steps, depths, strict=True))

    @classmethod
    def scene(cls, solution: Solution, weights: Weights) -> Scene:
        problem = solution.problem
        image, sources = balanced(problem, solution.image, solution.sources, solution.prediction)
        if weights.diffuse:
            image = smoothed(problem, image, weights.diffuse)
        return Scene(Extended(image, problem.sky(), weights.smoothness), sources, weights.softening)

    def step(self) -> None:
        adapting, late = self._count in _ADAPTING, self._count - _ADAPTING[-1]
        self._gradient.replace(self._work, adapting or (late > 0 and late % _RESCALING == 0))
        if adapting:
            self._sweep.adapt(self._work)
        pace = (1 + math.sqrt(1 + 4 * self._pace**2)) / 2
        self._sweep.advance(self._work, min((self._pace - 1) / pace, MOMENTUM_CAP))
        self._count, self._pace = self._count + 1, pace

    def stop(self) -> None:
        del self._sweep, self._work

    def emission(self) -> Floats:
        """`G u²` on the whole grid."""
        return filtered(self.amplitude**2, self._taps)

    def image(self) -> Floats:
        return in_strips(over_sky, self.emission()[self.problem.window], self.problem.throughput, self.problem.sky())

    scene_image = image

    def prediction(self) -> Floats:
        return self.problem.with_background(self._gradient.blurred(self.amplitude**2))
