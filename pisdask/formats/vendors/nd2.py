"""Nikon's ND2. It follows the nd2 library, and Laboratory Imaging's limnd2 for the order of colours."""

import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask import limits
from pisdask.formats.reader_parts import corruption, handles, optics
from pisdask.formats.reader_parts.planes import PlanePixels
from pisdask.formats.vendors import acquisition
from pisdask.formats.vendors.acquisition import POSITION
from pisdask.formats.vendors.libraries import library
from pisdask.images import axes, extents
from pisdask.images.image import Image, Selection
from pisdask.images.metadata import Channel, Metadata
from pisdask.regions import Region, Shape
from pisdask.storage import places

_LOOPS = {"TimeLoop": "t", "NETimeLoop": "t", "ZStackLoop": "z", "XYPosLoop": POSITION}
_FRAME = ("c", "y", "x", "sample")
_LAST_WORDS = b"ND2 CHUNK MAP SIGNATURE"
_JULIAN_1970 = 2440587.5


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with places.reading(path) as stream, library("nd2", path).ND2File(stream) as file:
        yield file


@dataclass(frozen=True)
class Nd2Pixels(PlanePixels):
    def piece(self, index: Shape, part: Region) -> NDArray[Any]:
        file = handles.kept(self, self.path, partial(_opened, self.path), lambda file: file)
        number = int(np.ravel_multi_index(index, self.shape[: self.leading])) if index else 0
        frame = mapping = file.read_frame(number)
        values = np.array(frame.reshape(self.shape[self.leading :])[part])
        while getattr(mapping, "base", None) is not None:
            mapping = mapping.base
        if isinstance(mapping, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)  # or every page that was read would stay in the worker's memory
        return values


def open_nd2(path: Path, choice: Selection) -> Image:
    with places.reading(path) as stream:
        modern = stream.read(1) != b"\0"
        stream.seek(max(path.stat().st_size - 40, 0))
        if modern and not stream.read().startswith(_LAST_WORDS):
            raise corruption.cut_short(path, "it lacks the list of contents that ends an ND2 file")
    with _opened(path) as file:
        facts, loops = file.attributes, list(file.experiment)
        names = axes.named([*(_LOOPS.get(loop.type, "loop") for loop in loops), *_FRAME])
        channels = facts.channelCount or 1
        counts = tuple(loop.count for loop in loops)
        frame = (channels, facts.heightPx, facts.widthPx, facts.componentCount // channels)
        extents.check_shape(counts + frame, path)
        chunks = (1,) * len(loops) + (frame if facts.compressionType or not modern else (1,) * len(frame))
        pixels = Nd2Pixels(path, counts + frame, chunks, file.dtype, len(loops))
        image = Image(pixels, pixels.shape, file.dtype, names, chunks, format="ND2")
        if modern and frame[-1] == len(acquisition.RGB):  # blue comes first
            image = image.flipped("sample")
        points = next((loop.parameters.points for loop in loops if loop.type == "XYPosLoop"), [None])
        one = image.at({POSITION: 0} if POSITION in names else {}).shape
        number = acquisition.chosen(path, choice, [(point and point.name, one) for point in points])
        image = image.at({POSITION: number} if POSITION in names else {})
        place = tuple(number if axis == POSITION else slice(None) for axis in names[: len(loops)])
        limits.PLANES.check(int(np.prod(counts, dtype=float)), path)
        numbers = np.arange(np.prod(counts, dtype=int)).reshape(counts)[place]
        if modern and not (held := np.isin(numbers, _stored_frames(file)).squeeze()).all():
            steps = np.atleast_1d(held).reshape(len(np.atleast_1d(held)), -1).all(1)
            image = acquisition.recorded(image, int(steps.argmin()), path)
        return acquisition.standard(image, partial(_metadata, file, loops, points[number]), path)


def _stored_frames(file: Any) -> list[int]:
    """The library gives zeros for any other, and has no public way to tell."""
    return [int(match[1]) for name in file._rdr.chunkmap if (match := re.fullmatch(rb"ImageDataSeq\|(\d+)!", name))]


def _metadata(file: Any, loops: list[Any], point: Any) -> Metadata:
    channels = getattr(file.metadata, "channels", None) or []
    if not channels:
        return Metadata()
    lens, volume = channels[0].microscope, channels[0].volume
    steps = zip("xyz", volume.axesCalibration, volume.axesCalibrated, volume.axesInterpretation, strict=True)
    periods = [getattr(loop.parameters, "periods", [loop.parameters]) for loop in loops if _LOOPS.get(loop.type) == "t"]
    period = periods[0][0] if periods and len(periods[0]) == 1 else None
    milliseconds = period and optics.positive(period.periodMs or getattr(period.periodDiff, "avg", None))
    meta = Metadata(
        spacing=optics.spacing(
            {axis: step for axis, step, known, kind in steps if known and kind == "distance"},
            milliseconds and milliseconds / 1000,
        ),
        falling=("z",) * any(loop.type == "ZStackLoop" and not loop.parameters.bottomToTop for loop in loops),
        channels=tuple(map(_channel, channels, _descriptions(file.text_info.get("description", ""), len(channels)))),
        numerical_aperture=optics.positive(lens.objectiveNumericalAperture),
        immersion_index=optics.immersion(lens.immersionRefractiveIndex, lens.objectiveName),
        magnification=optics.positive(lens.objectiveMagnification),
        objective=optics.text(lens.objectiveName),
        name=optics.text(point and point.name),
    )
    try:
        first = file.frame_metadata(0).channels[0]
        taken = datetime.fromtimestamp(0, UTC) + timedelta(first.time.absoluteJulianDayNumber - _JULIAN_1970)
    except (IndexError, AttributeError, OverflowError, ValueError):  # a file without the frames' times
        first = taken = None
    stage = (point or first.position).stagePositionUm if point or first else ()
    return meta.replace(date=optics.date(taken)).on_stage(dict(zip("xyz", map(optics.number, stage), strict=False)))


def _descriptions(text: str, count: int) -> list[str]:
    """Each channel's part of the file's description, or all of it where that has no such parts."""
    parts = re.split(r"Plane #\d+:", text)[1:]
    return parts if len(parts) == count else [text] * count


def _excitation(own: Any, description: str) -> float | None:
    """The file's own field is only that of the filter set, which may pass several lasers. Some of them were on."""
    stated, emission = optics.wavelength(own.excitationLambdaNm), optics.wavelength(own.emissionLambdaNm)
    lit = list(map(optics.wavelength, re.findall(r"ExW: *([\d.,]+);[^\r\n]*; *On\b", description)))
    return stated if stated in lit else optics.laser(lit, emission) or stated


def _channel(found: Any, description: str) -> Channel:
    """NIS-Elements calls a Yokogawa disk a plain camera, and names it only in the description."""
    own, flags = found.channel, found.microscope.modalityFlags
    disk = "fluorescence" in flags and re.search(r"CSU.*Observation Mode: Confocal", description)
    pinhole = re.search(r"CSU.*Disk Position: (\d+)", description) if disk else None
    return Channel(
        name=optics.text(own.name),
        color=own.color.as_hex()[1:].upper(),
        emission_nm=optics.wavelength(own.emissionLambdaNm),
        excitation_nm=_excitation(own, description),
        pinhole_um=optics.positive(pinhole[1] if pinhole else found.microscope.pinholeDiameterUm),
        mode="spinning-disk" if disk else optics.mode(*flags),
    )
