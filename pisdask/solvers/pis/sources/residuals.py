"""What the sources leave of the counts, with the extended emission standing in as a smooth level and as clutter."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.arrays import Floats, Kernel
from pisdask.model.scene import PSF_DOUBT
from pisdask.model.view import View
from pisdask.operators.blur.separable import filtered, gaussian_taps
from pisdask.operators.gaussians import WELL_SAMPLED, Gaussians, sharpening
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.solvers.pis.sources.mixture import Mixture

_NEIGHBOURHOOD = 2.7  # FWHM across a stamp, and across the box that gives the level and the clutter when applied twice
_DARKEST = 0.02  # photons, the least mean assumed of a pixel


def widths_of(kernel: Kernel, point_size: float) -> Kernel:
    """The FWHM of the image of a point."""
    return np.asarray(np.sqrt(np.square(geometry.fwhm(kernel)) + FWHM_PER_SIGMA**2 * max(point_size, 0)))


def radii_of(kernel: Kernel, point_size: float) -> NDArray[np.intp]:
    """Of the usual stamp."""
    return np.asarray(np.ceil(_NEIGHBOURHOOD / 2 * widths_of(kernel, point_size)), np.intp)


@dataclass(frozen=True, eq=False)
class Stamps:
    """`[source, pixel]` around the pixel nearest to each source, at `offsets[axis, pixel]` from those `middles`.

    `mean` is what is known to fall there, and `residuals` is what the counts hold beyond it, per unit of `weight`.
    """

    middles: NDArray[np.intp]
    offsets: Floats
    mixture: Mixture
    weight: Floats
    mean: Floats
    residuals: Floats

    def __getitem__(self, chosen: NDArray[np.generic]) -> "Stamps":
        names = ("middles", "weight", "mean", "residuals")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def terms(self, places: Kernel, covariances: Kernel, order: int) -> Floats:
        return self.mixture.terms(places - self.middles, covariances, self.offsets, order)

    def normal(self, terms: Floats, residuals: Floats) -> tuple[Kernel, Kernel, Kernel]:
        """Fisher's matrix of `terms`, the log-likelihood's gradient and χ², with a free level taken out of each."""
        precision = self.weight / self.mean
        rows = np.concatenate([terms, residuals[:, None]], 1).astype(float)
        rows -= (rows @ precision[..., None]) / np.maximum(precision.sum(1), 1e-30)[:, None, None]
        products = rows * precision[:, None] @ rows.swapaxes(1, 2)
        return products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1]

    def significance(self, light: Floats, known: Floats) -> Kernel:
        """In standard deviations, of `light` in place of the `known` light of the same source."""
        level = np.maximum(self.mean - known, np.maximum(PSF_DOUBT * known, _DARKEST), dtype=float)
        gains = self.weight * ((light + level) * np.log1p(light / level) - light)
        return np.asarray(np.sqrt(2 * np.maximum(gains.sum(1), 0)))


class Residuals:
    """On a grid with room for stamps of `largest` times the usual radius. Places count from the view's corner."""

    def __init__(self, view: View, point_size: float, largest: int) -> None:
        kernel, self.point_size = view.response.kernel, point_size
        self.widths = widths_of(kernel, point_size)
        self.variances, self._radii = (self.widths / FWHM_PER_SIGMA) ** 2, radii_of(kernel, point_size)
        self._grid = grid = view.grid.with_margins((self._radii * largest + 1).tolist())
        self._corner, self.shape = np.array([part.start for part in grid.window]), view.grid.shape
        self._counts, self._weight, self._sky = map(grid.padded, (view.counts, view.weight, view.background.total))
        self._blur, self._mixture = (
            view.response.operators(grid)(()),
            cache(partial(Mixture, kernel, self.variances)),
        )
        sides = (2 * np.round(_NEIGHBOURHOOD * self.widths / 2) + 1).astype(int)
        self._around = [np.convolve(np.ones(n), np.ones(n)) / n**2 for n in sides]
        self._good = np.maximum(filtered(self._weight > 0, self._around), np.float32(1e-6))
        self._subtract(grid.zeros())

    def light(self, sources: Gaussians) -> Floats:
        """In the view."""
        return self._light(sources)[self._grid.window]

    def _light(self, sources: Gaussians) -> Floats:
        """Sources may be narrower than the pixels, so they are drawn wider and then sharpened."""
        more = WELL_SAMPLED - min(self.point_size, 0)
        wider = Gaussians(
            sources.places + self._corner, sources.fluxes, sources.covariances + more * np.eye(len(self.shape))
        )
        scene = filtered(wider.drawn(self._grid.shape), [sharpening(more)] * len(self.shape))
        return np.maximum(self._blur.forward(scene, self._grid.zeros()), 0)

    def subtract(self, sources: Gaussians) -> None:
        self._subtract(self._light(sources))

    def _subtract(self, light: Floats) -> None:
        left = self._counts - self._weight * (self._sky + light)
        say = (self._sky + 1) / (self._sky + 1 + light)  # under a source, the counts say little of the level
        level = filtered(say * left, self._around) / np.maximum(filtered(say * self._weight, self._around), 1e-30)
        self._left = left - self._weight * level
        # While a fit is under way, a source's excess light can take the level far below the sky.
        self._mean = np.maximum(light + np.maximum(self._sky + level, self._sky / 2), np.float32(_DARKEST))
        doubted = self._mean + self._weight * np.square(np.float32(PSF_DOUBT / 2) * light)
        self._standard = self._left / np.sqrt(np.maximum(self._weight, np.float32(1e-30)) * doubted)
        heights = self._filtered(self.variances / 2)  # a shape's misfit is finer than the PSF
        self._clutter = filtered(heights * heights * (self._weight > 0), self._around) / self._good

    def _filtered(self, variances: Kernel) -> Floats:
        return filtered(
            self._standard, [(taps := gaussian_taps(own, 1e-3)) / np.linalg.norm(taps) for own in variances]
        )

    def heights(self) -> Floats:
        """Over the view, in standard deviations: what a filter matched to a point finds."""
        return self._filtered(self.variances)[self._grid.window]

    def clutter(self, places: Kernel) -> Kernel:
        """The variance of the residuals at the PSF's scale, over that of noise. It is never taken for less."""
        at = places.clip(0, np.subtract(self.shape, 1)) + self._corner
        return np.asarray(np.maximum(ndimage.map_coordinates(self._clutter, at.T, order=1), 1), float)

    def pixels(self, size: int) -> Floats:
        """The offsets in a stamp of `size` times the usual radius."""
        radii = self._radii * size
        box = np.indices(tuple(2 * radii + 1)).reshape(len(radii), -1).T - radii
        return np.asarray(box[((box / (radii + 1 / 2)) ** 2).sum(1) <= 1])

    def stamps(self, places: Kernel, size: int) -> Stamps:
        middles, offsets = np.rint(places).astype(np.intp).clip(0, np.subtract(self.shape, 1)), self.pixels(size)
        strides = np.array(self._left.strides) // self._left.itemsize
        at = ((middles + self._corner) @ strides)[:, None] + offsets @ strides
        weight, mean, left = (array.ravel()[at] for array in (self._weight, self._mean, self._left))
        residuals = left / np.where(weight > 0, weight, 1)
        return Stamps(middles, offsets.T.astype(np.float32), self._mixture(size + 1), weight, mean, residuals)
