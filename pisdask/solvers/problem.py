"""A view laid out on a padded grid, with all that the methods work out from it before their first step."""

import math

import numpy as np

from pisdask import regions
from pisdask.arrays import Flags, Floats
from pisdask.model.grid import Padding
from pisdask.model.response import SEEN, Taps
from pisdask.model.scene import PSF_DOUBT
from pisdask.model.view import View
from pisdask.operators.blur.separable import box_mean, filtered, gaussian_taps
from pisdask.operators.islands import fill_from_nearest
from pisdask.operators.linear import Operator
from pisdask.operators.priors import sweep
from pisdask.operators.simd import pointwise
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.significance import SIGNIFICANT

_FAINTEST = 0.09  # of the variance of the sky's local mean, so a start at 0.3 standard deviations
_LOCAL_SIGMAS = (1.5, 5)  # bounds of the local mean's, which is the PSF's: quiet, and still sharper than a halo


class Problem:
    """`known` is the light of the compact sources. The `background` is that light and the view's own `level`.

    The unknown `f` is counted in the light that the response passes, which is its `throughput` times the scene's.
    """

    def __init__(self, view: View, padding: Padding, known: Floats | None = None) -> None:
        self.view, self._known, response = view, known, view.response
        self.throughput, self.widths = response.throughput, np.array(geometry.fwhm(response.kernel))
        margins = response.margins(max(padding.spread, response.spread))
        self.grid = grid = view.grid.with_margins(margins).rounded(padding)
        self.shape, self.window = grid.shape, grid.window
        self._operators = response.operators(grid)
        self.weight = grid.padded(view.weight)
        self._uniform = bool(view.weight.min() == view.weight.max() == 1)
        self.counts = grid.padded(view.counts)
        self.counts[self.window][view.weight <= 0] = 0
        # Hᵀ M: the share of each pixel's light that the data record.
        self.sensitivity = self.blur().adjoint(self.weight, grid.zeros())
        self.free = self.sensitivity > SEEN
        self._support = response.support(grid)
        regions.clear_around(self.free, self._support)
        self.background = self.level = grid.extended(view.background.total)
        light = None if known is None else grid.padded(known)
        self.smooth, self._pixels = self._smoothed(light)
        # The background gives way where the data lie far below it, since no `f >= 0` could fit those.
        pointwise.lower_background(self.level.ravel(), self.smooth.ravel(), SIGNIFICANT / 2 / math.sqrt(self._pixels))
        self._exposure = self._local_exposure()
        if light is not None:  # where the PSF's error in it could outweigh the noise, the data count for less
            level, counts, weight = self.level.ravel(), self.counts.ravel(), self.weight.ravel()
            pointwise.add_doubtful(light.ravel(), level, counts, weight, 4 * PSF_DOUBT)
            self.background = light

    def blur(self, taps: Taps = ()) -> Operator:
        """`H`, with buffers of its own, widened by `taps` along each axis."""
        return self._operators(taps)

    def local_exposure(self) -> Floats | None:
        """The mean weight of the good pixels that see each place, or None if it is 1 everywhere."""
        return self._exposure

    def _local_exposure(self) -> Floats | None:
        if self._uniform or np.array_equal(good := self.weight > 0, self.weight):
            return None
        covered = self.blur().adjoint(self.grid.padded(good[self.window]), self.grid.zeros())
        exposure = np.divide(self.sensitivity, covered, out=np.ones_like(covered), where=self.free)
        return np.asarray(np.maximum(exposure, np.float32(SEEN)))

    def with_background(self, image: Floats) -> Floats:
        """`image + b` in the data's window."""
        return np.asarray(image[self.window] + self.background[self.window])

    def sky(self) -> Floats:
        """The part of the background that belongs to the result, in the data's window."""
        level, background = self.level[self.window], self.view.background
        return level if background.is_all_sky else np.minimum(level, background.sky)

    def unseen(self) -> Flags:
        """The pixels of the window that lie so deep in a gap that no data see them."""
        unseen = ~self.free[self.window] & (self.view.weight == 0)
        if self._known is not None and unseen.any():  # but a clipped star is known from its wings
            unseen &= self._known < self.smooth[self.window]
        return np.asarray(unseen)

    def filled(self) -> Floats:
        """A start for `f + b`: the local mean, plus the share of the data's detail that is not noise (Lee's filter)."""
        exposure = np.where(self.weight > 0, self.weight, np.float32(1))
        detail = (self.counts / exposure - self.smooth) * (self.weight > 0)
        noise, energy = (box_mean(array, 5) for array in (np.abs(self.smooth) / exposure, detail**2))
        data = self.smooth + detail * np.maximum(1 - noise / np.maximum(energy, np.float32(1e-20)), 0)
        return np.asarray(np.maximum(data, np.clip(self.smooth / 4, 0, 1)))

    def misfit(self, prediction: Floats) -> float:
        """The negative log-likelihood of `H f + b`, without the terms that hold only data."""
        mean = np.maximum(prediction, pointwise.LEAST_MEAN, dtype=float)
        return float(np.sum(self.weight[self.window] * mean - self.counts[self.window] * np.log(mean)))

    def start(self) -> Floats:
        """A smooth, positive first guess at `f`."""
        start, share = self.grid.zeros(), _FAINTEST / self._pixels
        pointwise.excess(self.smooth.ravel(), self.level.ravel(), share, sweep.FLOOR**2, start.ravel())
        regions.clear_around(start, self._support, sweep.FLOOR**2)
        return start

    def faintest(self) -> Floats:
        """A start for `f` where the data show none: well below the noise, yet able to grow by multiplication."""
        return np.asarray(np.sqrt(self.level * np.float32(_FAINTEST / self._pixels)))

    def _smoothed(self, light: Floats | None) -> tuple[Floats, float]:
        """The local mean of the data, continued into gaps and the margin, and how many pixels it averages."""
        sigmas = np.clip(self.widths / FWHM_PER_SIGMA, *_LOCAL_SIGMAS)
        weight = self.weight[self.window]
        taps = [gaussian_taps(sigma**2, 2e-3) for sigma in sigmas]
        counts = self.counts if light is None else self.grid.zeros()
        if light is not None:  # under it, the data say little of the rest
            arrays = light.ravel(), self.level.ravel(), self.counts.ravel(), self.weight.ravel()
            pointwise.take_out(*arrays, 2 * PSF_DOUBT, counts.ravel())
        total = filtered(counts[self.window], taps)
        if not self._uniform:
            total /= np.maximum(seen := filtered(weight, taps), np.float32(1e-20), out=seen)
            fill_from_nearest(total, weight == 0)
        return self.grid.extended(total), float(np.prod(2 * math.sqrt(math.pi) * sigmas))
