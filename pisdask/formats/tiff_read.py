"""Reading TIFF: OME, ImageJ, BigTIFF, tiled, pyramidal, RGB and compressed."""

import threading
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr
from numpy.typing import NDArray

from pisdask.errors import InputError
from pisdask.formats import axes, places, raw, stamp
from pisdask.formats.choices import pick
from pisdask.formats.image import Choice, Image, Pixels
from pisdask.formats.metadata import Channel, Metadata
from pisdask.formats.ome_xml import read_ome_xml
from pisdask.regions import Region, Shape, describe_shape
from pisdask.units import Size

STAMP_TAG = 65117
_PREVIEWS = ("thumbnail", "label", "macro", "overview")
_FINEST_PRINT = 120  # dots per centimetre
_open_files = threading.local()


def _tiff(path: Path) -> tifffile.TiffFile:
    return tifffile.TiffFile(places.reading(path) if places.is_remote(path) else path)


@dataclass(frozen=True)
class TiffPixels(Pixels):
    path: Path
    series: int
    shape: Shape
    chunks: Shape
    dtype: np.dtype[Any]

    def read(self, region: Region) -> NDArray[Any]:
        # Finding the series parses every page, so each thread keeps the last file that it read.
        key = (self, self.path.stat().st_mtime)
        if getattr(_open_files, "key", None) != key:
            if hasattr(_open_files, "file"):
                _open_files.file.close()
            _open_files.file = _tiff(self.path)
            _open_files.array = zarr.open_array(_open_files.file.series[self.series].aszarr(level=0), mode="r")
            _open_files.key = key
        return np.asarray(_open_files.array[region])

    def staged(self, folder: Path) -> Pixels:
        return raw.unpacked(self, self.shape, self.chunks, self.dtype, folder)


def open_tiff(path: Path, choice: Choice) -> Image:
    with _tiff(path) as file:
        found = {i: (str(i), s.name or "", describe_shape(s.shape)) for i, s in enumerate(file.series)}
        if not found:
            raise InputError(f"{path} holds no image, or is cut short; fetch it again")
        likely = [i for i, s in enumerate(file.series) if (s.name or "").lower() not in _PREVIEWS]
        likely = [i for i in likely if not file.series[i].keyframe.is_reduced]
        index = pick(path, "--series", choice.series, found, likely or list(found))
        series = file.series[index]
        shape, dtype = tuple(series.shape), np.dtype(series.dtype)
        pixels: Pixels
        if series.dataoffset is not None and not series.is_multifile:
            if series.dataoffset + series.nbytes > path.stat().st_size:
                raise InputError(f"{path} is cut short: it ends before its last pixel; fetch it again")
            chunks = (1,) * len(shape)
            pixels = raw.RawPixels(path, series.dataoffset, shape, dtype.newbyteorder(file.byteorder))
        else:
            _check_pages(path, series)
            chunks = zarr.open_array(series.aszarr(level=0), mode="r").chunks
            pixels = TiffPixels(path, index, shape, chunks, dtype)
            pixels.read(tuple(slice(n - 1, n) for n in shape))  # an unsupported codec shows now
        meta = read_ome_xml(file.ome_metadata, index) if file.ome_metadata else _plain_metadata(file, series)
        tag = file.pages.first.tags.get(STAMP_TAG)
        note = stamp.parsed(tag.value) if tag else None
        names = _axes(series.axes)
    if len(meta.channels) != dict(zip(names, shape, strict=True)).get("c", 1):
        meta = meta.replace(channels=())
    image = Image(pixels, shape, dtype, names, chunks, meta, "OME-TIFF" if series.kind == "ome" else "TIFF")
    return stamp.applied(image, note, path)


def _check_pages(path: Path, series: Any) -> None:
    """tifffile reads missing planes as zeros, which would pass for data."""
    if any(page is None for page in series.pages):
        raise InputError(f"{path} lacks some of its planes: it is cut short, or its companion files are not beside it")
    last = series.pages[-1]
    end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)), default=0)
    if end > last.parent.filehandle.size:
        raise InputError(f"{path} is cut short: it ends before its last pixel; fetch it again")


def _axes(letters: str) -> axes.Axes:
    known = {letter: letter for letter in "TCZYX"} | {"S": "sample" if "C" in letters else "c"}
    return axes.named([known.get(letter) for letter in letters])


def _plain_metadata(file: Any, series: Any) -> Metadata:
    """Pixel sizes from ImageJ's description or the resolution tags. Dots per inch describe print, so are ignored."""
    imagej, page = file.imagej_metadata or {}, series.keyframe
    unit = imagej.get("unit") or {3: "cm", 4: "mm", 5: "um"}.get(int(page.resolutionunit))
    spacing = {}
    if Size.of(1, unit).kind and "XResolution" in page.tags:
        across, down = page.get_resolution()
        # Print resolutions are also found written per centimetre.
        if min(across, down) > 0 and (imagej or unit != "cm" or across > _FINEST_PRINT):
            spacing = {"y": Size.of(1 / down, imagej.get("yunit", unit)), "x": Size.of(1 / across, unit)}
        if imagej.get("spacing"):
            spacing["z"] = Size.of(abs(imagej["spacing"]), imagej.get("zunit", unit))
    if imagej.get("finterval"):
        spacing["t"] = Size.of(imagej["finterval"], imagej.get("tunit", "s"))
    tables = imagej.get("LUTs", [])
    tables = [tables] if isinstance(tables, np.ndarray) and tables.ndim == 2 else tables
    colors = [bytes(table[:, -1]).hex().upper() for table in tables]
    if page.photometric in (2, 6) and "C" not in series.axes and page.samplesperpixel == 3:
        colors = ["FF0000", "00FF00", "0000FF"]
    labels = imagej.get("Labels")
    names = labels if isinstance(labels, list) and series.axes == "CYX" and len(labels) == series.shape[0] else []
    channels = tuple(Channel(name=name or None, color=color) for name, color in zip_longest(names, colors))
    return Metadata(spacing=spacing, channels=channels)
