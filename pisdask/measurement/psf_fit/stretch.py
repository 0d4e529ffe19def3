"""By how much any PSF has to be stretched, as the sample's spectrum, its haze and trial solves say."""

from functools import partial

import numpy as np

from pisdask.arrays import Kernel
from pisdask.measurement.psf_fit.cone import REACH, Cone
from pisdask.measurement.psf_fit.sample import PsfSample
from pisdask.measurement.psf_fit.trials import Trials
from pisdask.psf import geometry
from pisdask.psf.blind.posterior import ASKED, SPREAD, Measurement
from pisdask.psf.blind.widths import Widths, WidthSearch
from pisdask.psf.prepare import Psf
from pisdask.significance import share_of

_MATTERS = 20  # A width that is off by less than one part in so many is not worth any trials.
_WITH_APERTURE = np.array([3, 1, 1]) / 3  # how a focus grows along each axis as a high NA falls


def stretch_for(sample: PsfSample, psf: Psf, parts: Psf, odds: float, hint: Measurement | None = None) -> Widths:
    """`parts` is `psf` in parts, and `odds` are those that it is wrong. Only a suspicion is followed up by trials.

    A `hint` of the width across stands in for those, unless they show that it is too wide.
    """
    kernel = sample.kernel_of(psf)
    if parts.haze:
        longer = partial(_stretched, geometry.within(kernel, [REACH] * 2), _WITH_APERTURE)
        found = Cone(sample, parts).posterior(longer, np.array([SPREAD]), np.zeros(1))
        return Widths(found.values * _WITH_APERTURE, found.errors * _WITH_APERTURE, found.changed.repeat(3))
    spectrum = sample.spectrum(np.array(geometry.fwhm(kernel)))
    widths = (search := WidthSearch(spectrum, kernel, needs_noise=odds < ASKED)).widths(odds)
    off, chance = _MATTERS * widths.logs.mean(), widths.changed.max()
    is_suspect, leans_wide = abs(off) > 1 and chance > 3 / 5, off < -1 and chance > 1 / 4
    if not np.isfinite(widths.errors).all() or not (is_suspect or leans_wide or odds >= ASKED):
        return widths
    trials, wider = Trials(sample, kernel), partial(_stretched, kernel, np.ones(kernel.ndim))
    if kernel.ndim == 3:
        if widths.logs.mean() >= 0 or not trials.is_strained(wider):
            return widths
        # Trials on a stack are slow and rough, so they only narrow what is plainly too wide.
        more = trials.width(partial(_stretched, _stretched(kernel, widths.logs, 1), np.ones(3)), -1 / 10).value
        return Widths(widths.logs + min(more, 0), widths.errors, np.ones(3))
    if not (is_suspect or odds >= ASKED or trials.is_strained(wider)):
        return widths
    measured = trials.width(wider, hint.value if hint else float(search.widths(np.inf).logs.mean()))
    measured = hint if hint and hint.value < measured.value + measured.error else measured
    widths = search.widths(odds, measured)
    if widths.logs.min() >= 0 or measured.value + 2 * measured.error < 0:
        return widths
    # Many a flaw looks sharp. Under a PSF that is really too wide, the solve fits worse too.
    sure = float(share_of(trials.cost(kernel) - trials.cost(_stretched(kernel, widths.logs, 1))))
    return Widths(sure * widths.logs, widths.errors, sure * widths.changed)


def _stretched(kernel: Kernel, shares: Kernel, log: Kernel | float) -> Kernel:
    return np.asarray(geometry.stretched(kernel[None], np.exp(log * shares))[0])
