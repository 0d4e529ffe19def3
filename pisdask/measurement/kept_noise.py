"""The result `B f + K (data - H f)`. As far as `K H = B`, the fit drops out of it, and so does its bias."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats, Kernel
from pisdask.measurement.matching import beam_taps, matching, reach
from pisdask.model.scene import NARROWEST
from pisdask.operators.blur.fft.blocks import FftConvolver
from pisdask.operators.blur.separable import box_mean, filtered
from pisdask.operators.gaussians import Gaussians, clipped
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.regions import Region
from pisdask.solvers.method import Solution
from pisdask.tolerances import SLIGHT_LIGHT

_SHALLOWER = 4  # times its neighbours' variance, beyond which a pixel's residual is added only in part
_NEIGHBOURS = 7  # pixels a side
_FILTER, _VARIANCE = range(2)


class KeptNoise:
    """Of a solution, under a Gaussian beam with this FWHM along each axis."""

    def __init__(self, solution: Solution, beam: Sequence[float]) -> None:
        self._solution, self._view, self._beam = solution, solution.problem.view, beam
        self._radii = reach(self._view.response.kernel, beam)

    @cached_property
    def _shares(self) -> Floats:
        """Of each pixel's residual, which is added back. A very noisy one would else swamp its neighbours."""
        weight = self._view.weight
        if np.array_equal(good := (weight > 0).astype(np.float32), weight):
            return good
        usual = box_mean(weight, _NEIGHBOURS) / np.maximum(box_mean(good, _NEIGHBOURS), 1e-6)
        return np.asarray(np.minimum(_SHALLOWER * weight / np.maximum(usual, 1e-30), 1))

    def _per_weight(self) -> Floats:
        return np.asarray(self._shares / np.maximum(self._view.weight, np.float32(1e-30)))

    def _blurred(self) -> Floats:
        """`H f`. The solver may have lowered its background, which is no part of the scene."""
        problem = self._solution.problem
        return np.asarray(self._solution.prediction - problem.level[problem.window])

    def _fit(self) -> Floats:
        """`B f`."""
        solution, beam = self._solution, self._beam
        image = filtered(solution.image - solution.problem.sky(), beam_taps(beam))
        if solution.sources:
            own = solution.sources.measured
            covariances = clipped(own.covariances + np.diag(np.divide(beam, FWHM_PER_SIGMA) ** 2), min(NARROWEST))
            Gaussians(own.places, own.fluxes * own.shares, covariances).added_to(image, well_sampled=False)
        return image

    def image(self) -> Floats:
        view = self._view
        left = (view.counts - view.weight * (view.background.total + self._blurred())) * self._per_weight()
        image = self._blended(_FILTER, partial(self._convolved, left))
        image += self._fit()
        image += view.background.sky
        return image

    def error(self) -> Floats:
        """Where some of the filter's pixels have no data it grows, and where nearly all have none it is NaN."""
        variances = np.maximum(self._solution.prediction, 0) * self._shares * self._per_weight()

        def deviation(kernel: Kernel, box: Region) -> Floats:
            whole = self._convolved(self._shares, kernel / kernel.sum(), box)
            whole[whole < SLIGHT_LIGHT] = np.nan
            return np.asarray(np.sqrt(np.maximum(self._convolved(variances, kernel, box), 0)) / whole)

        return self._blended(_VARIANCE, deviation)

    def _convolved(self, values: Floats, kernel: Kernel, box: Region) -> Floats:
        values = np.ascontiguousarray(values, np.float32)
        FftConvolver(kernel, regions.whole(values.shape), box)(values, made := np.empty_like(values))
        return made[box]

    def _blended(self, which: int, made: Callable[[Kernel, Region], Floats]) -> Floats:
        """What is `made` of one of the two kernels for the PSF at each place, at the scene's own brightness."""
        total = np.zeros(self._view.grid.shape, np.float32)
        for kernels, box, say in self._filters:
            total[box] += made(kernels[which], box) * (say / np.float32(self._view.response.throughput))
        return total

    @cached_property
    def _filters(self) -> list[tuple[tuple[Kernel, Kernel], Region, Floats]]:
        return [(matching(psf, self._beam, self._radii, self._view.noise), box, say) for psf, box, say in self._nodes()]

    def _nodes(self) -> Iterator[tuple[Kernel, Region, Floats]]:
        """Each kernel of the PSF, the box in which it has a say, and that say."""
        response, grid = self._view.response, self._view.grid
        if response.field is None:
            yield response.kernel, regions.whole(grid.shape), np.ones((), np.float32)
            return
        field = response.field.around(grid.region)
        lines = [field.shares(axis, np.r_[part]).T.astype(np.float32) for axis, part in enumerate(grid.region)]
        for node in np.ndindex(field.counts):
            own = [line[at] for line, at in zip(lines, node, strict=True)]
            if all(line.any() for line in own):
                box = tuple(slice(int((at := np.flatnonzero(line))[0]), int(at[-1]) + 1) for line in own)
                says = np.ix_(*(line[part] for line, part in zip(own, box, strict=True)))
                yield field.kernels[node], box, np.asarray(math.prod(says))
