"""The filter `K ≈ B / H`, which turns an image under the PSF `H` into one under a Gaussian beam `B`.

It gives up on detail that it would have to raise too far. That part of the beam, `B - K H`, only a fit can fill.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from pisdask.arrays import Kernel
from pisdask.model.pixel_noise import Correlation, Noise, Values, frequencies
from pisdask.operators.blur.fourier import fast_shape, transfer_function
from pisdask.operators.gaussians import bell
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.regions import Shape
from pisdask.tolerances import SLIGHT_LIGHT

_GAINS = (10, 3)  # the most that a frequency may be raised, from best to least; it raises the PSF's own error too
_REACH = (4, 12)  # FWHM of the PSF: the least, for its ringing, and the most, for its wings
_SAMPLED = 2  # pixels, the FWHM from which a beam's peak does not depend on where it lies
_TRIED = 31  # gains, and twice as many beams
FILLED = 20  # a beam is supported if the fit fills one part in so many of its peak, at most


def beam_taps(resolution: Sequence[float]) -> list[Kernel]:
    return [bell((width / FWHM_PER_SIGMA) ** 2) for width in resolution]


def _widths(kernel: Kernel) -> Kernel:
    """Its FWHM. A narrow spike that holds little of the light counts as a Gaussian of half its equivalent width."""
    widths = np.array(geometry.fwhm(kernel))
    equivalent = FWHM_PER_SIGMA * np.sum((kernel / kernel.sum()) ** 2) ** (-1 / kernel.ndim) / math.sqrt(4 * math.pi)
    return np.asarray(widths * max(equivalent / 2 / widths.prod() ** (1 / kernel.ndim), 1))


def reach(kernel: Kernel, resolution: Sequence[float]) -> Shape:
    """The filter's radius along each axis."""
    widths = _widths(kernel)
    own = np.clip(geometry.radii_holding(kernel, SLIGHT_LIGHT / 4), *np.outer(_REACH, widths))
    return tuple(np.ceil(np.hypot(own, 3 * np.array(resolution))).astype(int).tolist())


class _Spectra:
    """Of a kernel, on a grid on which a filter of these `radii` does not meet its own copies."""

    def __init__(self, kernel: Kernel, radii: Shape) -> None:
        self.shape = fast_shape(tuple(3 * n for n in radii))
        self._blur = transfer_function(kernel / kernel.sum(), self.shape)

    def _beam(self, resolution: Sequence[float]) -> Values:
        lines = zip(frequencies(self.shape), beam_taps(resolution), strict=True)
        return np.asarray(
            math.prod(np.cos(k[..., None] * (np.arange(len(taps)) - len(taps) // 2)) @ taps for k, taps in lines)
        )

    def filter(self, resolution: Sequence[float], gain: float) -> Values:
        beam, power = self._beam(resolution), np.abs(self._blur) ** 2
        # Where the beam passes next to nothing, a weak PSF is given up sooner, or its zeros would ring.
        weakest = (np.abs(beam) + 1 / gain) / (gain + 1)
        return np.asarray(beam * self._blur.conj() * power / (power**2 + weakest**4))

    def is_quiet(self, values: Values) -> bool:
        """Whether this filter leaves a pixel no more noise than it had."""
        return self.mean(np.abs(values) ** 2) <= 1

    def best(self, resolution: Sequence[float]) -> Values:
        for gain in np.geomspace(*_GAINS, _TRIED):
            if self.is_quiet(values := self.filter(resolution, gain)):
                break
        return values

    def mean(self, values: Values) -> float:
        """Over all frequencies, of which the last axis holds half."""
        return float(2 * values.sum() - values[..., 0].sum()) / math.prod(self.shape)

    def filled(self, values: Values, resolution: Sequence[float]) -> float:
        return 1 - self.mean((values * self._blur).real) / self.mean(self._beam(resolution))


def matching(kernel: Kernel, resolution: Sequence[float], radii: Shape, noise: Noise) -> tuple[Kernel, Kernel]:
    """`K`, with a sum of 1, and the kernel that takes each pixel's variance to that of the filtered image."""
    values = np.asarray(kernel, float)
    return _matching(values.tobytes(), values.shape, tuple(resolution), radii, getattr(noise, "spectra", None))


@lru_cache(32)
def _matching(
    values: bytes, shape: Shape, resolution: tuple[float, ...], radii: Shape, lines: tuple[tuple[float, ...]] | None
) -> tuple[Kernel, Kernel]:
    spectra = _Spectra(np.frombuffer(values).reshape(shape), radii)
    offsets = np.ix_(*(np.arange(-n, n + 1) for n in radii))
    ends = (np.clip(3 * np.abs(at) / (n + 1) - 2, 0, 1) for at, n in zip(offsets, radii, strict=True))
    taper = math.prod(np.cos(end * math.pi / 2) ** 2 for end in ends)
    kernel = fft.irfftn(spectra.best(resolution), spectra.shape)[offsets] * taper
    kernel /= kernel.sum()
    if lines is None:
        return kernel, kernel**2
    shared = transfer_function(kernel, spectra.shape) * np.sqrt(Correlation(lines, 1, ()).power(spectra.shape))
    return kernel, fft.irfftn(shared, spectra.shape)[offsets].astype(float) ** 2


def filled_share(kernel: Kernel, resolution: Sequence[float]) -> float:
    """Of the beam's peak, which comes from the fit and not from the data."""
    spectra = _Spectra(kernel, reach(kernel, resolution))
    return spectra.filled(spectra.best(resolution), resolution)


def supported(kernels: Iterable[Kernel]) -> tuple[float, ...]:
    """The narrowest beam that the data under each of these PSFs fill, with no more noise in a pixel than they have."""
    return tuple(np.max([_supported(kernel) for kernel in kernels], 0).tolist())


def _supported(kernel: Kernel) -> Kernel:
    widths = _widths(kernel)
    widths[-2:] = math.sqrt(widths[-2:].prod())  # apertures want a round beam
    spectra = _Spectra(kernel, reach(kernel, widths.tolist()))
    for factor in np.geomspace(1 / 2, 4, 2 * _TRIED):
        tried = np.maximum(widths * factor, np.clip(widths, 1, _SAMPLED)).round(1)
        values = spectra.filter(tried, max(_GAINS))
        if spectra.is_quiet(values) and spectra.filled(values, tried) * FILLED <= 1:
            break
    return np.asarray(tried)
