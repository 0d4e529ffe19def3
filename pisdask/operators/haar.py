"""Shrinkage in the undecimated Haar frame of two levels."""

import numpy as np

from pisdask.operators import haar_2d, haar_3d, stencils
from pisdask.operators.compiled import Floats
from pisdask.regions import Shape

REACH = 5  # pixels from an edge of the grid within which the result is meaningless
LEVEL_DECAY = 0.35  # of the soft threshold
COARSE_SHARE = 0.117  # of the Wiener strength: coarse details of a smooth image hold about three times the energy
QUIET = 4e-4  # the least variance assumed of any detail


class HaarShrinkage:
    """Shrinks the detail coefficients `w` of each cell, scaled as means of its pixels, in two ways.

    First as a local Wiener filter: `w -= strength (S + strength + QUIET)⁻¹ w` for the first-order details, where
    S is their covariance over nearby cells of the guide image. That smooths along a filament or an edge, hardly
    across it, and everywhere in a blank area. Mixed details lose the mean share. Then all details are
    soft-thresholded as one group.
    """

    def __init__(self, shape: Shape, strength: float, threshold: float) -> None:
        self._kernels = haar_2d if len(shape) == 2 else haar_3d
        self._strength, self._threshold = strength, threshold
        self._tensor = np.zeros((3 if len(shape) == 2 else 6, *shape), np.float32)
        self._flat_tensor = self._tensor.reshape(len(self._tensor), -1)
        self._means, self._coarse = np.empty((2, *shape), np.float32)

    def adapt(self, guide: Floats) -> None:
        """Measure S. It changes slowly, so this is needed only every few iterations."""
        if self._strength:
            self._kernels.moments(guide.ravel(), stencils.steps(guide), self._flat_tensor)
            for component in self._tensor:
                stencils.local_mean(component, self._means)
            self._kernels.invert(self._flat_tensor, self._strength, self._strength + QUIET)

    def apply(self, image: Floats, out: Floats) -> None:
        """Write the shrunk image to `out`. `image` is used as scratch space."""
        steps, tensor, means = stencils.steps(image), self._flat_tensor, self._means.ravel()
        out[...] = image
        self._kernels.shrink(image.ravel(), steps, 1, tensor, 1, self._threshold, means, out.ravel())
        self._coarse.fill(0)
        threshold = self._threshold * LEVEL_DECAY
        self._kernels.shrink(means, steps, 2, tensor, COARSE_SHARE, threshold, image.ravel(), self._coarse.ravel())
        stencils.add_spread(self._coarse, out)
