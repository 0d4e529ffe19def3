"""From a few pieces of a channel to its flaws and its camera. Each step works on what the earlier ones left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from pisdask.arrays import Kernel
from pisdask.calibration import advice
from pisdask.calibration.detector.destriping import Crossing, destriped, still_striped
from pisdask.calibration.flaws.border import measure_border
from pisdask.calibration.flaws.negatives import has_negative_sources
from pisdask.calibration.flaws.padding import measure_padding
from pisdask.calibration.flaws.saturation import measure_top
from pisdask.calibration.flaws.screening import Flaws, Screened
from pisdask.calibration.noise.camera import (
    EVIDENCE,
    NOTHING_GIVEN,
    Given,
    Kind,
    Range,
    camera_of,
    fit_camera,
    rounded,
    zero_of_counts,
)
from pisdask.calibration.noise.depth import DepthRule, measure_depth
from pisdask.calibration.noise.levels import MARGIN, Places, measure_levels
from pisdask.calibration.noise.smooth import has_plateaus, is_filtered, is_noise_free, measure_smooth
from pisdask.calibration.noise.spectrum import known_correlation, measure_spectrum
from pisdask.calibration.patch import Camera, Patch, Photometry
from pisdask.model.pixel_noise import Correlation

_ROUNDS = 3  # of finding outliers. Where they are many, the first finds only the strong ones.
_NOISE_FREE_PEAK = 1e5  # photons that data without noise are taken to have; the usual weights then smooth little
_ROUGH = "none are looked for, since the pixels vary far more than the given camera allows; check --gain"
_SMOOTH = (
    "the image has no fine noise: it was already filtered, or its noise went through the PSF, as in a radio map. That "
    "limits what can be sharpened; restore the unfiltered image, or give --correlation none if it has no noise at all"
)
_NEGATIVE = (
    "the image has negative sources, as a difference image does. The model has no negative light, so they come out "
    "too shallow; restore the images before subtracting them, or give such places to --mask"
)


@dataclass(frozen=True)
class KnownNoise:
    """The variance map holds at `level`, and each further `light` adds as much again.

    `spectra` are as in a `Correlation`.
    """

    level: float
    light: float
    spectra: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Checks:
    """Which flaws to look for, and the noise if that is `known`."""

    padding: bool = True
    saturation: bool = True
    outliers: bool = True
    correlation: bool = True
    stripes: bool = True
    known: KnownNoise | None = None


@dataclass(frozen=True)
class Diagnosis:
    flaws: Flaws
    photometry: Photometry
    kind: Kind
    notes: tuple[tuple[str, str], ...] = ()  # what was found, by topic
    warnings: tuple[str, ...] = ()
    blank: bool = False  # whether all pixels are equal
    cautions: tuple[str, ...] = ()  # as in a `Calibration`


def diagnose(pieces: Sequence[Patch], psf: Kernel, given: Given, checks: Checks, crossing: Crossing) -> Diagnosis:
    """The flaws are measured without `given`, so a run's printed camera repeats that run.

    Only a camera's pattern cannot be taken out without its offset.
    """
    asked, trusted = given, NOTHING_GIVEN
    if pattern := pieces[0].pattern:
        offset = pattern.levels.offset if given[1] is None else given[1]
        if offset is None:  # it is measured first, since dividing by the flat around a wrong one would hide it
            raw, unasked = [replace(own, pattern=None) for own in pieces], replace(checks, stripes=False)
            offset = diagnose(raw, psf, given, unasked, crossing).photometry.camera.offset
        given, trusted = (given[0], offset, given[2]), (None, offset, None)
    photometry, flaws = Photometry(Camera(offset=trusted[1] or 0.0), _typical_exposure(pieces)), Flaws()

    @cache  # most steps find nothing, and so change nothing
    def under(flaws: Flaws, photometry: Photometry) -> list[Screened]:
        return [flaws.screen(piece, photometry, psf) for piece in pieces]

    def screened() -> list[Screened]:
        return under(flaws, photometry)

    def measured(sample: Sequence[Screened]) -> _Noise:
        return _noise_of([part.patch for part in sample], psf, checks, flaws.depth)

    if checks.padding:
        flaws = replace(flaws, padding=measure_padding([piece.values for piece in pieces]))
        flaws = replace(flaws, border=measure_border([part.patch for part in screened()]))
    if checks.saturation:
        pairs = zip(pieces, screened(), strict=True)
        saturation, top = measure_top(
            [np.where(np.isnan(part.patch.values), np.nan, own.values) for own, part in pairs]
        )
        flaws = replace(flaws, saturation=saturation, top=top)
    if pieces[0].variance is not None:
        depth = measure_depth([part.patch for part in screened()], sources=not checks.known)
        flaws = replace(flaws, depth=depth)
    if not any(np.isfinite(part.patch.values).any() for part in screened()):
        flaws = Flaws(depth=flaws.depth)
    noise = measured(screened())
    for _ in range(_ROUNDS * bool(pattern)):  # its depth follows the camera
        photometry = replace(photometry, camera=noise.camera(trusted))
        noise = measured(screened())
    if checks.stripes and noise.kind != "noise-free":
        before, flaws = flaws, destriped([part.patch for part in screened()], flaws, photometry, psf, crossing)
        noise = measured(screened()) if flaws != before else noise
    if noise.kind == "noise-free":  # without noise, nothing tells a flaw from the scene
        flaws = Flaws(depth=flaws.depth)
    sample = screened()
    for _ in range(_ROUNDS * (checks.outliers and noise.kind != "noise-free")):
        flaws = replace(flaws, outliers=True, correlation=noise.correlation)
        photometry = replace(photometry, camera=noise.camera(trusted))
        earlier, sample = sample, screened()
        if all(np.array_equal(old.outliers, new.outliers) for old, new in zip(earlier, sample, strict=True)):
            break
        noise = measured(sample)
    flaws, photometry = replace(flaws, correlation=noise.correlation), replace(photometry, camera=noise.camera(given))
    if rough := flaws.outliers and asked != NOTHING_GIVEN and _is_rougher(sample, noise.camera(), photometry.camera):
        flaws = replace(flaws, outliers=False)
    photometry = replace(photometry, exposed=_is_exposed([part.patch for part in sample], photometry))
    # Read noise puts the zero below no light. A black level may really hide lower values, though.
    if noise.span.least >= 0 > photometry.camera.zero and not noise.span.is_piled:
        photometry = replace(photometry, non_negative=True)
    moving = still_striped([part.patch for part in sample], psf) if checks.stripes and noise.correlation else []
    found = advice.findings(flaws, photometry, pieces, sample, bool(moving))
    notes = tuple(own for own in found if not (checks.known and own[0] == "noise"))
    notes += (("outliers", _ROUGH),) * rough
    negative = noise.kind == "camera" and has_negative_sources([part.patch for part in sample], psf)
    warnings = (_NEGATIVE,) * negative + (_SMOOTH,) * (noise.is_smooth and not moving)
    cautions = advice.doubts(pieces, [part.patch for part in sample], photometry, asked, moving)
    return Diagnosis(flaws, photometry, noise.kind, notes, warnings, noise.span.least == noise.span.most, cautions)


@dataclass(frozen=True, eq=False)
class _Noise:
    kind: Kind
    span: Range
    camera: Callable[..., Camera]  # of what is given
    correlation: Correlation | None = None
    is_smooth: bool = False


def _noise_of(sample: Sequence[Patch], psf: Kernel, checks: Checks, depth: DepthRule) -> _Noise:
    pieces = [(patch.values, patch.depth) for patch in sample]
    span = Range.of([values for values, _ in pieces])
    if known := checks.known:
        camera = partial(camera_of, depth.variance / known.light, known.level - known.light)
        return _Noise("camera", span, camera, known_correlation(known.spectra, psf) if checks.correlation else None)
    places = Places.of(pieces, span.least, span.most)
    least = min(span.least, 0.0)
    free = _Noise("noise-free", span, partial(camera_of, (span.most - least) / _NOISE_FREE_PEAK or 1.0, least))
    if not len(places.mean):
        return _Noise("counts", span, partial(camera_of, 1, 0)) if span.least >= 0 and span.step == 1 else free
    levels, correlation = measure_levels(places, psf, span.rounding), None
    if checks.correlation and (smooth := measure_smooth(pieces, places, psf, levels, span.rounding)):
        return _Noise("camera", span, partial(fit_camera, smooth[0], span), smooth[1], is_smooth=True)
    faint = is_noise_free(places, psf)
    zero, finest = None if faint else zero_of_counts(levels, span), levels.variance[0]
    # A filter can leave as much fine noise as counts would have, but not white noise.
    if checks.correlation and not (faint and places.blank) and (zero is None or not places.are_white):
        levels, correlation = measure_spectrum(pieces, psf, levels, span)
    if zero is not None and levels.variance[0] <= MARGIN * finest:  # fine texture may suggest a slight correlation
        return _Noise("counts", span, partial(camera_of, span.step, zero))
    if faint and not correlation:
        return free
    if plateaus := bool(correlation) and has_plateaus(pieces, span):  # they hide most of the noise, except on slopes
        levels = replace(levels, variance=levels.variance + (MARGIN - 1) * levels.variance.min())
    is_smooth = checks.correlation and (plateaus or is_filtered(levels, correlation, span.rounding))
    return _Noise("camera", span, cache(partial(fit_camera, levels, span)), correlation, is_smooth)


def _is_rougher(sample: Sequence[Screened], measured: Camera, taken: Camera) -> bool:
    """Whether the data's own noise far exceeds that of the camera that is `taken`, at their mean value.

    Ordinary pixels would then pass for outliers.
    """
    level = np.concatenate([part.patch.values[np.isfinite(part.patch.values)] for part in sample]).mean(dtype=float)
    own, allowed = ((level - camera.zero) / camera.gain for camera in (measured, taken))
    return bool(own > MARGIN * allowed > 0)


def _typical_exposure(pieces: Sequence[Patch]) -> float:
    known = [piece.exposure[np.isfinite(piece.values)] for piece in pieces if piece.exposure is not None]
    return rounded(float(np.median(np.concatenate(known))), 3) if known else 1.0


def _is_exposed(patches: Sequence[Patch], photometry: Photometry) -> bool:
    """Whether a background image explains the data better as it is than times the exposure.

    Sources only add light, so a background is taken as right if the two differ by a constant factor near 1.
    """
    maps = [
        (p.values, p.background, p.exposure) for p in patches if p.background is not None and p.exposure is not None
    ]
    if not maps:
        return False
    values, background, exposure = np.concatenate([np.reshape(three, (3, -1)) for three in maps], 1).astype(float)
    good, offset = np.isfinite(values), photometry.camera.offset
    light, background, exposure = values[good] - offset, np.maximum(background[good] - offset, 0), exposure[good]
    light = np.clip(light, 0, max(np.quantile(light, 0.99), 3 / photometry.camera.gain))

    def misfit(model: np.ndarray) -> float:
        # Each may be raised, by sources that are spread evenly, but only at a cost.
        mean = model + np.maximum(light.sum() - model.sum(), 0) * exposure / exposure.sum() + 1e-9 * light.mean()
        return float(np.sum(mean - light * np.log(mean)) * photometry.camera.gain)

    return bool(background.any() and light.any() and misfit(background) < misfit(background * exposure) - EVIDENCE)
