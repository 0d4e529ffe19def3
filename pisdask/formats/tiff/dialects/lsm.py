"""Zeiss's LSM. It follows Bio-Formats' ZeissLSMReader, on the fields as tifffile names them."""

import re
from datetime import datetime, timedelta
from itertools import zip_longest
from typing import Any

import numpy as np

from pisdask.formats.reader_parts import optics
from pisdask.formats.tiff.positions import Position
from pisdask.images.metadata import Channel, Metadata

_FIRST_DAY = datetime(1899, 12, 30)
_LISTS = {"P": "Positions", "M": "TilePositions"}  # of offsets, by the axis that counts them


def metadata(file: Any, position: Position, plain: Metadata) -> Metadata:
    notes, letters = file.lsm_metadata, position.series.axes
    scan, times = notes.get("ScanInformation", {}), np.ravel(notes.get("TimeStamps", []))
    steps = {axis: 1e6 * notes[f"VoxelSize{axis.upper()}"] for axis in "zyx" if axis.upper() in letters}
    seconds = np.ptp(times) / (len(times) - 1) if len(times) > 1 else notes.get("TimeIntervall")
    lens = re.search(r"([\d.]+)x ?/ ?([\d.,]+)", objective := scan.get("Objective", ""))
    day = optics.positive(scan.get("Sample0time")) and _FIRST_DAY + timedelta(scan["Sample0time"])
    meta = Metadata(
        spacing=optics.spacing(dict(steps), seconds if "T" in letters else None),
        channels=_channels(notes, scan),
        numerical_aperture=lens and optics.positive(lens[2]),
        immersion_index=optics.immersion(objective),
        magnification=lens and optics.positive(lens[1]),
        objective=optics.text(objective),
        date=optics.date(day),
    )
    place = np.array([notes.get(f"Origin{axis}", 0) for axis in "XYZ"], float)
    for letter, name in _LISTS.items():
        offsets, index = notes.get(name, ()), position.place.get(letters.find(letter), 0)
        place += offsets[index] if index < len(offsets) else 0
    return meta.on_stage({axis: optics.number(1e6 * at) for axis, at in zip("xyz", place, strict=True)})


def _channels(notes: dict[str, Any], scan: dict[str, Any]) -> tuple[Channel, ...]:
    """One for each active detector of each active track. A lambda stack has one for each band of a single detector."""
    tracks = [track for track in scan.get("Tracks", ()) if track.get("Acquire")]
    active = [(track, own) for track in tracks for own in track.get("DetectionChannels", ()) if own.get("Acquire")]
    count, shown = notes["DimensionChannels"], notes.get("ChannelColors", {})
    bands = 1e9 * np.reshape(notes.get("ChannelWavelength", ()), (-1, 2))
    active = active * count if len(active) == 1 else active if len(active) == count else []
    colors = [bytes(color[:3]).hex().upper() for color in shown.get("Colors", ())]
    found = []
    for pair, band, name, color in zip_longest(active, bands.tolist(), shown.get("ColorNames", ()), colors):
        own = _detected(pair[0], pair[1], band) if pair else Channel()
        found.append(own.model_copy(update={"name": own.name or optics.text(name), "color": color}))
    return tuple(found[:count])


def _detected(track: dict[str, Any], detector: dict[str, Any], band: list[float] | None) -> Channel:
    if re.fullmatch(r"ChD|T[- ]?PMT", detector.get("ChannelName", "")):
        return Channel(mode="transmitted")
    # A filter is named like BP 505-550, or LP 560 if it has no red end.
    named = re.match(r"[BL]P ?(\d{3})(?: ?- ?(\d{3}))?", detector.get("FilterName", ""))
    bands = band, (detector.get("SpiWavelengthStart"), detector.get("SpiWavelengthStop")), named and named.groups()
    blue, red = next(([*map(optics.wavelength, own)] for own in bands if own and optics.wavelength(own[0])), (0, 0))
    lit = (own for own in track.get("IlluminationChannels", ()) if own.get("Aquire", own.get("Acquire", 1)))
    emission = optics.brightest(blue, red) if blue else None
    laser = optics.laser([own.get("Wavelength") for own in lit], red or emission)
    return Channel(
        name=optics.text(detector.get("DyeName")),
        emission_nm=emission,
        excitation_nm=laser,
        pinhole_um=optics.positive(detector.get("PinholeDiameter")),
        mode="two-photon" if laser and emission and laser > (red or emission) else "confocal",
    )
