"""The fraction of a pixel by which two images differ in place."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.joint.exposure import filled, smoothed
from pisdask.model.scene import PSF_DOUBT
from pisdask.operators import resampling
from pisdask.significance import SIGNIFICANT

SURE = 1 / 50  # of a pixel, or of a throughput: no two images agree better, whatever their noise
_FARTHEST = 2  # pixels
MARGIN = resampling.REACH + _FARTHEST
_STEPS = 5


@dataclass(frozen=True, eq=False)
class Match:
    """The second image shows things `shift` further on, and the first shows them `ratio` times as bright.

    `information` is the shift's inverse covariance. `misfit` is the variance of what then differs, over the noise's.
    """

    shift: Kernel
    information: Kernel
    ratio: float
    misfit: float


@dataclass(frozen=True, eq=False)
class Facing:
    """Two images that agree to a pixel. `around` is the second with a `MARGIN`, and both are `good` in some pixels.

    Each has its variance in `noises`, and what a photon adds to it in `photons`. Smoothing leaves `share` of that.
    Their detail has about the `variances`.
    """

    first: Floats
    around: Floats
    good: Flags
    noises: tuple[Floats, Floats]
    photons: tuple[float, float]
    share: float
    variances: Kernel

    def second(self, shift: Kernel) -> Floats:
        values = self.around
        for axis, (at, n) in enumerate(zip(shift.tolist(), self.first.shape, strict=True)):
            whole = math.floor(at)
            if at != whole:
                values = ndimage.correlate1d(values, resampling.taps_at(at - whole), axis, origin=-1)
            values = values[(slice(None),) * axis + (slice(MARGIN + whole, MARGIN + whole + n),)]
        return values


def fit_shift(pair: Facing, ratio: float, free: Flags, levelled: bool) -> Match | None:
    """The first image as the second one, shifted along the `free` axes, times a plane plus a plane.

    Those planes are nearly 1 and 0 if the images are `levelled`. Residuals are weighted by the slopes of the images'
    mean, whose noise is independent of theirs. Curvatures come from both images, so that noise adds nothing to them.
    """
    first, good, axes = pair.first, pair.good, np.flatnonzero(free & (np.array(pair.first.shape) > 2)).tolist()
    if not good.any():
        return None
    lines = np.ix_(*(np.linspace(-1, 1, n, dtype=np.float32) for n in first.shape))
    planes = np.array(np.broadcast_arrays(np.float32(1), *lines))
    shift, second = np.zeros(first.ndim), np.float32(ratio) * pair.second(np.zeros(first.ndim))
    middle, level = (np.float32(np.median(own[good][::7])) for own in (second, first))
    lights = [smoothed(own, 2 * pair.variances) for own in (first, second)]
    common = np.minimum(*(smoothed(own, pair.variances) for own in (first - level, second - middle)))
    own, other = (
        np.maximum(scale**2 * noise + np.float32(scale * photon) * light, scale**2 * noise / 10)
        for scale, noise, photon, light in zip((1, ratio), pair.noises, pair.photons, lights, strict=True)
    )
    noise = np.where(good, own + other, np.float32(1))
    doubt = smoothed((4 * PSF_DOUBT * (common - smoothed(common, 3 * pair.variances))) ** 2, pair.variances)
    part = np.float32(other[good].sum() / noise[good].sum())  # of the first image in the mean

    def columns(values: Floats) -> Floats:
        slopes = (np.gradient(values, axis=axis) for axis in axes)
        return np.array([*slopes, *((values - level) * planes), *planes]).reshape(-1, first.size)

    terms, smoothing = np.zeros(2 * len(planes), np.float32), pair.variances / 2
    terms[len(planes)] = 0 if levelled else level - middle
    # A few stars leave a plane of gains open.
    spreads = (SURE / 2, SURE * math.sqrt(noise[good].mean()) * 2) if levelled else (1 / 3, np.inf)
    prior = np.repeat([np.inf, *spreads], [len(axes), *[len(planes)] * 2]) ** -2.0
    slopes = columns(filled(first, good))
    for number in range(_STEPS):
        gain, more = (np.tensordot(half, planes, 1) for half in np.split(terms, 2))
        second = np.float32(ratio) * pair.second(shift)
        second += gain * (second - middle) + more
        left = np.where(good, first - second, np.float32(0))
        odd = smoothed(left, 1) ** 2 / (np.float32(pair.share) * noise + doubt)
        usual = max(2 * float(np.median(odd[good][::3])), 1)
        weight = (good / (noise + doubt) / (1 + odd / np.float32(usual * SIGNIFICANT**2)) ** 2).ravel()
        second = filled(second, good)
        tried = []
        for factor in (1, 4, 16)[: 1 if number else None]:  # faint and smooth things want a smoother guide
            guides = columns(smoothed(filled(second + part * left, good), factor * smoothing))
            weighted = guides * weight
            inverse = _inverse((columns(smoothed(second, factor * smoothing)) * weight) @ slopes.T + np.diag(prior))
            covariance = (inverse @ (usual * (weighted @ guides.T) + np.diag(prior)) @ inverse.T)[
                : len(axes), : len(axes)
            ]
            tried.append((np.trace(covariance), factor, weighted, inverse, covariance))
            if tried[-1][0] < 2 * SURE**2:
                break
        _, factor, weighted, inverse, covariance = min(tried, key=lambda own: own[0])
        step = inverse @ (weighted @ left.ravel() - prior * np.r_[np.zeros(len(axes)), terms])
        shift[axes] = np.clip(shift[axes] + np.clip(step[: len(axes)], -1 / 2, 1 / 2), -_FARTHEST, _FARTHEST - SURE)
        terms, smoothing = terms + step[len(axes) :].astype(np.float32), factor * smoothing
        if np.abs(step[: len(axes) + 1] / [*[1] * len(axes), 10]).max() < SURE / 2:
            break
    information = np.zeros((first.ndim,) * 2)
    information[np.ix_(axes, axes)] = _inverse(covariance)
    # Focus and aberrations differ from field to field, by more than a PSF is known.
    odd = smoothed(left, 1) ** 2 / (np.float32(pair.share) * noise + 9 * doubt)
    misfit = float(np.minimum(odd[good], SIGNIFICANT**2).mean())
    return Match(shift, information, ratio, misfit) if np.isfinite([*information.flat, *shift]).all() else None


def _inverse(matrix: Kernel) -> Kernel:
    """With nothing for a direction that the data leave open."""
    scales = np.sqrt(np.abs(matrix.diagonal().astype(float)))
    scales = np.outer(*[np.where(scales > 0, scales, 1)] * 2)
    return np.asarray(np.linalg.pinv(np.nan_to_num(matrix / scales), 10 * np.finfo(np.float32).eps) / scales)
