"""What the user is told of the images once they are aligned."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.calibration.advice import on_stripes
from pisdask.calibration.noise.camera import rounded
from pisdask.inputs.several.coadd_layers import Coadd
from pisdask.joint.matching.alignment import Wanted
from pisdask.joint.sensor import Sensor
from pisdask.measurement.goodness import FAR_OFF
from pisdask.monitor.events import Note
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA

_SHOWN = 5
_MOST_TOLD = 4  # of the cameras' findings
_LOOSE = 1 / 2  # of a pixel


def rows_of(labels: Sequence[str], coadd: Coadd) -> list[dict[str, Any]]:
    """For each image. Places are in pixels of the grid, and a list of a value holds one for each channel."""
    alignment, rows = coadd.alignment, []
    for number, (label, frame) in enumerate(zip(labels, coadd.frames, strict=True)):
        exposures = [alignment.exposure(frame, number, channel) for channel in alignment.levels]
        shift = list(alignment.shifts[number]) if alignment.shifts else [0.0] * len(frame.placement.shape)
        dips = (own.throughput * alignment.levels[own.channel].sensors[0].dip for own in exposures)
        blanks = [replace(own, background=own.background - dip) for own, dip in zip(exposures, dips, strict=True)]
        values: dict[str, list[Any]] = {
            "throughput": [own.throughput for own in exposures],
            "background": [rounded(own.background) for own in blanks],
            "noise": [rounded(own.noise, 4) for own in blanks],
            "fwhm": [round(float(FWHM_PER_SIGMA * np.sqrt(own.psf.variances[-2:].mean())), 2) for own in exposures],
            "fit": [levels.misfits[number] if levels.misfits else None for levels in alignment.levels.values()],
        }
        row = {"input": label, "offset": (exposures[0].placement.to_grid(np.zeros(len(shift))).round(3) + 0).tolist()}
        row |= {"shift": shift, "shift_error": alignment.errors[number] if alignment.errors else None}
        rows.append(row | {name: own[0] if len(own) == 1 else own for name, own in values.items()})
    return rows


def some_of(labels: Sequence[str]) -> str:
    return ", ".join(labels[:_SHOWN]) + f" and {len(labels) - _SHOWN} more" * (len(labels) > _SHOWN)


def _span(values: Any) -> str:
    low, high = (f"{own:.4g}" for own in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def _sensors(coadd: Coadd) -> list[Sensor]:
    return [sensor for levels in coadd.alignment.levels.values() for sensor in levels.sensors]


def notes_on(rows: Sequence[dict[str, Any]], coadd: Coadd, wanted: Wanted) -> Iterator[Note]:
    yield from (Note(*own) for sensor in _sensors(coadd)[:_MOST_TOLD] for own in on_stripes(sensor.flaws))
    if len(rows) == 1:
        return
    if errors := [row["shift_error"] for row in rows if row["shift_error"]]:
        most = np.abs([row["shift"] for row in rows]).max()
        yield Note("positions", f"refined by up to {most:.2f} px, typically to within {np.median(errors):.2g} px")
    if wanted.scan and errors and (lone := _unmatched(rows, wanted)):
        yield Note("positions", lone)
    if wanted.levels:
        throughputs, backgrounds = (_span([row[name] for row in rows]) for name in ("throughput", "background"))
        yield Note("levels", f"throughputs {throughputs}, backgrounds {backgrounds}")
    if flats := [
        own.shading.on(regions.whole((64, 64)), (64, 64)) for own in coadd.alignment.levels.values() if own.shading
    ]:
        yield Note(
            "shading", f"{_span(np.round(flats, 2))} of the mean, found from the fields; --shading none keeps it"
        )
    for row in rows:
        yield Note("image", ", ".join([row["input"], *(f"{name} {own}" for name, own in [*row.items()][1:])]), True)


def _unmatched(rows: Sequence[dict[str, Any]], wanted: Wanted) -> str:
    lone = [row["input"] for row in rows if row["shift_error"] is None]
    if not (lone and wanted.positions):
        return ""
    return f"nothing to match in {some_of(lone)}, which keep{'s its' if len(lone) == 1 else ' their'} stated place"


def warnings_on(rows: Sequence[dict[str, Any]], coadd: Coadd, wanted: Wanted) -> Iterator[str]:
    yield from list(dict.fromkeys(text for sensor in _sensors(coadd) for text in sensor.cautions))[:_MOST_TOLD]
    if len(rows) == 1:
        return
    lone = _unmatched(rows, wanted)
    if lone and not (wanted.scan and any(row["shift_error"] for row in rows)):
        yield f"{lone}; if sources come out double, check the positions, or give them with --offsets"
    if loose := [
        row["input"] for row in rows if (row["shift_error"] or 0) > _LOOSE * coadd.frames[0].placement.steps.min()
    ]:
        yield (
            f"the place of {some_of(loose)} is unsure by over half a pixel: the overlaps show little, or disagree as "
            "after a rotation. Give a WCS or --affines, or trust the stated places with --keep-positions"
        )
    fits = {row["input"]: max(filter(None, np.ravel(row["fit"])), default=0) for row in rows}
    if odd := sorted((label for label, fit in fits.items() if fit > 2 * FAR_OFF), key=lambda label: -fits[label]):
        yield (
            f"{some_of(odd)} differ{'s' * (len(odd) == 1)} from the others by up to {fits[odd[0]]:.2g} times the "
            "noise's variance. Likely a PSF is wrong, an image is turned, or the sample moved; --report lists them"
        )
    for levels in coadd.alignment.levels.values():
        if levels.throughputs and (most := np.abs(np.log(levels.throughputs)).max()) > np.log(1000):
            yield f"throughputs differ by a factor of {np.exp(most):.2g}; check that the images have the same units"
