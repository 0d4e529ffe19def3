"""Checking a given PSF in every run, and sparing the result the worst of one that is too wide.

Too narrow a PSF only leaves some blur. Too wide a one sharpens beyond the scene, into rings and specks.
"""

from dataclasses import dataclass, replace

import numpy as np

from pisdask.arrays import Kernel
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.survey import Mapper, Reader
from pisdask.measurement.psf_fit.refine import has_other_points, points_in
from pisdask.measurement.psf_fit.sample import PsfSample
from pisdask.measurement.psf_fit.stretch import stretch_for
from pisdask.psf import geometry
from pisdask.psf.blind.widths import Widths
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.psf.parametric.registry import as_widths
from pisdask.psf.prepare import Psf
from pisdask.significance import share_of
from pisdask.tuning.by_search import KEPT_SMOOTH
from pisdask.tuning.channel import ChannelTuning

_OTHER_SHAPE = "the image's point sources have another shape than the PSF; --psf auto measures theirs"
_CLEARLY = 12  # A width is clearly off at these odds, and by one part in as many.
_SOFTENED = 0.4  # of the excess variance. With all of it, sharp things come out wider than Richardson-Lucy leaves them.
_CAUTIOUS = 20  # iterations


@dataclass(frozen=True, eq=False)
class CheckedTuning(ChannelTuning):
    """`whole` is the PSF of which `psf` may be the core. `softens` says whether the result may be smoothed."""

    whole: Psf
    softens: bool

    def __call__(self, read: Reader, mapper: Mapper, attempts: int = 8) -> Calibration:
        tuned = super().__call__(read, mapper, attempts)
        if tuned.warnings:  # the data lack the noise or the positive light that the check counts on
            return tuned
        blocks = self._surveyed(self.layout.planes)
        if not (sample := PsfSample.of(read, blocks, self.psf, tuned.photometry, tuned.flaws)).patches:
            return tuned
        found, widths = stretch_for(sample, self.whole, self.psf, 1), np.array(geometry.fwhm(self.whole.kernel))
        if share_of(_clearness(found)).any() and not self.psf.haze and (points := points_in(sample, self.whole)):
            # Sources that agree have the last word, but may have a size of their own, and so only ever lower a claim.
            found = replace(found, logs=np.median([found.logs, points.logs, 0 * widths], 0))
        clear = _clearness(found)
        if clear.max() > 1:
            tuned = replace(tuned, warnings=(_warning(found, widths, int(clear.argmax()), bool(self.psf.haze)),))
        elif KEPT_SMOOTH in tuned.notes and has_other_points(sample, self.whole):
            tuned = replace(tuned, warnings=(_OTHER_SHAPE,))
        if not (self.softens and self.request.is_searched):
            return tuned
        # A cone that is too wide shows as a focus that is too short, and needs only the fewer iterations.
        sure = share_of(clear) * ((found.logs > 0) if self.psf.haze else (found.logs < 0))
        excess = _SOFTENED * sure * np.maximum(-np.expm1(2 * found.logs), 0) * (widths / FWHM_PER_SIGMA) ** 2
        return (
            self._softened(tuned, tuple(excess.round(2).tolist()) * bool(excess.round(2).any()), float(sure.max()))
            if sure.any()
            else tuned
        )

    def _softened(self, tuned: Calibration, excess: tuple[float, ...], sure: float) -> Calibration:
        def fewer(iterations: int) -> int:
            return self.request.iterations or iterations - round(sure * max(iterations - _CAUTIOUS, 0))

        if course := tuned.course:
            moments = (
                replace(own, iterations=fewer(own.iterations), weights=replace(own.weights, excess=excess))
                for own in course.moments
            )
            course = replace(course, moments=tuple(moments))
        weights = replace(tuned.weights, excess=excess)
        return replace(tuned, weights=weights, iterations=fewer(tuned.iterations), course=course)


def _clearness(found: Widths) -> Kernel:
    """For each axis, above 1 if its width is clearly off."""
    odds = found.changed / np.maximum(1 - found.changed, 1e-9)
    return np.asarray(np.minimum(np.log1p(odds) / np.log1p(_CLEARLY), _CLEARLY * np.abs(found.logs)))


def _warning(found: Widths, widths: Kernel, axis: int, is_cone: bool) -> str:
    better, given = (" x ".join(f"{own:.3g}" for own in line) for line in (widths * np.exp(found.logs), widths))
    is_wide = bool(found.logs[axis] < 0)
    kind = (
        f"'s cone looks too {'narrow' if is_wide else 'wide'}"
        if is_cone
        else f" looks too {'wide' if is_wide else 'narrow'}"
    )
    return (
        f"the PSF{kind}: the image suggests a FWHM of {better} px, not {given}. Add --psf-refine, which fits it as "
        f"about --psf-stretch {as_widths(np.exp(found.logs), 3)} would"
    )
