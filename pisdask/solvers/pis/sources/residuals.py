"""What the sources leave of the counts, with the extended emission standing in as a smooth level and as clutter."""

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
from pisdask.operators.source_fit import levels
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA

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


class Residuals:
    """Of sources with stamps of up to `largest` times the usual radius. Places count from the view's corner.

    `images` are the weight, what is known to fall on each pixel, and what the counts hold beyond it per unit of weight.
    """

    def __init__(self, view: View, point_size: float, widths: Kernel, largest: int) -> None:
        self.point_size, self.widths, self.variances = point_size, widths, (widths / FWHM_PER_SIGMA) ** 2
        self._grid = grid = view.grid.with_margins((radii_of(widths) * largest + 1).tolist())
        self._corner, shape = np.array([part.start for part in grid.window]), view.grid.shape
        self._given = [np.require(own, "f4", ["C", "W"]) for own in (view.counts, view.weight, view.background.total)]
        self._standard, self._clutter, self._good, mean, left = (view.grid.zeros() for _ in range(5))
        self.images, self._seen = (self._given[1], mean, left), self._given[1] > 0
        # Sources may be narrower than the pixels, so they are drawn wider and then sharpened.
        self._more, self._scenes = WELL_SAMPLED - min(point_size, 0), (grid.zeros(), grid.zeros())
        self._sharpen = _filter([sharpening(self._more)] * len(shape), grid.shape)
        self._blur = view.response.operators(grid)(())
        sides = (2 * np.round(_NEIGHBOURHOOD * widths / 2) + 1).astype(int)
        self._around = _filter([np.convolve(np.ones(n), np.ones(n)) / n**2 for n in sides], shape)
        self._matched, self._finer = (  # a shape's misfit is finer than the PSF
            _filter([(taps := gaussian_taps(own, 1e-3)) / np.linalg.norm(taps) for own in variances], shape)
            for variances in (self.variances, self.variances / 2)
        )
        self._around(self._seen.astype(np.float32), self._good)
        np.maximum(self._good, 1e-6, out=self._good)
        self._subtract(view.grid.zeros())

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
        (_, mean, left), (counts, weight, sky) = self.images, (own.ravel() for own in self._given)
        given = counts, weight, sky, light.ravel()
        levels.votes(*given, self._standard.ravel(), self._clutter.ravel())
        self._around(self._standard, left)
        self._around(self._clutter, mean)
        levels.levelled(*given, left.ravel(), mean.ravel(), self._standard.ravel(), PSF_DOUBT / 2, DARKEST)
        self._finer(self._standard, light)
        self._around(np.multiply(np.square(light, out=light), self._seen, out=light), self._clutter)
        self._clutter /= self._good

    def heights(self) -> Floats:
        """In standard deviations: what a filter matched to a point finds."""
        self._matched(self._standard, heights := np.empty_like(self._standard))
        return heights

    def clutter(self, places: Kernel) -> Kernel:
        """The variance of the residuals at the PSF's scale, over that of noise. It is never taken for less."""
        return np.asarray(ndimage.map_coordinates(self._clutter, places.T, float, order=1, mode="nearest").clip(1))
