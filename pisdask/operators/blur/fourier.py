"""Convolution by FFT on a padded grid."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from pisdask import regions
from pisdask.operators.blur import first_axis
from pisdask.operators.simd import pointwise
from pisdask.operators.simd.compiled import Floats
from pisdask.operators.simd.lanes import LINE, aligned
from pisdask.psf.profiles import Kernel
from pisdask.regions import Region, Shape

Spectrum = NDArray[Any]  # complex64
FFT_COST = {2: 300, 3: 550}  # of a convolution, in the products for each pixel that a direct one could make
_MOST_TAPS = {2: 72, 3: 160}  # along the first axis; with more, its FFT is quicker
_BATCH_PIXELS = 2**17  # transformed along every axis while they are in the cache
_CACHE_BYTES = 2**26
_cache: OrderedDict[tuple[Any, ...], NDArray[Any]] = OrderedDict()
_cache_lock = threading.Lock()


def fast_shape(shape: Shape, multiple: int = 1) -> Shape:
    """The next lengths that transform quickly. Multiples of 256 are passed over: their rows share cache sets."""

    def fast(length: int) -> int:
        return multiple * int(fft.next_fast_len(-(-length // multiple), real=True))

    return tuple(fast(n + 1) if n % 256 == 0 else n for n in map(fast, shape))


def is_shallow(kernel: Kernel) -> bool:
    """Whether `FftBlur` takes no FFT along the first axis, which may then have any length."""
    return len(kernel) <= _MOST_TAPS[kernel.ndim]


def _kept(make: Callable[[Kernel, Shape], NDArray[Any]], kernel: Kernel, shape: Shape) -> NDArray[Any]:
    """Each process keeps the latest results."""
    key = (make, blake2b(kernel.tobytes()).digest(), kernel.shape, shape)
    with _cache_lock:
        if key not in _cache:
            _cache[key] = make(kernel, shape)
        _cache.move_to_end(key)
        while len(_cache) > 1 and sum(spectrum.nbytes for spectrum in _cache.values()) > _CACHE_BYTES:
            _cache.popitem(last=False)
        return _cache[key]


def _spectrum(kernel: Kernel, shape: Shape) -> Spectrum:
    wrapped = np.zeros(shape, np.float32)
    places = [(np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, shape, strict=True)]
    np.add.at(wrapped, np.ix_(*places), kernel.astype(np.float32))
    return np.ascontiguousarray(fft.rfftn(wrapped))


def _slab_spectra(kernel: Kernel, shape: Shape) -> Floats:
    return first_axis.arranged([_spectrum(slab, shape) for slab in kernel])


def transfer_function(kernel: Kernel, shape: Shape) -> Spectrum:
    """The spectrum of `kernel` centred at index `n // 2`."""
    return _kept(_spectrum, kernel, shape)


def slab_spectra(kernel: Kernel, shape: Shape) -> Floats:
    """The taps for `first_axis.convolve`, where a slab has `shape`."""
    return _kept(_slab_spectra, kernel, shape)


class Slabs:
    """The spectrum of each slab of a grid, that is, along all axes but the first. `rows` selects within a 3-D slab.

    NumPy's real transforms write into a given array, and SciPy's complex ones work in place, so nothing is
    allocated. NumPy stays in single precision only if it has a scale to apply, hence "ortho".
    """

    def __init__(self, shape: Shape, padded: bool) -> None:
        self.batch = max(1, _BATCH_PIXELS // math.prod(shape[1:]))
        slab = (*shape[1:-1], shape[-1] // 2 + 1)
        # An odd number of cache lines between slabs spreads a column over the cache's sets.
        pitch = (math.ceil(2 * math.prod(slab) / LINE) | 1) * LINE if padded else 2 * math.prod(slab)
        self.floats = aligned((shape[0], pitch))
        self.spectrum: Spectrum = self.floats.view(np.complex64)[:, : math.prod(slab)].reshape(-1, *slab)

    def batches(self, slabs: slice) -> Iterator[slice]:
        return (slice(at, min(at + self.batch, slabs.stop)) for at in range(slabs.start, slabs.stop, self.batch))

    def analyse(self, image: Floats, batch: slice, rows: Region) -> None:
        """`image` holds just the slabs `batch`."""
        np.fft.rfft(image[:, *rows], norm="ortho", out=self.spectrum[batch, *rows])
        if rows:
            regions.clear_around(self.spectrum[batch].swapaxes(0, 1), rows)
            _in_place(fft.fft, self.spectrum[batch], 1)

    def synthesise(self, batch: slice, rows: Region, out: Floats) -> None:
        """`out` holds just the slabs `batch`, whose spectrum is spoilt."""
        if rows:
            _in_place(fft.ifft, self.spectrum[batch], 1)
        np.fft.irfft(self.spectrum[batch, *rows], out.shape[-1], norm="ortho", out=out[:, *rows])


class FftBlur:
    """`H`: convolution of an image on a grid of `shape`, observed inside `window`.

    Light may wrap around the grid, so the window must keep a kernel radius from its edges for `H` to be the linear
    convolution. Rows outside the window are not transformed, which is most of them in 3-D. A shallow kernel is
    applied directly along the first axis, between the FFTs along the others.
    """

    def __init__(self, kernel: Kernel, shape: Shape, window: Region | None = None) -> None:
        self._rows, self._all = (window or regions.whole(shape))[:-1], regions.whole(shape)[:-1]
        self.cost = FFT_COST[len(shape)]
        self._direct = is_shallow(kernel) or fft.next_fast_len(shape[0], real=True) != shape[0]
        if self._direct:
            self._transfer = slab_spectra(kernel, shape[1:])
            self._all = regions.grown(self._rows, (len(kernel) // 2, *shape[1:-1]), shape[:-1])
        else:
            self._transfer = transfer_function(kernel, shape)
        self._slabs = Slabs(shape, padded=self._direct)

    def forward(self, image: Floats, out: Floats) -> Floats:
        """`out = H image` in the window; the rest of `out` stays finite. `out` may be `image`."""
        return self._convolve(image, self._all, 1, self._rows, out)

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        """`out = Hᵀ image`, for an `image` that is zero beside the window. Its other rows are not read."""
        self._convolve(image, self._rows, -1, self._all, out)
        regions.clear_around(out, self._all)
        return out

    def _convolve(self, image: Floats, source: Region, sign: int, target: Region, out: Floats) -> Floats:
        slabs, spectrum = self._slabs, self._slabs.spectrum
        for batch in slabs.batches(source[0]):
            slabs.analyse(image[batch], batch, source[1:])
        if self._direct:
            first_axis.convolve(slabs.floats, source[0], self._transfer, sign, target[0], slabs.floats)
        else:
            regions.clear_around(spectrum, source[:1])
            _in_place(fft.fft, spectrum, 0)
            pointwise.filter_spectrum(spectrum.ravel(), self._transfer.ravel(), sign)
            _in_place(fft.ifft, spectrum, 0)
        for batch in slabs.batches(target[0]):
            slabs.synthesise(batch, target[1:], out[batch])
        return out


def _in_place(transform: Callable[..., Spectrum], spectrum: Spectrum, axis: int) -> None:
    result = transform(spectrum, axis=axis, overwrite_x=True)
    if not np.may_share_memory(result, spectrum):  # another FFT backend may not overwrite
        spectrum[...] = result
