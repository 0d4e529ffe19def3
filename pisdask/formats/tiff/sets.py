"""Sets of TIFF files that one piece of OME-XML describes. That is in one of them, or in a companion file."""

from pathlib import Path
from typing import Any, cast

import tifffile

from pisdask import limits
from pisdask.errors import InputError, warn
from pisdask.formats.ome import xml as ome_xml
from pisdask.storage import places


def opened(path: Path, described_in: Path | None = None) -> tifffile.TiffFile:
    source = places.reading(path) if places.is_remote(path) else path
    if described_in is not None:
        return tifffile.TiffFile(source, omexml=_xml_of(described_in), is_shaped=False)
    # tifffile would guess ScanImage's axes and pages. Only classic TIFF past 2 GiB needs that, as its links end there.
    file: Any = tifffile.TiffFile(source, is_scanimage=None if path.stat().st_size >= 2**31 else False)
    if file.is_bigtiff:
        file.is_scanimage = False
    return cast(tifffile.TiffFile, file)


def _xml_of(path: Path) -> str:
    with places.reading(path) as file:
        is_tiff = file.read(2) in (b"II", b"MM")
    if is_tiff:
        with opened(path) as tiff:
            text: str | bytes = tiff.ome_metadata or ""
    else:
        limits.METADATA_BYTES.check(path.stat().st_size, path)
        text = path.read_bytes()
    if (xml := ome_xml.borrowed(text)) is None:
        raise InputError(f"the OME-XML in {path} is ill-formed or cut short (truncated); fetch it again")
    return xml


def description_of(path: Path) -> Path | None:
    """The other file that `path` leaves its metadata to."""
    with opened(path) as file:
        name = ome_xml.metadata_file(file.ome_metadata or "") if file.pages else None
        needed = name and not file.is_mmstack  # Micro-Manager has an index of its own
    if name and (path.parent / name).is_file():
        return path.parent / name
    if needed:
        warn(f"{path} is one file of a set that {name:.200} describes; put that beside it, or this file is read alone")
    return None


def members(path: Path) -> set[Path]:
    """The files that the OME-XML of `path` names."""
    if described_in := description_of(path):
        xml = _xml_of(described_in)
    else:
        with opened(path) as file:
            xml = (file.ome_metadata or "") if file.pages else ""
    return {path.parent / name for name in ome_xml.pixel_files(xml)}


def first_member(companion: Path) -> Path:
    names = ome_xml.pixel_files(_xml_of(companion))
    if not names:
        raise InputError(f"{companion} is OME-XML that names no TIFF file; convert it with Bio-Formats' bfconvert")
    if not (found := next((name for name in names if (companion.parent / name).is_file()), None)):
        raise InputError(
            f"{companion} describes files such as {names[0]:.200}, which are not beside it; fetch them too"
        )
    return companion.parent / found


def file_of(path: Path, page: Any) -> Path:
    """That holds `page`, of a series that was opened through `path`."""
    return path if places.is_remote(path) else Path(page.parent.filehandle.path)
