"""Reading TIFF: OME, ImageJ, BigTIFF, tiled, pyramidal, RGB and compressed."""

import re
import threading
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr
from numpy.typing import NDArray

from pisdask.errors import InputError, warn
from pisdask.formats import axes, extents, places, stamp
from pisdask.formats.image import Choice, Image, Pixels
from pisdask.formats.metadata import Channel, Metadata
from pisdask.formats.ome.xml import read_ome_xml
from pisdask.formats.reading import damage, raw
from pisdask.formats.reading.choices import pick
from pisdask.formats.tiff import checks
from pisdask.regions import Region, Shape, describe_shape
from pisdask.units import Size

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
        with damage.named(self.path, region):
            return np.asarray(self._array()[region])

    def _array(self) -> Any:
        # Finding the series parses every page, so each thread keeps the last file that it read.
        facts = self.path.stat()
        key = (self, facts.st_mtime, facts.st_size)
        if getattr(_open_files, "key", None) != key:
            _open_files.key = None
            if hasattr(_open_files, "file"):
                _open_files.file.close()
            _open_files.file = _tiff(self.path)
            series = _open_files.file.series[self.series]
            if tuple(series.shape) != self.shape:
                raise InputError(f"{self.path} has changed since it was opened; repeat the command once it is whole")
            _open_files.array = zarr.open_array(series.aszarr(level=0), mode="r")
            _open_files.key = key
        return _open_files.array

    def staged(self, folder: Path) -> Pixels:
        return raw.unpacked(self, self.shape, self.chunks, self.dtype, folder)


def open_tiff(path: Path, choice: Choice) -> Image:
    broken = checks.broken_chain(path)
    try:
        return _open(path, choice, broken)
    except Exception:  # whatever tifffile made of the remains
        if broken:
            raise damage.cut_short(path, broken) from None
        raise


def _open(path: Path, choice: Choice, broken: str | None) -> Image:
    with _tiff(path) as file:
        checks.check_description(path, file)
        found = {i: (str(i), s.name or "", describe_shape(s.shape)) for i, s in enumerate(file.series)}
        if not found or (broken and not checks.needs_no_chain(file)):
            raise InputError(f"{path} holds no image, or is cut short; fetch it again")
        likely = [i for i, s in enumerate(file.series) if (s.name or "").lower() not in _PREVIEWS]
        likely = [i for i in likely if not file.series[i].keyframe.is_reduced]
        index = pick(path, "--series", choice.series, found, likely or list(found))
        series = file.series[index]
        shape, dtype = tuple(series.shape), np.dtype(series.dtype)
        extents.check_shape(shape, path)
        checks.check_series(path, file, series)
        _warn_of_coding(path, file, series.keyframe)
        pixels: Pixels
        if checks.is_one_block(series):
            chunks = (1,) * len(shape)
            pixels = raw.RawPixels(path, series.dataoffset or 0, shape, dtype.newbyteorder(file.byteorder))
        else:
            chunks = zarr.open_array(series.aszarr(level=0), mode="r").chunks
            extents.check_blocks(chunks, dtype.itemsize, path)
            pixels = TiffPixels(path, index, shape, chunks, dtype)
            pixels._array()[(-1,) * len(shape)]  # an unsupported codec shows now
        meta = read_ome_xml(file.ome_metadata, index) if file.ome_metadata else _plain_metadata(file, series)
        tag = file.pages.first.tags.get(stamp.TIFF_TAG)
        note = stamp.parsed(tag.value) if tag else None
        names = _axes(series.axes)
    if len(meta.channels) != dict(zip(names, shape, strict=True)).get("c", 1):
        meta = meta.replace(channels=())
    image = Image(pixels, shape, dtype, names, chunks, meta, "OME-TIFF" if series.kind == "ome" else "TIFF")
    return stamp.applied(image, note, path)


def _warn_of_coding(path: Path, file: Any, page: Any) -> None:
    """TIFF has no standard for coded values, and most programs show the stored ones. So does pisdask, and says so."""
    imagej = file.imagej_metadata or {}
    calibrated = "c0" in imagej and (imagej.get("cf"), imagej["c0"], imagej.get("c1")) != (0, 0, 1)
    gdal = re.findall(r'role="(scale|offset)"[^>]*>([^<]*)', str(page.tags.valueof("GDAL_METADATA", "")))
    if calibrated or any(not re.fullmatch(r"1(\.0*)?" if role == "scale" else r"0(\.0*)?", x) for role, x in gdal):
        warn(f"{path} carries a calibration of its values, which is not applied; the result is in the stored units")
    if (mark := str(page.tags.valueof("GDAL_NODATA", "nan")).strip()).lower() not in ("nan", "-nan", ""):
        warn(f"{path} marks missing pixels with {mark:.40}; they are read as data unless --nodata gives that value")


def _axes(letters: str) -> axes.Axes:
    known = {letter: letter for letter in "TCZYX"} | {"S": "sample" if "C" in letters else "c"}
    return axes.named([known.get(letter) for letter in letters])


def _plain_metadata(file: Any, series: Any) -> Metadata:
    """Pixel sizes from ImageJ's description or the resolution tags. Dots per inch describe print, so are ignored."""
    imagej, page = file.imagej_metadata or {}, series.keyframe
    unit = str(imagej.get("unit") or "") or {3: "cm", 4: "mm", 5: "um"}.get(int(page.resolutionunit))
    steps = {"t": (imagej.get("finterval"), imagej.get("tunit", "s"))}
    if Size.of(1, unit).kind and "XResolution" in page.tags:
        across, down = page.get_resolution()
        # Print resolutions are also found written per centimetre.
        if min(across, down) > 0 and (imagej or unit != "cm" or across > _FINEST_PRINT):
            steps |= {"y": (1 / down, imagej.get("yunit", unit)), "x": (1 / across, unit)}
        steps["z"] = (imagej.get("spacing"), imagej.get("zunit", unit))
    spacing = {axis: size for axis in "yxzt" if axis in steps and (size := Size.step(*steps[axis]))}
    tables = imagej.get("LUTs", [])
    tables = [tables] if isinstance(tables, np.ndarray) and tables.ndim == 2 else tables
    colors = [bytes(table[:, -1]).hex().upper() for table in tables]
    if page.photometric in (2, 6) and "C" not in series.axes and page.samplesperpixel == 3:
        colors = ["FF0000", "00FF00", "0000FF"]
    labels = imagej.get("Labels")
    names = labels if isinstance(labels, list) and series.axes == "CYX" and len(labels) == series.shape[0] else []
    channels = tuple(Channel(name=name or None, color=color) for name, color in zip_longest(names, colors))
    return Metadata(spacing=spacing, channels=channels)
