"""The bands' weighted sum, as one view of photons."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pisdask.arrays import Floats
from pisdask.measurement.one_band import Band
from pisdask.model.response import Response
from pisdask.model.view import Background, View
from pisdask.operators.blur.separable import box_mean
from pisdask.psf import geometry
from pisdask.psf.prepare import Psf
from pisdask.psf.varying.field import Field
from pisdask.solvers.method import Weights

GAP = 15  # pixels a side of a neighbourhood. A band that lacks most of it is left out there.
_LOCAL = 5  # the same, for the noise of a pixel


def mean_psf(psfs: Sequence[Psf]) -> Psf:
    """That of a source which stands equally high over the noise of every band."""
    kernel, haze = (
        geometry.stacked([psf.kernel for psf in psfs]).mean(0),
        next(filter(None, (p.haze for p in psfs)), None),
    )
    own = all(psf.own for psf in psfs)
    if not any(psf.field for psf in psfs):
        return Psf(kernel, own=own, haze=haze)
    fields = [psf.field or Field.of(psf.kernel) for psf in psfs]
    nodes = [np.unique(np.concatenate([field.nodes[axis] for field in fields])) for axis in range(kernel.ndim)]
    fields = [field.sampled(nodes) for field in fields]
    stacks = geometry.stacked([one for field in fields for one in field.stack])
    mean = fields[0].with_stack(stacks.reshape(len(fields), -1, *stacks.shape[1:]).mean(0))
    return Psf(kernel, field=mean.settled(), own=own, haze=haze)


def common_weights(bands: Sequence[Weights]) -> Weights:
    """The sum is deeper than any band, and shows the points that any of them shows."""
    names = vars(Weights()).keys() - {"mu", "softening"}
    medians: dict[str, Any] = {name: float(np.median([getattr(own, name) for own in bands])) for name in names}
    middle = Weights(**medians)
    return replace(middle, points=min((own.points for own in bands if own.points), default=0.0))


class Luminance:
    """Each band counts by its `factors`, one over the noise of its sky, so scaled that the sum's noise is Poisson's.

    `says` are those factors at each pixel. They fade towards a wide gap, and a narrow one is a gap in the sum.
    """

    def __init__(self, bands: Sequence[Band], response: Response) -> None:
        self._views = views = [band.view for band in bands]
        noises = np.sqrt([max(view.background.typical, 1) for view in views])
        self.factors = noises.mean() / noises
        self.says, good = [], np.ones(views[0].grid.shape, bool)
        for factor, view in zip(self.factors, views, strict=True):
            has = view.weight > 0
            present = np.float32(1) if has.all() else np.clip(4 * box_mean(has, GAP) - 2, 0, 1)
            self.says.append(np.broadcast_to(np.float32(factor) * present, has.shape))
            good &= has | (self.says[-1] == 0)
        # Where a band is left out, the others stand in for it.
        present = sum(say / np.float32(factor) for say, factor in zip(self.says, self.factors, strict=True))
        good &= present > 0
        if np.min(present) < len(views):
            self.says = [say * (len(views) / np.maximum(present, np.float32(1e-6))) for say in self.says]
        self._good, self._response = good, response
        self._weight = self._poisson_weight()

    def summed(self, images: Sequence[Floats]) -> Floats:
        return np.asarray(sum(say * image for say, image in zip(self.says, images, strict=True)), np.float32)

    def _rates(self) -> list[Floats]:
        return [view.counts / np.maximum(view.weight, np.float32(1e-30)) * self._good for view in self._views]

    def _poisson_weight(self) -> Floats:
        """The sum's mean over its variance."""
        seen = np.maximum(box_mean(self._good, _LOCAL), np.float32(1e-6))
        means = [np.maximum(box_mean(rate, _LOCAL) / seen, 0) + 1 for rate in self._rates()]
        pairs = zip(self.says, means, self._views, strict=True)
        variance = sum(say * say * mean / np.maximum(view.weight, np.float32(1e-12)) for say, mean, view in pairs)
        return np.asarray(self.summed(means) / np.maximum(variance, np.float32(1e-30)) * self._good, np.float32)

    def view(self, excess: Floats | float = 0) -> View:
        """Without the `excess` that sources have by being seen through other PSFs than the mean."""
        views = self._views
        typical = math.fsum(factor * view.background.typical for factor, view in zip(self.factors, views, strict=True))
        sky = self.summed([view.background.sky for view in views])
        plain = all(view.background.is_all_sky for view in views)
        background = Background(sky if plain else self.summed([view.background.total for view in views]), sky, typical)
        noise = sorted((view.noise for view in views), key=lambda own: own.share)[len(views) // 2]
        counts = (self.summed(self._rates()) - excess) * self._weight
        return View(views[0].grid, counts.astype(np.float32), self._weight, background, noise, self._response)
