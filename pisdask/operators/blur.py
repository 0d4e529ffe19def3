"""Convolution by FFT on a padded grid."""

import threading
from collections import OrderedDict
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from pisdask import regions
from pisdask.operators import pointwise
from pisdask.operators.compiled import Floats
from pisdask.operators.separable import SeparableBlur, factors
from pisdask.psf.profiles import Kernel
from pisdask.regions import Region, Shape

Spectrum = NDArray[Any]  # complex64
_MOST_TAPS = 65
_CACHE_BYTES = 2**26
_cache: OrderedDict[tuple[bytes, Shape, Shape], Spectrum] = OrderedDict()
_cache_lock = threading.Lock()


def fast_shape(shape: Shape, multiple: int = 1) -> Shape:
    """The next lengths that transform quickly. Multiples of 256 are passed over: their rows share cache sets."""

    def fast(length: int) -> int:
        return multiple * int(fft.next_fast_len(-(-length // multiple), real=True))

    return tuple(fast(n + 1) if n % 256 == 0 else n for n in map(fast, shape))


def transfer_function(kernel: Kernel, shape: Shape) -> Spectrum:
    """The spectrum of `kernel` centred at index `n // 2`; each process keeps the latest ones."""
    key = (blake2b(kernel.tobytes()).digest(), kernel.shape, shape)
    with _cache_lock:
        if key not in _cache:
            wrapped = np.zeros(shape, np.float32)
            places = [(np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, shape, strict=True)]
            np.add.at(wrapped, np.ix_(*places), kernel.astype(np.float32))
            _cache[key] = np.ascontiguousarray(fft.rfftn(wrapped))
        _cache.move_to_end(key)
        while len(_cache) > 1 and sum(spectrum.nbytes for spectrum in _cache.values()) > _CACHE_BYTES:
            _cache.popitem(last=False)
        return _cache[key]


class FftBlur:
    """`H`: convolution of an image on a grid of `shape`, observed inside `window`.

    The grid is periodic, so the window must keep a kernel radius from its edges for `H` to be the linear
    convolution. Rows outside the window are not transformed, which is most of them in 3-D.
    """

    def __init__(self, kernel: Kernel, shape: Shape, window: Region | None = None) -> None:
        self.shape = shape
        self._rows = (window or regions.whole(shape))[:-1]
        self._transfer = transfer_function(kernel, shape)
        self._spectrum = np.empty_like(self._transfer)

    def forward(self, image: Floats, out: Floats) -> Floats:
        """`out = H image` on the window's rows; its other rows stay finite. `out` may be `image`."""
        self._transform(image, ())
        pointwise.filter_spectrum(self._spectrum.ravel(), self._transfer.ravel(), 1)
        return self._transform_back(out, self._rows)

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        """`out = Hᵀ image`, taking `image` as zero outside the window's rows. `out` may be `image`."""
        for axis, rows in enumerate(self._rows):
            self._spectrum[(*self._rows[:axis], slice(0, rows.start))] = 0
            self._spectrum[(*self._rows[:axis], slice(rows.stop, None))] = 0
        self._transform(image, self._rows)
        pointwise.filter_spectrum(self._spectrum.ravel(), self._transfer.ravel(), -1)
        return self._transform_back(out, ())

    # NumPy's real transforms write into a given array, and SciPy's complex ones work in place, so nothing is
    # allocated. NumPy stays in single precision only if it has a scale to apply, hence "ortho".
    def _transform(self, image: Floats, rows: Region) -> None:
        np.fft.rfft(image[rows], norm="ortho", out=self._spectrum[rows])
        for axis in reversed(range(image.ndim - 1)):
            _in_place(self._spectrum[rows[:axis]], axis, inverse=False)

    def _transform_back(self, out: Floats, rows: Region) -> Floats:
        for axis in range(out.ndim - 1):
            _in_place(self._spectrum[rows[:axis]], axis, inverse=True)
        np.fft.irfft(self._spectrum[rows], self.shape[-1], norm="ortho", out=out[rows])
        return out


Blur = FftBlur | SeparableBlur


def make_blur(kernel: Kernel, shape: Shape, window: Region) -> Blur:
    """A PSF that is a product of one profile for each axis, as a Gaussian is, needs no FFT unless it is wide."""
    lines = factors(kernel) if max(kernel.shape) <= _MOST_TAPS else None
    return SeparableBlur(lines, shape, window) if lines else FftBlur(kernel, shape, window)


def _in_place(spectrum: Spectrum, axis: int, inverse: bool) -> None:
    result = (fft.ifft if inverse else fft.fft)(spectrum, axis=axis, overwrite_x=True)
    if not np.may_share_memory(result, spectrum):  # another FFT backend may not overwrite
        spectrum[...] = result
