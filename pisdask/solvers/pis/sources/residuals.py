"""What the sources leave of the counts, with the extended emission standing in as a level and as clutter.

The level is a running median, which follows the edge of a cell, plus the local mean of what that leaves.
"""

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
from pisdask.operators.blur.separable import filtered, gaussian_taps
from pisdask.operators.gaussians import WELL_SAMPLED, Gaussians, sharpening
from pisdask.operators.medians import without_bumps
from pisdask.operators.source_fit.levels import LocalMeans
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA

_NEIGHBOURHOOD = 2.7  # FWHM across a stamp, and across the box that gives the level and the clutter when applied twice
_STRIDES = (3, 2, 1)  # FWHM between a median's pixels. The first is beyond a star's wings; the rest cut the noise.
DARKEST = 0.02  # photons, the least mean assumed of a pixel


def widths_of(kernel: Kernel, point_size: float) -> Kernel:
    """The FWHM of the image of a point."""
    return np.asarray(np.sqrt(np.square(geometry.fwhm(kernel)) + FWHM_PER_SIGMA**2 * max(point_size, 0)))


def radii_of(widths: Kernel) -> NDArray[np.intp]:
    """Of the usual stamp."""
    return np.asarray(np.ceil(_NEIGHBOURHOOD / 2 * widths), np.intp)


def _filter(taps: list[Kernel], shape: regions.Shape) -> Convolver:
    return Convolver(product(taps), regions.whole(shape), regions.whole(shape))


class Residuals:
    """Of sources with stamps of up to `largest` times the usual radius. Places count from the view's corner.

    `images` are the weight, what is known to fall on each pixel, and what the counts hold beyond it per unit of weight.
    They are set by `subtract`.
    """

    def __init__(self, view: View, point_size: float, widths: Kernel, largest: int) -> None:
        self.point_size, self.widths, self.variances = point_size, widths, (widths / FWHM_PER_SIGMA) ** 2
        self._grid = grid = view.grid.with_margins((radii_of(widths) * largest + 1).tolist())
        self._corner, shape = np.array([part.start for part in grid.window]), view.grid.shape
        given = view.counts, view.weight, view.background.total
        self._counts, weight, self._sky = (np.require(own, np.float32, ["C", "W"]) for own in given)
        self.images, self._standard = (weight, view.grid.zeros(), view.grid.zeros()), view.grid.zeros()
        self._floor, self._even = self._sky, weight.min() == weight.max() == 1
        # Sources may be narrower than the pixels, so they are drawn wider and then sharpened.
        self._more, self._scenes = WELL_SAMPLED - min(point_size, 0), (grid.zeros(), grid.zeros())
        self._sharpen = _filter([sharpening(self._more)] * len(shape), grid.shape)
        self._blur = view.response.operators(grid)(())
        sides = (2 * np.round(_NEIGHBOURHOOD * widths / 2) + 1).astype(int)
        self._around = LocalMeans(view.grid.region, tuple(sides.tolist()), weight)
        self.room = (2 * _NEIGHBOURHOOD) ** len(shape)  # for so many points, in what the clutter is a mean of
        self._finer = _filter(self._bells(1 / 2, 2), shape)  # a shape's misfit is finer than the PSF
        self._matched = _filter(self._bells(1, 2), shape)

    def _bells(self, variance: float, norm: int) -> list[Kernel]:
        """The taps of a Gaussian of `variance` times a point's, with that `norm` of 1."""
        return [(taps := gaussian_taps(variance * own, 1e-3)) / np.linalg.norm(taps, norm) for own in self.variances]

    def light(self, sources: Gaussians) -> Floats:
        """In the view."""
        covariances, (scene, sharp) = sources.covariances + self._more * np.eye(len(self.widths)), self._scenes
        scene.fill(0)
        Gaussians(sources.places + self._corner, sources.fluxes, covariances).added_to(scene, well_sampled=True)
        self._sharpen(scene, sharp)
        return np.maximum(self._blur.forward(sharp, scene)[self._grid.window], 0)

    def subtract(self, sources: Gaussians, anew: bool = False) -> None:
        """The level's median is slow to find and hardly changes, so it is kept unless it is asked for `anew`."""
        light, weight = self.light(sources) if len(sources) else np.zeros_like(self._standard), self.images[0]
        if anew:
            taps = self._bells(1 / 4, 1)
            rest = filtered(self._counts - weight * (self._sky + light), taps)
            rest /= 1 if self._even else np.maximum(filtered(weight, taps), 1e-20)
            steps = [[max(round(stride * width), 1) for width in self.widths] for stride in _STRIDES]
            self._floor = np.maximum(self._sky + without_bumps(rest, steps, self._standard), 0)
        given = self._counts, weight, self._floor, light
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

    def edges(self, places: Kernel) -> Kernel:
        """The squared height, as a point's, of what the median would miss if it lay half a FWHM aside.

        It does lie aside on a curved edge, and a row of points could make up for that.
        """
        at = partial(ndimage.map_coordinates, order=1, mode="nearest")
        steps, floor = np.diag(self.widths / 4), self._floor
        rise = sum((at(floor, (places + step).T, float) - at(floor, (places - step).T)) ** 2 for step in steps)
        pixels = np.sqrt(4 * np.pi * self.variances).prod() * at(self.images[0], places.T)
        return np.asarray(rise * pixels / np.maximum(at(floor, places.T), 1))
