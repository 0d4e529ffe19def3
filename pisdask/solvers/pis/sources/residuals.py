"""What the sources leave of the counts, with the extended emission standing in as a smooth level and as clutter."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Floats, Kernel
from pisdask.model.scene import PSF_DOUBT
from pisdask.model.view import View
from pisdask.operators.blur.direct import Convolver
from pisdask.operators.blur.low_rank import product
from pisdask.operators.blur.separable import gaussian_taps
from pisdask.operators.gaussians import WELL_SAMPLED, Gaussians, sharpening
from pisdask.operators.source_fit.levels import LocalMeans
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.significance import share_of

_NEIGHBOURHOOD = 2.7  # FWHM across a stamp, and across the box that gives the level and the clutter when applied twice
DARKEST = 0.02  # photons, the least mean assumed of a pixel


def widths_of(kernel: Kernel, point_size: float) -> Kernel:
    """The FWHM of the image of a point."""
    return np.asarray(np.sqrt(np.square(geometry.fwhm(kernel)) + FWHM_PER_SIGMA**2 * max(point_size, 0)))


def radii_of(widths: Kernel) -> NDArray[np.intp]:
    """Of the usual stamp."""
    return np.asarray(np.ceil(_NEIGHBOURHOOD / 2 * widths), np.intp)


def _filter(taps: list[Kernel], shape: regions.Shape) -> Convolver:
    return Convolver(product(taps), regions.whole(shape), regions.whole(shape))


def _at(image: Floats, places: Kernel) -> Kernel:
    return np.asarray(ndimage.map_coordinates(image, places.T, order=1, mode="nearest"))


class Residuals:
    """Of sources with stamps of up to `largest` times the usual radius. Places count from the view's corner.

    `images` are the weight, what is known to fall on each pixel, and what the counts hold beyond it per unit of weight.
    """

    def __init__(self, view: View, point_size: float, widths: Kernel, largest: int) -> None:
        self.point_size, self.widths, self.variances = point_size, widths, (widths / FWHM_PER_SIGMA) ** 2
        self._grid = grid = view.grid.with_margins((radii_of(widths) * largest + 1).tolist())
        self._corner, shape = np.array([part.start for part in grid.window]), view.grid.shape
        given = view.counts, view.weight, view.background.total
        self._counts, weight, self._sky = (np.require(own, np.float32, ["C", "W"]) for own in given)
        self.images, self._standard = (weight, view.grid.zeros(), view.grid.zeros()), view.grid.zeros()
        # Sources may be narrower than the pixels, so they are drawn wider and then sharpened.
        self._more, self._scenes = WELL_SAMPLED - min(point_size, 0), (grid.zeros(), grid.zeros())
        self._sharpen = _filter([sharpening(self._more)] * len(shape), grid.shape)
        self._blur = view.response.operators(grid)(())
        sides = (2 * np.round(_NEIGHBOURHOOD * widths / 2) + 1).astype(int)
        self._around = LocalMeans(view.grid.region, tuple(sides.tolist()), weight)
        self._finer = _filter(self._bells(1 / 2, 2), shape)  # a shape's misfit is finer than the PSF
        self._matched = _filter(self._bells(1, 2), shape)
        self._subtract(view.grid.zeros())

    def _bells(self, variance: float, norm: int) -> list[Kernel]:
        """The taps of a Gaussian of `variance` times a point's, with that `norm` of 1."""
        return [(taps := gaussian_taps(variance * own, 1e-3)) / np.linalg.norm(taps, norm) for own in self.variances]

    def light(self, sources: Gaussians) -> Floats:
        """In the view."""
        covariances, (scene, sharp) = sources.covariances + self._more * np.eye(len(self.widths)), self._scenes
        scene.fill(0)
        self._sharpen(
            Gaussians(sources.places + self._corner, sources.fluxes, covariances).added_to(scene, True), sharp
        )
        return np.maximum(self._blur.forward(sharp, scene)[self._grid.window], 0)

    def subtract(self, sources: Gaussians) -> None:
        self._subtract(self.light(sources))

    def _subtract(self, light: Floats) -> None:
        given = self._counts, self.images[0], self._sky, light
        self._around.subtract(given, PSF_DOUBT / 2, DARKEST, (*self.images[1:], self._standard))
        self._finer(self._standard, light)
        self._clutter = self._around.mean_square(light)

    def heights(self) -> Floats:
        """In standard deviations: what a filter matched to a point finds."""
        self._matched(self._standard, heights := np.empty_like(self._standard))
        return heights

    def clutter(self, places: Kernel) -> Kernel:
        """The variance of the residuals at the PSF's scale, over that of noise. It is never taken for less."""
        return self._around.at(self._clutter, places).clip(1)

    def own_clutter(self, places: Kernel) -> Kernel:
        """Without the level's ripple, which reaches several FWHM from an edge.

        On the edge itself a row of points could stand in for that ripple, so there the level's slope counts instead.
        A bump right under the place is no ripple, but may be a galaxy whose nucleus this is, so it counts in full.
        """
        fine, wide = self._bells(1 / 2, 1), self._bells(4, 1)  # the ripple is what is twice as wide as a point
        narrow, broad, both = (
            math.prod(np.convolve(a, b)[(len(a) + len(b)) // 2 - 1] for a, b in zip(*pair, strict=True))
            for pair in ((fine, fine), (wide, wide), (fine, wide))
        )
        images, around = np.empty((2, *self._standard.shape), np.float32), self._around
        for taps, image in zip((fine, wide), images, strict=True):
            _filter(taps, image.shape)(self._standard, image)
        rough = around.at(around.mean_square(images[0] - images[1]), places) / (narrow + broad - 2 * both)
        level = partial(around.at, around.level)
        rise = sum((level(places + step) - level(places - step)) ** 2 for step in np.diag(self.widths / 4))
        weight, sky = _at(self.images[0], places), _at(self._sky, places)
        slope = rise * weight / np.maximum(sky + level(places), DARKEST) / narrow
        steps, clutter = np.diag(np.sqrt(self.variances)), self.clutter(places)
        bump = sum(2 * _at(images[1], places) - _at(images[1], places + s) - _at(images[1], places - s) for s in steps)
        bump = share_of(np.asarray(bump) / (math.sqrt(broad * len(steps)) / 4))  # over about its noise
        return np.asarray(np.clip(rough + slope, 1, clutter) ** (1 - bump) * clutter**bump)
