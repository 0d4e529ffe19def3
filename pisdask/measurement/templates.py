"""The images of given sources, for linear fits of their fluxes."""

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask.arrays import Floats, Kernel
from pisdask.model.view import View
from pisdask.operators.gaussians import SAMPLED, Gaussians, clipped
from pisdask.regions import Shape
from pisdask.solvers.pis.sources.gaps import WIDEST
from pisdask.solvers.pis.sources.mixture import mixture_of
from pisdask.solvers.pis.sources.residuals import radii_of, widths_of

MOST_RAISED = 10  # times its variance, by a source's neighbours
_AT_ONCE = 2**18  # pixels of stamps


class Templates:
    """Each source's image in a view, as a row of a sparse `matrix` whose columns are the `pixels` of their stamps.

    They only steer a fit, as the PSF's mixture does. `sizes` are the stamps' radii, over the usual one.
    """

    def __init__(self, sources: Gaussians, view: View) -> None:
        kernel, shape, sizes = view.response.kernel, view.grid.shape, _stamp_sizes(sources.places, view)
        self.sizes, blocks, order = sizes, [], np.argsort(sizes, kind="stable")
        for size in np.unique(sizes):
            radii, own = radii_of(widths_of(kernel, 0)) * size, sources[sizes == size]
            box = np.indices(tuple(2 * radii + 1)).reshape(len(radii), -1).T - radii
            box = box[((box / (radii + 1 / 2)) ** 2).sum(1) <= 1]
            for part in np.array_split(np.arange(len(own)), 1 + len(own) * len(box) // _AT_ONCE):
                blocks.append(_rows(own[part], mixture_of(kernel, int(size) + 2), box, shape))
        whole = scipy.sparse.vstack(blocks, "csr")
        blocks.clear()
        whole, used = whole[np.argsort(order)] if np.ptp(sizes) else whole, np.zeros(shape, bool)
        used.flat[whole.indices] = True
        columns = (np.cumsum(used, dtype=whole.indices.dtype) - 1)[whole.indices]
        self.pixels = np.argwhere(used).astype(np.int32)
        self.matrix = scipy.sparse.csr_array((whole.data, columns, whole.indptr), (len(sources), len(self.pixels)))

    def of(self, image: Floats) -> Kernel:
        """Its values at the `pixels`, which are all that the other methods take."""
        return np.asarray(image[*self.pixels.T], float)

    def fisher(self, precision: Kernel) -> Kernel:
        """Of each flux alone."""
        return np.asarray(np.maximum(self.matrix.power(2) @ precision, 1e-30))

    def normal(self, precision: Kernel) -> "scipy.sparse.csr_array":
        return self.matrix.multiply(precision).tocsr() @ self.matrix.T

    def step(self, precision: Kernel, residuals: Kernel, prior: Kernel, off: Kernel) -> Kernel:
        """Newton's, for all at once. Each flux is `off` the mean of a prior with this precision."""
        # Two sources at one place, or one without data, would leave it singular.
        held = scipy.sparse.diags_array(prior + self.fisher(precision) / MOST_RAISED**2)
        gradient = self.matrix @ (precision * residuals) - prior * off
        return np.atleast_1d(scipy.sparse.linalg.spsolve((self.normal(precision) + held).tocsr(), gradient))


def _rows(sources: Gaussians, mixture: Gaussians, box: Kernel, shape: Shape) -> "scipy.sparse.csr_array":
    pixels = np.rint(sources.places).astype(np.intp)[:, None] + box
    values = np.zeros(pixels.shape[:2])
    for place, flux, covariance in zip(mixture.places, mixture.fluxes, mixture.covariances, strict=True):
        whole, apart = clipped(sources.covariances + covariance, SAMPLED / 3), pixels - sources.places[:, None] - place
        bell = np.exp((apart @ np.linalg.inv(whole) * apart).sum(2) / -2)
        values += flux * bell / np.sqrt(np.linalg.det(2 * np.pi * whole))[:, None]
    inside = ((pixels >= 0) & (pixels < shape)).all(2)
    at, size = (np.nonzero(inside)[0], np.ravel_multi_index(tuple(pixels[inside].T), shape)), int(np.prod(shape))
    return scipy.sparse.csr_array(
        (values[inside], np.array(at, np.int32 if size < 2**31 else np.int64)), (len(sources), size)
    )


def _stamp_sizes(places: Kernel, view: View) -> Kernel:
    """Such that each stamp reaches past the gap in which its source may lie."""
    at = tuple(np.rint(places).astype(np.intp).clip(0, np.subtract(view.grid.shape, 1)).T)
    if view.weight[at].all():
        return np.ones(len(places), np.intp)
    depth = scipy.ndimage.distance_transform_edt(view.weight == 0, 1 / radii_of(widths_of(view.response.kernel, 0)))
    return np.asarray(np.rint(1 + np.minimum(depth[at], WIDEST - 1)), np.intp)
