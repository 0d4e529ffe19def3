"""How wide a widefield PSF's cone is, from how well a scene under it explains the binned stack.

Too wide a cone puts light where the data have none, and no scene can take that away. Too narrow a one cannot follow the
light as it spreads. A spectrum says less, since real objectives pass their steepest rays only in part.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from pisdask.arrays import Kernel
from pisdask.calibration import haze
from pisdask.measurement.psf_fit.downhill import enclosed
from pisdask.measurement.psf_fit.sample import PsfSample
from pisdask.psf.blind.posterior import Posterior
from pisdask.psf.core_and_haze import whole_in_bins
from pisdask.psf.prepare import Psf
from pisdask.psf.varying.field import Field

REACH = 112  # pixels from the axis; what lies further out is a level in any cell
_ITERATIONS = 40
_MODES = 30  # The misfit of bright bins is the model's own, and counts as that of so many independent values.
_STEP = 0.25  # of the logarithm of the focus's length


class Cone:
    """For the sample's first patch, and a `psf` that is in parts."""

    def __init__(self, sample: PsfSample, psf: Psf) -> None:
        assert psf.haze
        view, self._haze = sample.view(psf.kernel, haze=psf.haze), psf.haze
        self._view = haze.binned(view.grid.region, psf.haze, view.part, spiky=False)
        # Light from beyond a small field leads the trials astray, and so does a PSF that one kernel has to stand for.
        self._doubt = _STEP / 3 * max(REACH / math.sqrt(view.counts[0].size), 1) ** 0.5 * (3 if psf.field else 1)

    def misfit(self, kernel: Kernel) -> float:
        """At least 1, since a fit that is better than the noise is no better."""
        view = self._view
        whole = Field.of(whole_in_bins(kernel[None], kernel, self._haze.bin, len(view.counts))[0])
        own = replace(self._haze, whole=whole, radius=min(self._haze.radius, REACH // 2))
        mean = haze.solved(replace(view, response=haze.binned_response(own)), _ITERATIONS).prediction() * view.weight
        return max(1.0, float(np.mean(((view.counts - mean) ** 2 / np.maximum(mean, 1))[view.weight > 0])))

    def posterior(self, kernel_of: Callable[[Kernel], Kernel], spreads: Kernel, start: Kernel) -> Posterior:
        """Of one unknown that is 0 as given, by a parabola through the three best trials."""
        (spread,), (first,) = spreads, start

        def with_prior(at: float) -> float:
            return self.misfit(kernel_of(np.array([at]))) * math.exp((at / spread) ** 2 / _MODES)

        places, misfits = enclosed(with_prior, first, _STEP, _STEP / 2.5)
        near = slice(low := min(max(int(misfits.argmin()) - 1, 0), len(places) - 3), low + 3)
        grid = np.linspace(places[near][0], places[near][-1], 201)
        curve = np.maximum(np.polyval(np.polyfit(places[near], misfits[near], 2), grid), misfits.min() / 2)
        costs = _MODES / 2 * np.log(curve)
        mean = (weights := special.softmax(-costs)) @ grid
        error = math.hypot(math.sqrt(weights @ (grid - mean) ** 2), self._doubt)
        changed = special.expit((mean / error) ** 2 / 2 - math.log(math.hypot(spread, error) / error))
        return Posterior(np.full(1, changed * mean), np.full(1, error), np.full(1, changed), float(costs.min()))
