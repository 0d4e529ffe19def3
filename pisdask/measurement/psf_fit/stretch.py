"""By how much any PSF has to be stretched, as the sample's spectrum, its haze and trial solves say."""

from functools import partial

import numpy as np

from pisdask.arrays import Kernel
from pisdask.measurement.psf_fit.cone import REACH, Cone
from pisdask.measurement.psf_fit.sample import PsfSample
from pisdask.measurement.psf_fit.trials import Trials
from pisdask.psf import geometry
from pisdask.psf.blind.posterior import ASKED, SPREAD
from pisdask.psf.blind.widths import Widths, WidthSearch
from pisdask.psf.prepare import Psf
from pisdask.significance import share_of

_WITH_APERTURE = np.array([3, 1, 1]) / 3  # how a focus grows along each axis as a high NA falls


def stretch_for(sample: PsfSample, psf: Psf, parts: Psf, odds: float) -> Widths:
    """`parts` is `psf` in parts, and `odds` are those that it is wrong. Only a suspicion is followed up by trials."""
    kernel = sample.kernel_of(psf)
    if parts.haze:
        longer = partial(_stretched, geometry.within(kernel, [REACH] * 2), _WITH_APERTURE)
        found = Cone(sample, parts).posterior(longer, np.array([SPREAD]), np.zeros(1))
        return Widths(found.values * _WITH_APERTURE, found.errors * _WITH_APERTURE, found.changed.repeat(3))
    spectrum = sample.spectrum(np.array(geometry.fwhm(kernel)))
    widths = (search := WidthSearch(spectrum, kernel, needs_noise=odds < ASKED)).widths(odds)
    if kernel.ndim == 3 or not np.isfinite(widths.errors).all() or widths.changed.max() < 3 / 5:
        return widths
    trials, wider = Trials(sample, kernel), partial(_stretched, kernel, np.ones(2))
    widths = search.widths(odds, trials.width(wider, float(search.widths(np.inf).logs.mean())))
    if widths.logs.mean() >= 0:
        return widths
    # Many a flaw looks sharp. Under a PSF that is really too wide, the solve fits worse too.
    sure = float(share_of(trials.cost(kernel) - trials.cost(wider(widths.logs.mean()))))
    return Widths(sure * widths.logs, widths.errors, sure * widths.changed)


def _stretched(kernel: Kernel, shares: Kernel, log: Kernel | float) -> Kernel:
    return np.asarray(geometry.stretched(kernel[None], np.exp(log * shares))[0])
