"""The blur `H` on a padded grid: by FFT, or directly where that is quicker."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Protocol

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.operators.blur import low_rank
from pisdask.operators.blur.direct import Convolver, Terms
from pisdask.operators.blur.fourier import FftBlur
from pisdask.operators.simd.compiled import Floats
from pisdask.psf.profiles import Kernel
from pisdask.regions import Region, Shape


class DirectBlur:
    """As `FftBlur`, but with zeros around the grid. It is quickest where `out` is not `image`."""

    def __init__(self, terms: Terms, shape: Shape, window: Region) -> None:
        self.cost = terms.cost
        self._lit = regions.grown(window, terms.radii[-len(shape) :], shape)
        self._there = cache(partial(Convolver, terms, regions.whole(shape), window))
        self._back = cache(partial(Convolver, terms, window, self._lit))

    def forward(self, image: Floats, out: Floats) -> Floats:
        self._there()(image.copy() if out is image else image, out)
        return out

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        self._back()(image.copy() if out is image else image, out)
        regions.clear_around(out, self._lit)
        return out


class Blur(Protocol):
    """What `FftBlur` describes. `cost` is in products for each pixel."""

    cost: int

    def forward(self, image: Floats, out: Floats) -> Floats: ...

    def adjoint(self, image: Floats, out: Floats) -> Floats: ...


def make_blur(kernel: Kernel, shape: Shape, window: Region, taps: Sequence[Kernel] = ()) -> Blur:
    """`taps` are even profiles, one for each axis, that widen the kernel."""
    if direct := direct_blur(kernel, shape, window, taps, low_rank.EXACT):
        return direct
    return FftBlur(widened(kernel, taps), shape, window)


def widened(kernel: Kernel, taps: Sequence[Kernel]) -> Kernel:
    for axis, line in enumerate(taps):
        ends = [(len(line) // 2 * (other == axis),) * 2 for other in range(kernel.ndim)]
        kernel = ndimage.correlate1d(np.pad(kernel, ends), line, axis, mode="constant")
    return kernel


def direct_blur(
    kernel: Kernel, shape: Shape, window: Region, taps: Sequence[Kernel], misplaced: float
) -> DirectBlur | None:
    """If one that puts at most the share `misplaced` of the light elsewhere is quicker than FFTs."""
    if not (terms := low_rank.find_terms(kernel, misplaced)):
        return None
    return DirectBlur(low_rank.widened(terms, taps, misplaced / 2) if taps else terms, shape, window)
