"""Imaris 5.5 and later, which is HDF5. It follows Bio-Formats' ImarisHDFReader."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from pisdask.errors import InputError
from pisdask.formats.reader_parts import corruption, handles, optics
from pisdask.formats.reader_parts.planes import PlanePixels
from pisdask.formats.vendors import acquisition
from pisdask.formats.vendors.libraries import library
from pisdask.images import extents
from pisdask.images.image import Image, Selection
from pisdask.images.metadata import Channel, Metadata
from pisdask.regions import Region, Shape
from pisdask.storage import places
from pisdask.units import Size


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    library("hdf5plugin", path)  # for LZ4
    with places.reading(path) as stream:
        try:
            file = library("h5py", path).File(stream if places.is_remote(path) else path, "r", locking=False)
        except OSError as error:
            raise corruption.cut_short(path) if "truncated" in str(error) else error from None
        with file:
            yield file


def _stack(group: str, time: int, channel: int) -> str:
    return f"{group}/ResolutionLevel 0/TimePoint {time}/Channel {channel}"


@dataclass(frozen=True)
class ImarisPixels(PlanePixels):
    group: str

    def piece(self, index: Shape, part: Region) -> NDArray[Any]:
        file = handles.kept(self, self.path, partial(_opened, self.path), lambda file: file)
        values: NDArray[Any] = file[_stack(self.group, *index)]["Data"][part]
        return values


def _notes(file: Any, name: str) -> dict[str, str]:
    """Imaris stores each text as an array of letters."""
    found = {key: value.tobytes() if hasattr(value, "tobytes") else value for key, value in _attributes(file, name)}
    return {k: v.decode(errors="replace").strip("\0") if isinstance(v, bytes) else str(v) for k, v in found.items()}


def _attributes(file: Any, name: str) -> Any:
    return file[name].attrs.items() if name in file else ()


def _shape(file: Any, group: str) -> Shape:
    """The arrays are padded to whole chunks."""
    level, first = file[f"{group}/ResolutionLevel 0"], _stack(group, 0, 0)
    own, general = _notes(file, first), _notes(file, _info(group, "Image"))
    stored = zip("ZYX", file[first]["Data"].shape, strict=True)
    sizes = [int(optics.positive(own.get(f"ImageSize{a}", general.get(a))) or n) for a, n in stored]
    counts = (
        sum(name.startswith(word) for name in node) for word, node in (("Time", level), ("Chan", file[first].parent))
    )
    return (*counts, *sizes)


def _info(group: str, name: str) -> str:
    return f"DataSetInfo{group.removeprefix('DataSet')}/{name}"


def open_imaris(path: Path, choice: Selection) -> Image:
    with _opened(path) as file:
        groups = [name for name in file if re.fullmatch(r"DataSet\d*", name) and _stack(name, 0, 0) in file]
        if not groups:
            raise InputError(
                f"{path} is HDF5 but no Imaris file; convert a BigDataViewer set with bioformats2raw, or save any "
                "other array as .npy with h5py"
            )
        groups.sort(key=lambda name: (len(name), name))
        found = [(_notes(file, _info(group, "Image")).get("Name"), _shape(file, group)) for group in groups]
        group = groups[acquisition.chosen(path, choice, found)]
        shape, first = _shape(file, group), file[_stack(group, 0, 0)]["Data"]
        extents.check_shape(shape, path)
        for name in (_stack(group, time, channel) for time in range(shape[0]) for channel in range(shape[1])):
            data = file.get(f"{name}/Data")
            if data is None or data.dtype != first.dtype or any(map(int.__lt__, data.shape, shape[2:])):
                raise InputError(f"{path} lacks pixels that it declares, in {name}; fetch it again")
        chunks, dtype = (1, 1, *(first.chunks or (1, 1, 1))), first.dtype.newbyteorder("=")
        extents.check_blocks(chunks, dtype.itemsize, path)
        pixels = ImarisPixels(path, shape, chunks, dtype, 2, group)
        image = Image(pixels, shape, dtype, ("t", "c", "z", "y", "x"), chunks, format="Imaris")
        return acquisition.standard(image, partial(_metadata, file, group, shape), path)


def _metadata(file: Any, group: str, shape: Shape) -> Metadata:
    notes, times = (_notes(file, _info(group, name)) for name in ("Image", "TimeInfo"))
    # Some writers count the descriptions from 1, and the pixels from 0.
    first = _info(group, "Channel 0") not in file and _info(group, f"Channel {shape[1]}") in file
    channels = [notes | _notes(file, _info(group, f"Channel {first + number}")) for number in range(shape[1])]
    unit = Size.of(1, notes.get("Unit") or "um").to("um") or 0
    low, high = ([unit * (optics.number(notes.get(f"Ext{end}{i}")) or 0) for i in range(3)] for end in ("Min", "Max"))
    start, end = (times.get(f"TimePoint{number}", "") for number in (1, shape[0]))
    known = optics.date(start) and optics.date(end) and shape[0] > 1
    seconds = (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds() if known else 0
    meta = Metadata(
        spacing=optics.spacing(
            {axis: abs(b - a) / n for axis, a, b, n in zip("xyz", low, high, shape[::-1], strict=False)},
            seconds / max(shape[0] - 1, 1),
        ),
        falling=tuple(axis for axis, a, b in zip("xyz", low, high, strict=True) if b < a),
        channels=tuple(_channel(own, notes) for own in channels),
        numerical_aperture=optics.positive(channels[0].get("NumericalAperture")),
        immersion_index=optics.immersion(channels[0].get("RefractionIndexImmersion")),
        magnification=optics.positive(notes.get("LensPower")),
        name=_named(notes.get("Name")),
        date=optics.date(notes.get("RecordingDate")),
    )
    return meta.on_stage(dict(zip("xyz", low, strict=True)))


def _named(name: str | None) -> str | None:
    return None if "not specified" in str(name) else optics.text(name)


def _channel(notes: dict[str, str], image: dict[str, str]) -> Channel:
    shares = [optics.number(word) for word in notes.get("Color", "").split()]
    levels = [round(255 * share) for share in shares if share is not None and 0 <= share <= 1]
    return Channel(
        name=None if notes.get("Name") == image.get("Name") else _named(notes.get("Name")),
        color=bytes(levels).hex().upper() if len(levels) == 3 else None,
        emission_nm=optics.wavelength(notes.get("LSMEmissionWavelength")),
        excitation_nm=optics.wavelength(notes.get("LSMExcitationWavelength")),
        mode=optics.mode(notes.get("MicroscopeMode"), notes.get("MicroscopyMode")),
    )
