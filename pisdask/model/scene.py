"""The scene, as the sum of its parts. Each draws itself, at its own sharpness or as a Gaussian `beam` would show it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pisdask.arrays import Floats, Kernel, Rows
from pisdask.operators.blur.separable import filtered, gaussian_taps
from pisdask.operators.gaussians import Gaussians, bell, clipped
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.regions import Shape

PSF_DOUBT = 0.02  # of a source's light in a pixel, and of the PSF's variance, by which no PSF is known better
# px²; a narrower point's light would jump from pixel to pixel as it moves. Under the image's `own` PSF, all of a
# point's width is in the PSF already, so it gets only what it takes to show its place.
NARROWEST = (0.3, 0.22)


@dataclass(frozen=True, eq=False)
class Extended:
    """Emission on the view's pixels, whose `values` include the `sky`. No detail is under `variance` px² wide."""

    values: Floats
    sky: Floats
    variance: float = 0.0

    def drawn(self, beam: Kernel) -> Floats:
        if not len(beam):
            return self.values
        return np.asarray(filtered(self.values - self.sky, [bell(own - self.variance) for own in beam]) + self.sky)


@dataclass(frozen=True, eq=False)
class Measured(Rows):
    """The posterior means of compact sources, as Gaussians in the scene, and their standard errors.

    `covariances` hold size and shape. `pointness` is the probability of being a point. `shares` is the part of each
    flux that is drawn as this source; the rest is drawn as its alternative, or is left to the extended emission.
    """

    places: Kernel
    place_errors: Kernel
    fluxes: Kernel
    flux_errors: Kernel
    covariances: Kernel
    covariance_errors: Kernel
    pointness: Kernel
    shares: Kernel


@dataclass(frozen=True, eq=False)
class CompactSources:
    """The sources, the variance of a point among them, and the `light` that the view gets from their shares."""

    measured: Measured
    point_size: float
    light: Floats
    peaks: float  # how many stood above the noise, with those that were left to the extended emission
    own_psf: bool = False

    def drawn(self, beam: Kernel, shape: Shape, corner: Sequence[int] = (0,)) -> Floats:
        """With the view's first pixel at `corner`. Without a beam, a source is as much wider as its place is unsure."""
        own, unit, least = self.measured, np.eye(len(shape)), NARROWEST[self.own_psf]
        if len(beam):
            covariances = clipped(own.covariances + (beam - self.point_size) * unit, least)
        else:
            covariances = clipped(own.covariances, least) + own.place_errors[..., None] ** 2 * unit
        return Gaussians(own.places + corner, own.fluxes * own.shares, covariances).drawn(shape)


@dataclass(frozen=True, eq=False)
class Scene:
    """Without a beam, all of it is drawn blurred by the variance `softening` along each axis."""

    extended: Extended
    sources: CompactSources | None
    softening: tuple[float, ...] = ()

    def drawn(self, resolution: Sequence[float]) -> Floats:
        """`resolution` is the beam's FWHM along each axis, or empty for none."""
        beam = np.square(np.divide(resolution, FWHM_PER_SIGMA))
        image = self.extended.drawn(beam)
        image, sky = image + self.sources.drawn(beam, image.shape) if self.sources else image, self.extended.sky
        if len(beam) or not self.softening:
            return image
        return np.asarray(filtered(image - sky, [gaussian_taps(own) for own in self.softening]) + sky)
