"""To which side a PSF leans, which no spectrum shows.

A scene is made of bright things on a darker ground, so its detail has a positive third moment. Any phase that the PSF
adds lowers that, and taking the right one out restores it.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import fft, ndimage, special

from pisdask.arrays import Kernel
from pisdask.psf import geometry
from pisdask.psf.blind.spectrum import Spectrum

_TRIED = np.arange(-4, 5) / 30  # waves r.m.s.; beyond those, less than half of the focus is left
_BLOCKS = 5  # along y and along x, whose scatter gives the error
_SAMPLED = 1.3  # the FWHM along z of a focus that reaches the next planes
_DRAWS = 200
_CLEAR = 8  # times the noise, above which all frequencies count alike
_LEAST = (8, 2 * _BLOCKS)  # planes, and pixels across


def _transfer(kernel: Kernel, shape: tuple[int, ...]) -> Kernel:
    kernel = geometry.within(kernel, [(n - 1) // 2 for n in shape])
    padded = np.pad(kernel.astype(np.float32), [(0, n - m) for n, m in zip(shape, kernel.shape, strict=True)])
    return np.asarray(fft.rfftn(np.roll(padded, [-(m // 2) for m in kernel.shape], range(len(shape)))))


def _in_blocks(values: Kernel) -> Kernel:
    for axis in (-1, -2):
        values = np.add.reduceat(values, np.arange(_BLOCKS) * values.shape[axis] // _BLOCKS, axis)
    return np.asarray(values.sum(0).ravel())


def aberration_from(spectrum: Spectrum, kernel_of: Callable[[float], Kernel], wavelength: float) -> tuple[float, float]:
    """The path difference that `kernel_of` needs, and its error. It fades out as it sinks into that."""
    shape, moments = spectrum.shape, []
    if spectrum.widths[0] < _SAMPLED or shape[0] < _LEAST[0] or min(shape[1:]) < _LEAST[1]:
        return 0.0, wavelength * _TRIED[-1]
    spectra = [fft.rfftn(own) for own in spectrum.details]
    power = ndimage.uniform_filter(np.mean(np.abs(spectra) ** 2, 0), (1, 5, 5), mode="wrap")
    # The finest detail that stands above the noise says most of the phase.
    noise = max(float(np.median(power)), 1e-30)
    gain = (np.maximum(1 - noise / np.maximum(power, noise), 0) / np.sqrt(power + _CLEAR * noise)).astype(np.float32)
    for waves in _TRIED:
        transfer = _transfer(kernel_of(waves * wavelength), shape)
        undone = gain * transfer.conj() / np.maximum(np.abs(transfer), 1e-30)
        moments.append(np.concatenate([_in_blocks((f := fft.irfftn(own * undone, shape)) * f * f) for own in spectra]))
    draws = np.random.default_rng(0).exponential(size=(len(moments[0]), _DRAWS))
    fine = np.linspace(_TRIED[0], _TRIED[-1], 161)
    best = fine[scipy.interpolate.CubicSpline(_TRIED, np.array(moments) @ draws)(fine).argmax(0)]
    value, error = float(best.mean()), math.hypot(best.std(), 1 / 100)
    return wavelength * value * float(special.expit((value / error) ** 2 / 2 - 4)), wavelength * error
