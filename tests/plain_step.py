"""One iteration of the default method on whole arrays, in double precision, with SciPy and PyWavelets.

The compiled kernels do the same in two passes through memory. Read `step` first; the rest is in its order.
"""

import math
from dataclasses import dataclass

import numpy as np
import pywt
from scipy import ndimage, signal

from pisdask.operators.priors.haar_2d import SURE
from pisdask.operators.priors.sweep import COARSE_SHARE, FLOOR, LEVEL_DECAY, QUIET


@dataclass
class Data:
    """`counts ~ Poisson(weight * (kernel ⊛ u² + background))`, on a grid with a margin in which the weight is 0."""

    counts: np.ndarray
    weight: np.ndarray
    background: np.ndarray
    kernel: np.ndarray
    whitening: tuple = ()  # a factor for each axis, if the noise is correlated


@dataclass
class Prior:
    """`strength` is that of the Wiener shrinkage. Only `free` pixels change, with steps of `size`."""

    damping: float
    strength: float
    threshold: float
    free: np.ndarray
    size: np.ndarray | float = 1.0


@dataclass
class State:
    """The amplitude `u`, the point `ahead` of it at which the next gradient is taken, and the Wiener filter."""

    amplitude: np.ndarray
    ahead: np.ndarray
    removal: np.ndarray | None = None


def step(state, data, prior, momentum, adapt):
    return advanced(state, gradient(state.ahead**2, data), prior, momentum, adapt)


def gradient(scene, data):
    """Of the log-likelihood."""
    mean = np.maximum(signal.convolve(scene, data.kernel, "same") + data.background, 1e-6)
    slope = data.counts / mean - data.weight
    # Under correlated noise, a residual also counts by how far it differs from those of its good neighbours.
    noise, good = np.sqrt(np.maximum(data.weight * mean, 1)), data.weight > 0
    residual = (data.counts - data.weight * mean) / noise
    for axis, factor in enumerate(data.whitening):
        for side in (-1, 1):
            difference = (residual - np.roll(residual, side, axis)) * np.roll(good, side, axis)
            slope += factor * data.weight / noise * difference
    return signal.correlate(slope, data.kernel, "same")


def advanced(state, gradient, prior, momentum, adapt):
    """The Wiener filter is measured anew only if it is to `adapt`."""
    fitted = state.ahead * np.sqrt(np.maximum(1 + prior.size * gradient, 0))  # Richardson-Lucy, on the square root
    removal = wiener_removal(fitted, prior) if adapt else state.removal
    damped = fitted - prior.damping * roughness(roughness(fitted))
    amplitude = np.where(prior.free, np.maximum(shrunk(damped, removal, prior.threshold), FLOOR), state.amplitude)
    ahead = amplitude + momentum * (amplitude - state.amplitude) + 0.8 * (amplitude - state.ahead)
    ahead = np.maximum(ahead, 0.3 * amplitude)
    return State(amplitude, ahead, removal)


def smoothed(array, taps, axes):
    for axis in range(axes):
        array = ndimage.correlate1d(array, np.divide(taps, sum(taps)), axis)
    return array


def roughness(image):
    return image - smoothed(image, [1, 2, 1], image.ndim)


def slope_bands(axes):
    """PyWavelets' names for the details that are a difference along just one axis. The others are mixed."""
    return ["a" * axis + "d" + "a" * (axes - 1 - axis) for axis in range(axes)]


def wiener_removal(image, prior):
    """The mean of `strength (S + strength)⁻¹` over the boxes that hold a pixel. S is a box's covariance of slopes."""
    axes, (_, details) = image.ndim, pywt.swtn(image, "haar", 1, norm=True, trim_approx=True)
    slopes = np.stack([details.pop(band) for band in slope_bands(axes)], -1)
    covariance = slopes[..., :, None] * slopes[..., None, :]
    for band, mixed in details.items():  # its energy is shared by the axes along which it is a difference
        covariance += mixed[..., None, None] ** 2 * np.diag([letter == "d" for letter in band]) / band.count("d")
    covariance = smoothed(covariance / np.asarray(prior.size)[..., None, None], [0, 1, 1, 1, 1], axes)
    least = prior.strength + QUIET + 1e-4 * np.trace(covariance, axis1=-2, axis2=-1)
    inverse = np.linalg.inv(covariance + least[..., None, None] * np.eye(axes))
    return prior.strength * smoothed(inverse, [1, 1, 1, 1, 0], axes)


def shrunk(image, removal, threshold):
    """On two levels of the undecimated Haar frame. The coarse one holds less noise, and so loses less."""
    means, coarse, fine = pywt.swtn(image, "haar", 2, norm=True, trim_approx=True)
    centred = np.roll(removal, -1, tuple(range(image.ndim)))  # a coarse detail's middle lies one pixel further on
    fine = thresholded(wiener_filtered(fine, removal, 1), threshold)
    coarse = thresholded(wiener_filtered(coarse, centred, COARSE_SHARE), threshold * LEVEL_DECAY)
    return pywt.iswtn([means, coarse, fine], "haar", norm=True)


def wiener_filtered(details, removal, share):
    """With `share` of the strength. The slopes lose `removal` times themselves, and mixed details its mean share."""
    names = slope_bands(axes := removal.shape[-1])
    mean_share = np.trace(removal, axis1=-2, axis2=-1) / axes
    lost = {band: mean_share * values for band, values in details.items()}
    slopes = np.stack([details[band] for band in names], -1)
    lost.update(zip(names, np.einsum("...ij,...j->i...", removal, slopes), strict=True))
    return {band: values - share / (1 - (1 - share) * mean_share) * lost[band] for band, values in details.items()}


def thresholded(details, threshold):
    """All details of a pixel as one group. The threshold falls for a group that is far above the noise."""
    length = np.sqrt(sum(values**2 for values in details.values()) + 1e-30)
    kept = np.maximum(1 - threshold / (1 + length / SURE) / length, 0)
    return {band: kept * values for band, values in details.items()}


def momenta(most):
    """Nesterov's sequence, up to `most`."""
    pace = 1.0
    while True:
        before, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        yield min((before - 1) / pace, most)
