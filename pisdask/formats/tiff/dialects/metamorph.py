"""MetaMorph's STK and its later TIFF files. It follows Bio-Formats' MetamorphReader and MetamorphHandler."""

import struct
from typing import Any

import numpy as np

from pisdask.formats.reader_parts import optics
from pisdask.formats.tiff.positions import Position
from pisdask.images.metadata import Channel, Metadata
from pisdask.units import Size

_PLANES_TAG = 33629  # each plane's distance from the one before, and its time


def stk_metadata(file: Any, position: Position, plain: Metadata) -> Metadata:
    notes, letters = file.stk_metadata, position.series.axes
    fields = {own.get("name"): own.get("value") for own in notes.get("PlaneProperty", ())}
    x, y = np.ravel(notes.get("StagePosition", (None, None)))[:2]
    fields |= {"stage-position-x": x, "stage-position-y": y, "z-position": _first(notes.get("AbsoluteZ"))}
    fields |= {"wavelength": _first(notes.get("Wavelengths", notes.get("wavelength")))}
    fields |= {f"spatial-calibration-{axis}": notes.get(f"{axis.upper()}Calibration") for axis in "xy"}
    fields |= {"spatial-calibration-units": notes.get("CalibrationUnits")}
    fields |= {"spatial-calibration-state": notes.get("SpatialCalibration", 1)}
    times, depth = notes.get("DatetimeCreated"), _distance(file) if "Z" in letters else 0.0
    known = times is not None and len(times)
    seconds = np.ptp(times) / np.timedelta64(1, "s") / (len(times) - 1) if known and "T" in letters else None
    meta = _described(fields, plain, optics.spacing({"z": abs(depth)}, seconds))
    return meta.heading("z", 0, depth).replace(date=optics.date(times[0]) if known else None)


def series_metadata(file: Any, position: Position, plain: Metadata) -> Metadata:
    return _described(file.metaseries_metadata.get("PlaneInfo", {}), plain, {})


def _first(values: Any) -> Any:
    return next(iter(np.ravel(values)), None)


def _distance(file: Any) -> float:
    """In µm. tifffile takes it for unsigned."""
    file.filehandle.seek(file.pages.first.tags[_PLANES_TAG].valueoffset)
    above, below = struct.unpack("<2i", file.filehandle.read(8))
    return float(above / below if below else 0)


def _described(fields: dict[Any, Any], plain: Metadata, further: dict[str, Size]) -> Metadata:
    """An image that was never calibrated has a size of 1, or the unit `pixel`."""
    unit = fields.get("spatial-calibration-units") if fields.get("spatial-calibration-state", 1) else "pixel"
    micrometers = Size.of(1, str(unit or "um")).to("um") or 0
    steps = {axis: micrometers * (optics.positive(fields.get(f"spatial-calibration-{axis}")) or 0) for axis in "yx"}
    objective = optics.text(fields.get("_MagSetting_"))
    light = Channel(
        name=optics.text(fields.get("_IllumSetting_")), emission_nm=optics.wavelength(fields.get("wavelength"))
    )
    meta = plain.replace(
        spacing=further | optics.spacing(dict(steps)),
        channels=plain.channels or (light,),
        numerical_aperture=optics.positive(fields.get("_MagNA_")),
        immersion_index=optics.immersion(fields.get("_MagRI_"), objective),
        objective=objective,
    )
    words = {"x": "stage-position-x", "y": "stage-position-y", "z": "z-position"}
    return meta.on_stage({axis: optics.number(fields.get(word)) for axis, word in words.items()})
