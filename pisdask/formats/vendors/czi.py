"""Zeiss's CZI. It follows libCZI."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from pisdask import regions
from pisdask.errors import InputError, warn
from pisdask.formats.reader_parts import corruption, handles, optics
from pisdask.formats.reader_parts.planes import PlanePixels
from pisdask.formats.vendors import acquisition
from pisdask.formats.vendors.czi_blocks import Block, blocks_of, is_stitched, overlap
from pisdask.formats.vendors.libraries import library
from pisdask.images import extents
from pisdask.images.image import Image, Selection
from pisdask.images.metadata import Channel, Metadata
from pisdask.regions import Region, Shape
from pisdask.storage import places

_AXES = ("block", "view", "illumination", "rotation", "phase", "t", "c", "z", "y", "x", "sample")
_SEGMENT_HEAD = 32  # bytes


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with places.reading(path) as stream, library("czifile", path).CziFile(stream, multifile=False) as file:
        yield file


class _ZeissImage:
    """The blocks of one image, by the index of their plane."""

    def __init__(self, blocks: list[Block]) -> None:
        self.first = min(blocks, key=lambda block: (block.tile, block.plane))
        self.ticks = [sorted(set(line)) for line in zip(*(block.plane for block in blocks), strict=True)]
        self.box = tuple(slice(min(b.box[i].start for b in blocks), max(b.box[i].stop for b in blocks)) for i in (0, 1))
        kinds = {np.dtype(block.entry.dtype) for block in blocks}
        self.dtype = np.result_type(*(kind.base for kind in kinds))
        self.shape = (*map(len, self.ticks), *regions.extent(self.box), 3 if any(kind.shape for kind in kinds) else 1)
        packed = [regions.extent(block.box) for block in blocks if block.entry.compression]
        self.chunks = (*[1] * len(self.ticks), *max(packed, default=(1, 1)), self.shape[-1])
        self.planes = defaultdict(list)
        numbers = [{tick: i for i, tick in enumerate(line)} for line in self.ticks]
        for block in blocks:
            self.planes[tuple(own[tick] for own, tick in zip(numbers, block.plane, strict=True))].append(block)


@dataclass(frozen=True)
class CziPixels(PlanePixels):
    scene: int
    tile: int | None  # or all, put together

    def _field(self, file: Any) -> _ZeissImage:
        field = _ZeissImage(
            [b for b in blocks_of(file, self.path) if b.scene == self.scene and self.tile in (None, b.tile)]
        )
        if field.shape != self.shape:
            raise corruption.changed(self.path)
        return field

    def piece(self, index: Shape, part: Region) -> NDArray[Any]:
        field = handles.kept(self, self.path, partial(_opened, self.path), self._field)
        wanted = regions.placed(part[:2], field.box)
        values = np.zeros((*regions.extent(wanted), self.shape[-1]), self.dtype)
        for block in field.planes.get(index, ()):
            if box := overlap(block.box, wanted):
                values[regions.within(box, wanted)] = block.read(self.path, box)
        return values[..., part[2]]


def _check_segments(path: Path, starts: list[int]) -> None:
    """czifile makes do with what is left of a file."""
    with places.reading(path) as stream:
        for start in starts:
            stream.seek(start)
            head = stream.read(_SEGMENT_HEAD)
            if start + _SEGMENT_HEAD + int.from_bytes(head[24:], "little") > path.stat().st_size:
                raise corruption.cut_short(path)


def open_czi(path: Path, choice: Selection) -> Image:
    _check_segments(path, [0])
    with _opened(path) as file:
        if not file.header.directory_position:
            raise InputError(f"{path} has no list of contents, as if it was never closed; repair it with ZEN")
        _check_segments(path, [file.header.directory_position, file.header.metadata_position])
        _check_segments(path, [max((entry.file_position for entry in file.subblock_directory), default=0)])
        notes = ElementTree.fromstring(file.metadata() if file.header.metadata_position else "<none/>")
        found, likely = _images(blocks_of(file, path), notes, path)
        name, field, tile = found[acquisition.chosen(path, choice, [(n, f.shape) for n, f, _ in found], likely)]
        extents.check_blocks(field.chunks, field.dtype.itemsize, path)
        if absent := int(np.prod(field.shape[:-3], dtype=float)) - len(field.planes):
            warn(f"{path} stores nothing for {absent} of this image's planes, which are read as 0")
        if field.first.is_mismatched():
            warn(
                f"{path} has blocks of another size than it declares; as in ZEN they are cut, or filled up with 0, "
                "which --nodata 0 leaves out"
            )
        pixels = CziPixels(path, field.shape, field.chunks, field.dtype, len(field.ticks), field.first.scene, tile)
        image = Image(pixels, field.shape, field.dtype, _AXES, field.chunks, format="CZI")
        return acquisition.standard(image, partial(_metadata, notes, field, name), path)


def _images(blocks: list[Block], notes: Element, path: Path) -> tuple[list[tuple[str, _ZeissImage, int | None]], int]:
    """Each scene, or each of its tiles if they are not stitched. After their number come such scenes as a whole."""
    names = {own.get("Index"): optics.text(own.get("Name")) for own in notes.iterfind(".//S/Scenes/Scene")}
    scenes: dict[int, dict[int, list[Block]]] = defaultdict(lambda: defaultdict(list))
    for block in blocks:
        scenes[block.scene][block.tile].append(block)
    likely: list[tuple[str, _ZeissImage, int | None]] = []
    composed: list[tuple[str, _ZeissImage, int | None]] = []
    for scene, tiles in scenes.items():
        name = names.get(str(scene)) or (f"scene{scene}" if len(scenes) > 1 else "")
        whole = [block for tile in tiles.values() for block in tile]
        if len(tiles) == 1 or is_stitched(whole, path):
            likely.append((name, _ZeissImage(whole), None))
        else:
            likely += [(f"{name}/tile{tile}".lstrip("/"), _ZeissImage(own), tile) for tile, own in tiles.items()]
            composed.append((f"{name}/stitched".lstrip("/"), _ZeissImage(whole), None))
    return likely + composed, len(likely)


def _metadata(notes: Element, field: _ZeissImage, name: str) -> Metadata:
    def first(path: str) -> Element:
        return next(notes.iterfind(f"Metadata/{path}"), Element(""))

    image, used = first("Information/Image"), first("Information/Image/ObjectiveSettings/ObjectiveRef").get("Id")
    lenses = notes.iterfind("Metadata/Information/Instrument/Objectives/Objective")
    lens = next((own for own in lenses if used in (None, own.get("Id"))), Element(""))
    meters = {a: optics.number(first(f"Scaling/Items/Distance[@Id='{a.upper()}']/Value").text) for a in "zyx"}
    channels, shown = image.findall("Dimensions/Channels/Channel"), list(first("DisplaySetting/Channels"))
    numbers = field.ticks[_AXES.index("c")]
    media = (image.findtext(f"ObjectiveSettings/{name}") for name in ("RefractiveIndex", "Medium"))
    meta = Metadata(
        spacing=optics.spacing(
            {axis: step and 1e6 * step for axis, step in meters.items()},
            image.findtext("Dimensions/T/Positions/Interval/Increment"),
        ),
        channels=tuple(_channel(channels[i], shown[i : i + 1]) for i in numbers if 0 <= i < len(channels)),
        numerical_aperture=optics.positive(lens.findtext("LensNA")),
        immersion_index=optics.immersion(*media, lens.findtext("ImmersionRefractiveIndex"), lens.findtext("Immersion")),
        magnification=optics.positive(lens.findtext("NominalMagnification")),
        objective=optics.text(lens.get("Name") or lens.findtext("Manufacturer/Model")),
        name=name or None,
        date=optics.date(image.findtext("AcquisitionDateAndTime")),
    )
    deepest = field.planes.get((*[0] * _AXES.index("z"), field.shape[_AXES.index("z")] - 1), [field.first])[0]
    return meta.heading("z", _stage(field.first)["z"], _stage(deepest)["z"]).on_stage(_stage(field.first))


def _stage(block: Block) -> dict[str, float | None]:
    tags = dict(re.findall(r"<(\w+Position)>([^<]*)", block.entry.data_segment().metadata(raw=True)))
    words = {"x": "StageXPosition", "y": "StageYPosition", "z": "FocusPosition"}
    return {axis: optics.number(tags.get(word)) for axis, word in words.items()}


def _channel(own: Element, shown: list[Element]) -> Channel:
    colors = (re.fullmatch("#(?:..)?([0-9A-F]{6})", (e.findtext("Color") or "").upper()) for e in (*shown, own))
    emissions = (optics.wavelength(own.findtext(name)) for name in ("EmissionWavelength", "DetectionWavelength/Ranges"))
    return Channel(
        name=optics.text(own.get("Name")),
        color=next((match[1] for match in colors if match), None),
        emission_nm=next(filter(None, emissions), None),
        excitation_nm=optics.wavelength(own.findtext("ExcitationWavelength")),
        pinhole_um=optics.positive(own.findtext("PinholeSize")),
        pinhole_airy=optics.positive(own.findtext("PinholeSizeAiry")),
        mode=optics.mode(own.findtext("AcquisitionMode"), own.findtext("IlluminationType")),
    )
