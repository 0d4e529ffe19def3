"""How much the PSF has to be stretched along each axis to fit each source of an image."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # loads its slow subpackages on first use
from numpy.typing import NDArray

from pisdask.arrays import Kernel
from pisdask.psf import geometry
from pisdask.psf.prepare import Psf
from pisdask.psf.stars.cutouts import Star, isolated, radii_for
from pisdask.psf.stars.finder import find_blindly
from pisdask.psf.stars.likeness import SCATTER
from pisdask.psf.varying.field import Field
from pisdask.regions import Shape
from pisdask.significance import SIGNIFICANT

_MOST_STRETCH = 1.5  # or its inverse; sources that need more are something else
_HOPELESS = 8  # If none of so many of the brightest fits, the others are not tried.
_MOST_TRIALS = 30  # of the search; a point takes about 5
_UNLIKE = SIGNIFICANT * SCATTER  # of the peak or width: a misfit that marks another shape, or an error that hides it


@dataclass(frozen=True, eq=False)
class Stretch:
    """The logarithms of the factors along the resolved axes, their errors, and whether the shape then `fits`."""

    place: Kernel
    logs: Kernel
    errors: Kernel
    fits: bool


def stretches(psf: Psf, patches: Sequence[NDArray[Any]], origins: Sequence[Shape], most: int) -> list[Stretch]:
    """Of the `most` brightest sources that can tell. `origins` says where each patch lies; bad pixels are NaN."""
    field, width, free = (
        psf.field or Field.of(psf.kernel),
        np.array(geometry.fwhm(psf.kernel)),
        geometry.resolved(psf.kernel),
    )
    radii = radii_for(width) * (np.array(field.shape) > 1)
    usable = [pair for pair in zip(patches, origins, strict=True) if free.any() and np.isfinite(pair[0]).any()]
    stars = [
        star for patch, origin in usable for star in isolated(find_blindly(patch, width), width, radii, origin, most)
    ]
    stars = sorted(stars, key=lambda star: -np.nanmax(star.stamp))[:most]
    readers = [geometry.interpolator(n) for n in field.shape]
    found: list[Stretch | None] = []
    for star in stars:
        found.append(_fitted(star, field.at(star.place.tolist()), readers, free))
        if len(found) == _HOPELESS and not any(source and source.fits for source in found):
            break
    return [source for source in found if source and source.errors.max() < _UNLIKE]


def _fitted(star: Star, kernel: Kernel, readers: Sequence[Callable[[Kernel], Kernel]], free: Kernel) -> Stretch | None:
    """The unknowns are the source's offset along each axis, and then the logarithms."""
    known, axes = np.isfinite(star.stamp), kernel.ndim
    bounds = np.append(np.array(known.shape) / 2, np.full(free.sum(), math.log(2 * _MOST_STRETCH)))
    if known.sum() <= len(bounds) + 2 or np.nanmax(star.stamp) <= 0:
        return None
    data = star.stamp[known] / np.nanmax(star.stamp)

    def residuals(values: Kernel) -> Kernel:
        model, logs = kernel / kernel.max(), np.zeros(axes)
        logs[free] = values[axes:]
        for axis, (reader, n, k) in enumerate(zip(readers, known.shape, kernel.shape, strict=True)):
            places = k // 2 + (np.arange(n) - n // 2 - values[axis] * (k > 1)) * np.exp(-logs[axis])
            model = geometry.along(reader(places), model, axis)
        design = np.column_stack([model[known], np.ones(len(data))])  # the flux and the sky
        return np.asarray(design @ np.linalg.lstsq(design, data)[0] - data)

    found = scipy.optimize.least_squares(
        residuals, 0 * bounds, bounds=(-bounds, bounds), xtol=SCATTER, max_nfev=_MOST_TRIALS
    )
    # Each pixel's own residual stands for its noise, which grows with its light.
    errors, logs = np.sqrt(np.linalg.pinv(found.jac)[axes:] ** 2 @ found.fun**2), found.x[axes:]
    left, light = np.zeros((2, *known.shape))
    left[known], light[known] = found.fun, np.maximum(data + found.fun, 0)
    # Noise changes from pixel to pixel, whereas another shape leaves neighbouring residuals alike.
    misfit = np.mean([np.sum(light * left * np.roll(left, 1, axis)) for axis in np.flatnonzero(free)])
    fits = misfit < _UNLIKE**2 * light.sum() and np.abs(logs).max() < math.log(_MOST_STRETCH)
    return Stretch(star.place, logs, errors, bool(fits))
