"""DeltaVision's .dv and .r3d, which are MRC files with channels and time. It follows Bio-Formats' DeltavisionReader."""

import math
import struct
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.errors import InputError
from pisdask.formats.reader_parts import corruption, optics
from pisdask.formats.reader_parts.raw import RawPixels
from pisdask.formats.vendors import acquisition
from pisdask.formats.vendors.acquisition import POSITION
from pisdask.formats.vendors.libraries import library
from pisdask.images import extents
from pisdask.images.image import Image, Selection
from pisdask.images.metadata import Channel, Metadata
from pisdask.regions import Shape
from pisdask.storage import places

_HEADER_BYTES = 1024
# Each field's first byte and form. Those from byte 544 on are titles in all files but those of the type `_WITH_PANELS`.
_FIELDS = {"width": (0, "i"), "height": (4, "i"), "planes": (8, "i"), "mode": (12, "i"), "steps": (40, "3f")}
_FIELDS |= {"extra": (92, "i"), "words": (128, "2h"), "type": (160, "h"), "lens": (162, "h"), "times": (180, "H")}
_FIELDS |= {"sequence": (182, "h"), "channels": (196, "h"), "waves": (198, "5h"), "more_waves": (676, "7h")}
_FIELDS |= {"date": (844, "d"), "more_times": (852, "i"), "panels": (880, "i")}
_WITH_PANELS = 100
_TYPES = ("u1", "i2", "f4", "c8", "c8", "i2", "u2", "i4", "f8")  # by mode
# By its number, how the planes follow each other, slowest first. `p` counts the panels.
_SEQUENCES = "pctz ptzc ptcz tcpz tpcz tpzc ztpc ztcp zctp tczp tzcp tzpc zptc zpct zcpt"
_SECONDS, _STAGE, _EXCITATION, _NOTED = 1, slice(2, 5), 10, 12  # among the numbers that are noted for each plane
_ELSEWHERE = 0.25  # of the field's width; the stage moves by less when it follows a cell


@dataclass(frozen=True)
class _Header:
    content: bytes

    @property
    def order(self) -> str:
        return "<" if self.content[96:98] == b"\xa0\xc0" else ">"

    def __getitem__(self, name: str) -> Any:
        start, form = _FIELDS[name]
        values = struct.unpack_from(self.order + form, self.content, start)
        return values if len(values) > 1 else values[0]

    @property
    def is_extended(self) -> bool:
        """Other programs keep the type and write titles over the rest."""
        return bool(self["type"] == _WITH_PANELS and 0 <= self["panels"] <= self["planes"])


def open_deltavision(path: Path, choice: Selection) -> Image:
    lenses = library("mrc.lenses", path).D
    with places.reading(path) as file:
        head = _Header(file.read(_HEADER_BYTES))
    if len(head.content) < _HEADER_BYTES:
        raise corruption.cut_short(path)
    if not 0 <= head["mode"] < len(_TYPES) or head["extra"] < 0:
        raise InputError(f"{path} has an unknown type of pixels, or a damaged header; convert it with bioformats2raw")
    sizes, dtype = _sizes(head, path), np.dtype(head.order + _TYPES[head["mode"]])
    plane, offset = (head["height"], head["width"]), _HEADER_BYTES + head["extra"]
    extents.check_shape((*sizes.values(), *plane), path)
    if offset + head["planes"] * math.prod(plane) * dtype.itemsize > path.stat().st_size:
        raise corruption.cut_short(path)
    notes = _notes(path, head)
    if not (head.is_extended and head["panels"]):
        stage = _by_axis(notes, sizes)[0, :, 0, 0, _STAGE][:, :2]
        sizes = _with_positions(sizes, _positions(stage, head["width"] * head["steps"][0]))
    shape, names = (*sizes.values(), *plane), (*(POSITION if axis == "p" else axis for axis in sizes), "y", "x")
    pixels = RawPixels(path, offset, shape, dtype)
    image = Image(pixels, shape, dtype.newbyteorder("="), names, (1,) * len(shape), format="DeltaVision")
    number = acquisition.chosen(path, choice, [(None, image.at({POSITION: 0}).shape)] * sizes["p"])
    describe = partial(_metadata, head, _by_axis(notes, sizes)[number], lenses)
    # The bottom row is stored first.
    return acquisition.standard(image.flipped("y").at({POSITION: number}), describe, path)


def _sizes(head: _Header, path: Path) -> dict[str, int]:
    """In the file's order."""
    times, panels = head["times"], head["panels"] * head.is_extended
    if head.is_extended and times in (0, 2**16 - 1) and head["more_times"] > 0:
        times = head["more_times"]
    sizes = {"p": panels or 1, "t": times or 1, "c": max(head["channels"], 1)}
    sizes["z"], rest = divmod(head["planes"], math.prod(sizes.values()))
    if rest:
        raise InputError(
            f"{path} has {head['planes']} planes, which do not fill its channels and times; fetch it again"
        )
    orders = _SEQUENCES.split()
    return {axis: sizes[axis] for axis in orders[head["sequence"] if 0 <= head["sequence"] < len(orders) else 0]}


def _with_positions(sizes: dict[str, int], count: int) -> dict[str, int]:
    """Without panels, the fields of a list of points are stored as times, and visited in turn."""
    sizes = sizes | {"t": sizes["t"] // count, "p": count}
    return {axis: sizes[axis] for axis in "".join(sizes).replace("p", "").replace("t", "tp")}


def _notes(path: Path, head: _Header) -> NDArray[np.float64]:
    """The extended header's numbers for each plane, or zeros."""
    (integers, floats), count = head["words"], head["planes"]
    if floats < _NOTED or integers < 0 or head["extra"] < 4 * (integers + floats) * count:
        return np.zeros((count, _NOTED))
    table = RawPixels(path, _HEADER_BYTES, (count, integers + floats), np.dtype(f"{head.order}f4"))
    return np.asarray(np.nan_to_num(table.read((slice(0, count), slice(integers, integers + _NOTED)))), float)


def _by_axis(notes: NDArray[np.float64], sizes: dict[str, int]) -> NDArray[np.float64]:
    """By position, time, channel and plane."""
    shape: Shape = (*sizes.values(), _NOTED)
    return np.moveaxis(notes.reshape(shape), [list(sizes).index(axis) for axis in "ptcz"], range(4))


def _positions(stage: NDArray[np.float64], width: float) -> int:
    away = np.abs(stage - stage[0]).max(1) > _ELSEWHERE * width
    if not width > 0 or len(stage) == 1 or not away[1]:
        return 1
    count = int(away[1:].argmin()) + 1 if not away[1:].all() else len(stage)
    return count if len(stage) % count == 0 else len(stage)


def _metadata(head: _Header, notes: NDArray[np.float64], lenses: dict[int, Any]) -> Metadata:
    lens, times, stage = lenses.get(head["lens"], {}), notes[:, 0, 0, _SECONDS], notes[0, 0, :, _STAGE]
    emissions = (*head["waves"], *head["more_waves"] * head.is_extended, *[None] * notes.shape[1])
    taken = head.is_extended and 0 < head["date"] < 2**32 and datetime.fromtimestamp(head["date"], UTC)
    meta = Metadata(
        spacing=optics.spacing(dict(zip("xyz", head["steps"], strict=True)), np.ptp(times) / max(len(times) - 1, 1)),
        channels=tuple(
            Channel(
                name=f"{emission} nm" if optics.wavelength(emission) else None,
                emission_nm=optics.wavelength(emission),
                excitation_nm=optics.wavelength(excitation),
            )
            for emission, excitation in zip(emissions, notes[0, :, 0, _EXCITATION], strict=False)
        ),
        numerical_aperture=lens.get("lensNA"),
        immersion_index=optics.immersion(lens.get("immersion")),
        magnification=lens.get("magnification"),
        objective=lens.get("name"),
        date=optics.date(taken),
    )
    return meta.heading("z", stage[0, 2], stage[-1, 2]).on_stage(dict(zip("xyz", stage[0].tolist(), strict=True)))
