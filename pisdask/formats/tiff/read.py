"""Reading TIFF: OME, ImageJ, BigTIFF, tiled, pyramidal, RGB and compressed.

It follows TIFF 6.0 and the OME-TIFF specification, as tifffile reads them.
"""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from pisdask.errors import InputError, reason, warn
from pisdask.formats.ome.xml import read_ome_xml
from pisdask.formats.reader_parts import corruption, handles, raw
from pisdask.formats.tiff import checks, positions, sets
from pisdask.formats.tiff.dialects import lsm, metamorph, scanimage
from pisdask.formats.tiff.dialects.imagej import plain_metadata
from pisdask.images import axes, extents
from pisdask.images.image import Image, Pixels, Selection
from pisdask.images.metadata import Metadata
from pisdask.regions import Region, Shape
from pisdask.storage import provenance

# By the tag PhotometricInterpretation.
_CODINGS = {0: "0 is white in its values", 5: "its values are inks", 6: "it is YCbCr", 8: "it is CIE L*a*b*"}
_PALETTE, _COLOUR_MOSAIC = 3, 32803
_JPEG = (6, 7, 33003, 33005, 34712)  # compressions whose decoders give red, green and blue
_DIALECTS = {
    "is_lsm": lsm.metadata,
    "is_stk": metamorph.stk_metadata,
    "is_metaseries": metamorph.series_metadata,
    "is_scanimage": scanimage.metadata,
}


@dataclass(frozen=True)
class TiffPixels(Pixels):
    path: Path
    described_in: Path | None
    series: int
    shape: Shape
    chunks: Shape
    dtype: np.dtype[Any]

    def read(self, region: Region) -> NDArray[Any]:
        with corruption.named(self.path, region):
            return np.asarray(self._opened()[1][region])

    def _opened(self) -> tuple[Any, Any]:
        """The series, and its pixels as a Zarr array."""

        def load(file: Any) -> tuple[Any, Any]:
            series = file.series[self.series]
            if tuple(series.shape) != self.shape:
                raise corruption.changed(self.path)
            return series, zarr.open_array(series.aszarr(level=0), mode="r")

        return handles.kept(self, self.path, partial(sets.opened, self.path, self.described_in), load)

    def parts(self) -> list[Path]:
        series = self._opened()[0]
        pages = series.pages if series.is_multifile else [series.keyframe]
        return sorted({sets.file_of(self.path, page) for page in pages if page is not None})

    def staged(self, folder: Path) -> Pixels:
        return raw.unpacked(self, self.shape, self.chunks, self.dtype, folder)


def open_companion(path: Path, choice: Selection) -> Image:
    return open_tiff(sets.first_member(path), replace(choice, whole_set=True), path)


def open_tiff(path: Path, choice: Selection, described_in: Path | None = None) -> Image:
    broken = checks.broken_chain(path)
    try:
        return _open(path, described_in or sets.description_of(path), choice, broken)
    except Exception:  # whatever tifffile made of the remains
        if broken:
            raise corruption.cut_short(path, broken) from None
        raise


def _open(path: Path, described_in: Path | None, choice: Selection, broken: str | None) -> Image:
    with sets.opened(path, described_in) as file:
        checks.check_description(path, file)
        if not file.series or (broken and not checks.needs_no_chain(file)):
            raise InputError(f"{path} holds no image, or is cut short; fetch it again")
        position = positions.chosen(path, file, choice)
        series = position.series
        shape, dtype = tuple(series.shape), np.dtype(series.dtype)
        extents.check_shape(shape, path)
        checks.check_series(path, file, position)
        _warn_of_coding(path, file, series.keyframe)
        pixels: Pixels
        if checks.is_one_block(series):
            chunks, page = (1,) * len(shape), series.keyframe
            stored = dtype.newbyteorder(page.parent.byteorder)
            pixels = raw.RawPixels(sets.file_of(path, page), series.dataoffset or 0, shape, stored)
        else:
            chunks = zarr.open_array(series.aszarr(level=0), mode="r").chunks
            extents.check_blocks(chunks, dtype.itemsize, path)
            pixels = TiffPixels(path, described_in, position.number, shape, chunks, dtype)
            pixels._opened()[1][tuple(position.place.get(i, -1) for i in range(len(shape)))]  # for unknown codecs
        meta = _metadata(file, position, path)
        tag = file.pages.first.tags.get(provenance.TIFF_TAG)
        note = provenance.parsed(tag.value) if tag else None
        names = _axes(series.axes)
        image = Image(pixels, shape, dtype, names, chunks, format="OME-TIFF" if series.kind == "ome" else "TIFF")
        image = image.at({names[axis]: index for axis, index in position.place.items()})
        if file.pages.first.is_scanimage and not file.ome_metadata:
            image = scanimage.arranged(image, file, path)
    return provenance.applied(image.described(meta), note, path)


def _metadata(file: Any, position: positions.Position, path: Path) -> Metadata:
    if not file.ome_metadata:
        plain = plain_metadata(file, position.series)
        read = next((read for sign, read in _DIALECTS.items() if getattr(file.pages.first, sign)), None)
        try:
            return read(file, position, plain) if read else plain
        except Exception as error:  # each release of a maker's software has its own ways, and the pixels are still good
            warn(f"the optics and pixel sizes of {path} cannot be read ({reason(error)}); give them in --psf")
            return plain
    meta = read_ome_xml(file.ome_metadata, position.described, position.series.name)
    return meta.replace(name=position.name or meta.name)


def _warn_of_coding(path: Path, file: Any, page: Any) -> None:
    """TIFF has no standard for coded values, and most programs show the stored ones. So does pisdask, and says so."""
    if page.photometric == _COLOUR_MOSAIC:
        raise InputError(
            f"{path} is a colour camera's raw mosaic, whose colours would be blurred into each other; split it into "
            "its colours first, as with Siril's split_cfa"
        )
    if coding := _colour_coding(file, page):
        warn(f"{path} says that {coding}; they are read as amounts of light, so convert it first if they are not")
    if page.tags.valueof("Orientation", 1) != 1:
        warn(f"{path} asks viewers to turn or mirror it, and its rows are read and written as they are stored")
    imagej = file.imagej_metadata or {}
    calibrated = "c0" in imagej and (imagej.get("cf"), imagej["c0"], imagej.get("c1")) != (0, 0, 1)
    gdal = re.findall(r'role="(scale|offset)"[^>]*>([^<]*)', str(page.tags.valueof("GDAL_METADATA", "")))
    if calibrated or any(not re.fullmatch(r"1(\.0*)?" if role == "scale" else r"0(\.0*)?", x) for role, x in gdal):
        warn(f"{path} carries a calibration of its values, which is not applied; the result is in the stored units")
    if (mark := str(page.tags.valueof("GDAL_NODATA", "nan")).strip()).lower() not in ("nan", "-nan", ""):
        warn(f"{path} marks missing pixels with {mark:.40}; they are read as data unless --nodata gives that value")


def _colour_coding(file: Any, page: Any) -> str | None:
    """ImageJ and microscopes use these tags only to choose how true amounts are shown."""
    if "PhotometricInterpretation" not in page.tags or page.dtype == bool or file.is_imagej or file.is_ome:
        return None
    if page.photometric == _PALETTE:
        is_ramp = file.is_lsm or page.colormap is None or (np.diff(page.colormap.astype(int)) >= 0).all()
        return None if is_ramp else "its values are the numbers of a palette's colours"
    return None if page.compression in _JPEG else _CODINGS.get(page.photometric)


def _axes(letters: str) -> axes.Axes:
    known = {letter: letter for letter in "TCZYX"} | {"S": "sample" if "C" in letters else "c"}
    return axes.named([known.get(letter) for letter in letters])
