"""Removing a camera's pedestal and noise from a measured PSF."""

import numpy as np
from scipy import ndimage

from pisdask.arrays import Kernel
from pisdask.significance import MAD

_SMALLEST = 9  # a kernel with no axis this long has no outskirts to measure
_FLAT = 0.93  # wings that fall as 1/r or faster lose more than this between the two outer zones


def robust_deviation(values: Kernel) -> float:
    return MAD * float(np.median(np.abs(values - np.median(values))))


def _outskirts(kernel: Kernel) -> tuple[Kernel, Kernel]:
    """The values furthest from the peak, and those of a zone somewhat nearer."""
    peak = np.unravel_index(kernel.argmax(), kernel.shape)
    offsets = np.ogrid[tuple(slice(0, n) for n in kernel.shape)]
    distance = np.sqrt(sum(((o - at) / n) ** 2 for o, at, n in zip(offsets, peak, kernel.shape, strict=True)))
    near, far = np.quantile(distance, [0.78, 0.9], method="nearest")
    return kernel[distance >= far], kernel[(distance >= near) & (distance <= far)]


def pedestal(kernel: Kernel) -> float:
    """The level that the outskirts settle on, or 0 where they still fall as wings do."""
    if max(kernel.shape) < _SMALLEST:
        return 0.0
    far, near = _outskirts(kernel)
    level, noise = float(np.median(far)), robust_deviation(far)
    uncertainty = 3 * noise / np.sqrt(len(far))
    flat = abs(level - np.median(near)) <= (1 - _FLAT) * abs(level) + uncertainty
    peaked = kernel.max() - level > max(8 * noise, 0.02 * abs(level))
    matters = abs(level) > uncertainty and abs(level) * kernel.size > 1e-3 * abs(kernel.sum())
    # Rings and speckle scatter about as much as their level, but never below zero nor in whole counts.
    from_camera = noise < 0.25 * level or far.min() < 0 or np.array_equal(kernel, np.rint(kernel))
    return level if flat and peaked and matters and from_camera else 0.0


def pedestal_share(kernel: Kernel, level: float) -> str:
    """In words, since a level that looks small may hold much of the light, and may be a true haze."""
    if min(level, kernel.sum()) <= 0:
        return ""
    percent = 100 * level * kernel.size / kernel.sum()
    return f", which held {'over 99' if percent > 99 else f'{percent:.2g}'}% of the light"


def denoised(kernel: Kernel) -> Kernel:
    """Zero what is noise alone. Merely clipping it would leave a haze, which in 3-D outweighs the PSF."""
    noise = max(robust_deviation(_outskirts(kernel)[0]), 0) if max(kernel.shape) >= _SMALLEST else 0.0
    noise = min(noise, -float(kernel.min()))  # what looks like scatter may be wings
    if noise <= 0:
        return np.maximum(kernel, 0)
    impulse = np.zeros([min(n, 13) for n in kernel.shape])
    impulse[tuple(n // 2 for n in impulse.shape)] = 1
    smooth = ndimage.gaussian_filter(kernel, 1.5, mode="constant")
    faint = noise * np.linalg.norm(ndimage.gaussian_filter(impulse, 1.5, mode="constant"))
    pieces, _ = ndimage.label(smooth > 3 * faint)
    support = ndimage.binary_dilation(pieces == pieces.flat[smooth.argmax()])
    # Where single pixels are lost in the noise, their neighbourhood's mean stands in.
    return np.where(support, np.maximum(np.where(smooth > 2 * noise, kernel, smooth), 0), 0)
