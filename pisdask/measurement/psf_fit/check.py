"""Checking a given PSF in every run, and sparing the result the worst of one that is too wide.

Too narrow a PSF only leaves some blur. Too wide a one sharpens beyond the scene, into rings and specks.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pisdask.arrays import Kernel
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.survey import Mapper, Reader
from pisdask.calibration.time_course import Moment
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

T = TypeVar("T", Calibration, Moment)
TOLD = "warning"  # the topic of a note that a tuned run would warn of
_OTHER_SHAPE = "the image's point sources have another shape than the PSF; --psf auto measures theirs"
_CLEARLY = 12  # A width is clearly off at these odds, and by one part in as many.
_SOFTENED = 0.35  # of the excess variance; all of it would blur sharp things more than it gains
_CAUTIOUS = 20  # iterations


@dataclass(frozen=True, eq=False)
class CheckedTuning(ChannelTuning):
    """`whole` is the PSF to check, if any, of which `psf` may be the core. An empty `softening` is `auto`."""

    whole: Psf | None
    softening: tuple[float, ...]

    def __call__(self, read: Reader, mapper: Mapper, attempts: int = 8) -> Calibration:
        tuned = super().__call__(read, mapper, attempts)
        if tuned.unchanged:
            return tuned
        if self.whole and not tuned.warnings:  # else the data lack the noise or the positive light that it counts on
            sample = PsfSample.of(read, self._surveyed(self.layout.planes), self.psf, tuned.photometry, tuned.flaws)
            tuned = self._checked(tuned, sample, self.whole) if sample.patches else tuned
        return self._softened(tuned, np.array(self.softening), 0) if self.softening else tuned

    def _checked(self, tuned: Calibration, sample: PsfSample, whole: Psf) -> Calibration:
        found, widths = stretch_for(sample, whole, self.psf, 1), np.array(geometry.fwhm(whole.kernel))
        if share_of(_clearness(found)).any() and not self.psf.haze and (points := points_in(sample, whole)):
            # Sources that agree have the last word, but may have a size of their own, and so only ever lower a claim.
            found = replace(found, logs=np.median([found.logs, points.logs, 0 * widths], 0))
        if (clear := _clearness(found)).max() > 1:
            tuned = _told(tuned, _warning(found, widths, int(clear.argmax()), bool(self.psf.haze)))
        elif KEPT_SMOOTH in tuned.notes and has_other_points(sample, whole):
            tuned = _told(tuned, _OTHER_SHAPE)
        # A cone that is too wide shows as a focus that is too short, and needs only the fewer iterations.
        sure = share_of(clear) * ((found.logs > 0) if self.psf.haze else (found.logs < 0))
        excess = _SOFTENED * sure * np.maximum(-np.expm1(2 * found.logs), 0) * (widths / FWHM_PER_SIGMA) ** 2
        return self._softened(tuned, excess.round(2), float(sure.max())) if tuned.solves else tuned

    def _softened(self, tuned: Calibration, variances: Kernel, sure: float) -> Calibration:
        if not self.request.is_searched:
            return tuned
        softening = tuple(variances.tolist()) * bool(variances.any())

        def changed(own: T) -> T:
            fewer = 0 if self.request.iterations else round(sure * max(own.iterations - _CAUTIOUS, 0))
            return replace(own, weights=replace(own.weights, softening=softening), iterations=own.iterations - fewer)

        course = tuned.course and replace(tuned.course, moments=tuple(map(changed, tuned.course.moments)))
        return changed(replace(tuned, course=course))


def _told(tuned: Calibration, message: str) -> Calibration:
    """Only a tuned run warns. Who sets the solver by hand may want just this PSF, and is only told."""
    if tuned.solves:
        return replace(tuned, warnings=(message,))
    return replace(tuned, notes=(*tuned.notes, (TOLD, message)))


def _clearness(found: Widths) -> Kernel:
    """For each axis, above 1 if its width is clearly off."""
    odds = found.changed / np.maximum(1 - found.changed, 1e-9)
    return np.asarray(np.minimum(np.log1p(odds) / np.log1p(_CLEARLY), _CLEARLY * np.abs(found.logs)))


def _warning(found: Widths, widths: Kernel, axis: int, is_cone: bool) -> str:
    better, given = (" x ".join(f"{own:.3g}" for own in line) for line in (widths * np.exp(found.logs), widths))
    what, kind = "PSF's cone" if is_cone else "PSF", "wide" if (found.logs[axis] < 0) != is_cone else "narrow"
    return (
        f"the {what} looks too {kind}: the image suggests a FWHM of {better} px, not {given}. Add --psf-refine, "
        f"which fits it as about --psf-stretch {as_widths(np.exp(found.logs), 3)} would"
    )
