"""Fitting a given PSF to a sample: a microscope's optics, or any other PSF's widths."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.measurement.psf_fit.cone import REACH, Cone
from pisdask.measurement.psf_fit.sample import PsfSample
from pisdask.measurement.psf_fit.stretch import stretch_for
from pisdask.psf import geometry
from pisdask.psf.blind.fitted import Fitted
from pisdask.psf.blind.optics import Optics
from pisdask.psf.blind.posterior import ASKED, Measurement, Posterior, SpectralFit
from pisdask.psf.parametric.registry import Bound
from pisdask.psf.prepare import Psf
from pisdask.psf.stars.likeness import FEWEST
from pisdask.psf.stars.measuring import shows_points
from pisdask.psf.stars.refining import POINTS, Agreement, agreement
from pisdask.psf.stars.stretches import Stretch, stretches
from pisdask.regions import Shape

Wider = Callable[[], tuple[Sequence[Floats], Sequence[Shape]]]  # gives more of the image, and where its parts start
_ENOUGH, _MOST = 8, 24  # point sources; so many fix a width to a few thousandths
_OWN_SIZE = 0.05  # of the logarithm of the width
_NOTHING = Fitted(note="not refined, as the image is too small, or has too little detail or no noise")
_SPECTRUM_REACH = 48  # pixels from the axis, beyond which a PSF adds nothing to the frequencies that count


def _compact_sources(sample: PsfSample, psf: Psf, wider: Wider | None = None) -> list[Stretch]:
    """A sample that holds only a few is widened."""
    found = stretches(psf, [own.values for own in sample.patches], sample.origins, _MOST)
    if wider and POINTS * len(found) < sum(own.fits for own in found) < _ENOUGH:
        found = stretches(psf, *wider(), _MOST)
    return found


def points_in(sample: PsfSample, psf: Psf) -> Agreement | None:
    return agreement(_compact_sources(sample, psf), geometry.resolved(psf.kernel))


def _sharpest(sources: Sequence[Stretch]) -> Measurement | None:
    """Of sources that do not pass for points, the sharper ones that have the PSF's shape are only a little wider."""
    logs = [own.logs[-2:].mean() for own in sources if own.fits]
    return Measurement(float(np.quantile(logs, 1 / 4)) - _OWN_SIZE / 2, _OWN_SIZE) if len(logs) >= FEWEST else None


def has_other_points(sample: PsfSample, psf: Psf) -> bool:
    """Whether it shows point sources that no stretch of the PSF fits."""
    patches = [own.values for own in sample.patches]
    fitting = [own.fits for own in stretches(psf, patches, sample.origins, _ENOUGH)]
    return sum(fitting) <= POINTS * len(fitting) and shows_points(patches, sample.origins)


def refined(sample: PsfSample, psf: Psf, parts: Psf, model: Bound | None, wider: Wider) -> Fitted:
    """`parts` is `psf` in parts, and `model` what it was made from."""
    if not sample.patches:
        return _NOTHING
    if model and model.is_microscope:
        return _optics(sample, psf, parts, model)
    if points := agreement(sources := _compact_sources(sample, psf, wider), geometry.resolved(psf.kernel)):
        logs, errors, origin = points.logs, points.errors, f"{points.count} point sources"
    else:
        found = stretch_for(sample, psf, parts, ASKED, _sharpest(sources))
        logs, errors, origin = found.logs, found.errors, "the image"
    if not np.isfinite(errors).any():
        return _NOTHING
    stretch = np.exp(logs).round(3)  # so that another machine's last digits give the same PSF
    changes = " x ".join(f"{factor - 1:+.1%}" for factor in stretch)
    doubts = " x ".join(f"{error:.1%}" if error < np.inf else "fixed" for error in errors)
    note = f"refined on {origin} (errors {doubts}), which changed its widths by {changes}"
    spec = model.stretched(stretch) if model else None
    return Fitted(spec, () if spec else tuple(stretch.tolist()), note, own=bool(points))


def _optics(sample: PsfSample, psf: Psf, parts: Psf, model: Bound) -> Fitted:
    if (spectrum := sample.spectrum(np.array(geometry.fwhm(psf.kernel)))).is_empty or not spectrum.is_noisy:
        return _NOTHING
    optics = Optics(model.limited(spectrum.shape[0], _SPECTRUM_REACH))
    if parts.haze and not optics.sizes:
        wide, cone = Optics(model.limited(spectrum.shape[0], REACH)), Cone(sample, parts)
        return optics.fitted(
            lambda own, start: cone.posterior(partial(wide.kernel, own), wide.spreads, start), spectrum
        )

    def search(spherical: float, start: Kernel) -> Posterior:
        starts = [start + own * optics.spreads * (np.arange(len(start)) == 0) for own in (0, 1, 2)]
        fit = SpectralFit(
            spectrum, lambda own: spectrum.expected(optics.kernel(spherical, own)), optics.spreads, starts
        )
        return fit.posterior(1)

    return optics.fitted(search, spectrum, lambda kernel: points_in(sample, Psf(kernel)))
