"""The blur `H` on a padded grid: by FFT, or directly where that is quicker."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Floats, Kernel
from pisdask.operators.blur import low_rank
from pisdask.operators.blur.direct import Convolver
from pisdask.operators.blur.fft.blocks import FftConvolver
from pisdask.psf import geometry
from pisdask.regions import Region, Shape

Convolution = Callable[[Floats, Floats], None]


def convolutions(kernel: Kernel, taps: Sequence[Kernel] = ()) -> Callable[[Region, Region, int], Convolution]:
    """Makes the convolution from a source to a target, or its adjoint for a sign of -1.

    `taps` are even profiles, one for each axis, that widen the kernel.
    """
    if not (terms := low_rank.find_terms(kernel)):
        return partial(FftConvolver, widened(kernel, taps))
    wide = low_rank.widened(terms, taps) if taps else terms
    return lambda source, target, _: Convolver(wide, source, target)


class UniformBlur:
    """Of a PSF that is the same everywhere. It is quickest where `out` is not `image`."""

    def __init__(self, kernel: Kernel, shape: Shape, window: Region, taps: Sequence[Kernel] = ()) -> None:
        spread = [len(line) // 2 for line in taps] or [0] * kernel.ndim
        self._lit = regions.grown(window, [n // 2 + more for n, more in zip(kernel.shape, spread, strict=True)], shape)
        make = convolutions(kernel, taps)
        self._there = cache(partial(make, regions.whole(shape), window, 1))
        self._back = cache(partial(make, window, self._lit, -1))

    def forward(self, image: Floats, out: Floats) -> Floats:
        self._there()(image.copy() if out is image else image, out)
        return out

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        self._back()(image.copy() if out is image else image, out)
        regions.clear_around(out, self._lit)
        return out


def widened(kernel: Kernel, taps: Sequence[Kernel]) -> Kernel:
    for axis, line in enumerate(taps):
        ends = [(len(line) // 2 * (other == axis),) * 2 for other in range(kernel.ndim)]
        kernel = ndimage.correlate1d(np.pad(kernel, ends), line, axis, mode="constant")
    return geometry.cropped(kernel) if taps else kernel
