"""What is known of each possible source while the fit is under way."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pisdask.arrays import Kernel, Rows
from pisdask.solvers.pis.sources.sizes import RUNGS

_TRIANGLES = {2: np.array([[3, 4], [4, 5]]), 3: np.array([[4, 5, 6], [5, 7, 8], [6, 8, 9]])}  # columns of `single`


@dataclass(eq=False)
class Candidates(Rows):
    """Each is fitted in a stamp of `stamp` times the usual radius, and stands `height` standard deviations high.

    `presence` is how surely it is more than noise, and so the share of its light that the residuals have lost.
    `single[n]` is its flux, its place and the upper triangle of its excess, which `sizes` defines. `chances` are those
    of each rung. `fisher` and `gradient` are its log-likelihood's, for `sizes.evidence`.
    `pair[n, star]` is a flux and a place too, and `paired` is the probability that it is those two points.
    """

    stamp: NDArray[np.intp]
    presence: Kernel
    height: Kernel
    single: Kernel
    single_errors: Kernel
    chances: Kernel
    fisher: Kernel
    gradient: Kernel
    pair: Kernel
    pair_errors: Kernel
    paired: Kernel

    @classmethod
    def at(cls, places: Kernel, stamp: NDArray[np.intp]) -> "Candidates":
        count, axes = places.shape
        single, pair = ((axes + 1) * (axes + 2) // 2,), (2, 1 + axes)
        shapes = (), (), single, single, RUNGS.shape, 2 * single, single, pair, pair, ()
        made = cls(stamp, *(np.zeros((count, *own)) for own in shapes))
        made.places[:] = places
        return made

    @property
    def fluxes(self) -> Kernel:
        return self.single[:, 0]

    @property
    def places(self) -> Kernel:
        return self.single[:, 1 : self.pair.shape[2]]

    @property
    def pointlike(self) -> Kernel:
        """The probability that it is one point or two."""
        return np.asarray(self.paired + (1 - self.paired) * self.chances[:, 0])

    @property
    def excess(self) -> Kernel:
        return self.matrices(self.single)

    def matrices(self, values: Kernel) -> Kernel:
        """`[n, axis, axis]`, from the upper triangles in `single` or in its errors."""
        return values[:, _TRIANGLES[self.places.shape[1]]]
