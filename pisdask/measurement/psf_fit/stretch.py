"""By how much any PSF has to be stretched, as the sample's spectrum, its haze and trial solves say."""

from functools import partial

import numpy as np

from pisdask.arrays import Kernel
from pisdask.measurement.psf_fit.cone import REACH, Cone
from pisdask.measurement.psf_fit.sample import PsfSample
from pisdask.measurement.psf_fit.trials import Trials
from pisdask.psf import geometry
from pisdask.psf.blind.posterior import SPREAD
from pisdask.psf.blind.widths import Widths, WidthSearch
from pisdask.psf.prepare import Psf

_WITH_APERTURE = np.array([3, 1, 1]) / 3  # how a focus grows along each axis as a high NA falls


def stretch_for(sample: PsfSample, psf: Psf, parts: Psf, odds: float) -> Widths:
    """`parts` is `psf` in parts, and `odds` are those that it is wrong. Only a suspicion is followed up by trials."""
    kernel = sample.kernel_of(psf)
    if parts.haze:
        longer = partial(_stretched, geometry.within(kernel, [REACH] * 2), _WITH_APERTURE)
        found = Cone(sample, parts).posterior(longer, np.array([SPREAD]), np.zeros(1))
        return Widths(found.values * _WITH_APERTURE, found.errors * _WITH_APERTURE, found.changed.repeat(3))
    search = WidthSearch(sample.spectrum(np.array(geometry.fwhm(kernel))), kernel)
    widths = search.widths(odds)
    if kernel.ndim == 3 or not np.isfinite(widths.errors).all() or widths.changed.max() < 3 / 5:
        return widths
    first = float(search.widths(np.inf).logs.mean())
    return search.widths(odds, Trials(sample, kernel).width(partial(_stretched, kernel, np.ones(2)), first))


def _stretched(kernel: Kernel, shares: Kernel, log: Kernel | float) -> Kernel:
    return np.asarray(geometry.stretched(kernel[None], np.exp(log * shares))[0])
