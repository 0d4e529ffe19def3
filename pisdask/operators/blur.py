"""The blur `H` on a padded grid: by FFT, or directly where that is quicker."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask import regions
from pisdask.operators import low_rank
from pisdask.operators.compiled import Floats
from pisdask.operators.direct import NOWHERE, Convolver, Terms
from pisdask.operators.fourier import FftBlur
from pisdask.psf.profiles import Kernel
from pisdask.regions import Region, Shape


class DirectBlur:
    """As `FftBlur`, but with zeros around the grid. It is quickest where `out` is not `image`."""

    def __init__(self, terms: Terms, shape: Shape, window: Region) -> None:
        self._convolve, self._window = Convolver(terms), window
        radii = terms.radii[-len(shape) :]
        self._lit = regions.grown(window, radii, shape)

        def tables(source: Region, target: Region) -> list[NDArray[np.int64]]:
            axes = zip(source, target, radii, strict=True)
            places = [(np.arange(to.start - r, to.stop + r) - of.start, of.stop - of.start) for of, to, r in axes]
            return [np.where((index >= 0) & (index < length), index, NOWHERE) for index, length in places]

        self._there, self._back = tables(regions.whole(shape), window), tables(window, self._lit)

    def forward(self, image: Floats, out: Floats) -> Floats:
        self._convolve(image.copy() if out is image else image, self._there, self._window[-1].start, out[self._window])
        return out

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        data, left = image[self._window], self._lit[-1].start - self._window[-1].start
        self._convolve(data.copy() if out is image else data, self._back, left, out[self._lit])
        regions.clear_around(out, self._lit)
        return out


Blur = FftBlur | DirectBlur


def make_blur(
    kernel: Kernel, shape: Shape, window: Region, taps: Sequence[Kernel] = (), misplaced: float = low_rank.EXACT
) -> Blur:
    """`taps` are even profiles, one for each axis, that widen the kernel."""
    if direct := direct_blur(kernel, shape, window, taps, misplaced):
        return direct
    for axis, line in enumerate(taps):
        ends = [(len(line) // 2 * (other == axis),) * 2 for other in range(kernel.ndim)]
        kernel = ndimage.correlate1d(np.pad(kernel, ends), line, axis, mode="constant")
    return FftBlur(kernel, shape, window)


def direct_blur(
    kernel: Kernel, shape: Shape, window: Region, taps: Sequence[Kernel], misplaced: float
) -> DirectBlur | None:
    """If one that puts at most the share `misplaced` of the light elsewhere is quicker than FFTs."""
    if not (terms := low_rank.find_terms(kernel, misplaced)):
        return None
    return DirectBlur(low_rank.widened(terms, taps, misplaced) if taps else terms, shape, window)
