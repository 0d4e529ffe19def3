"""What a TIFF file declares, against what it holds.

tifffile salvages what it can of a damaged file: it stops at a broken link between pages, falls back on fewer planes
than the description gives, and reads missing ones as zeros. Each of these would pass for an image.
"""

import math
import struct
from pathlib import Path
from typing import Any

import tifffile

from pisdask import limits
from pisdask.errors import InputError, warn
from pisdask.formats.ome import xml as ome_xml
from pisdask.formats.reader_parts import corruption
from pisdask.formats.tiff import sets
from pisdask.formats.tiff.positions import Position
from pisdask.storage import places, provenance

# Tags that decide what is read: sample types, the description, where the pixels are, and ImageJ's and our notes.
_VITAL_TAGS = {258, 270, 273, 279, 282, 283, 324, 325, 339, 347, 50838, 50839, provenance.TIFF_TAG}
_TYPE_BYTES = {int(code): struct.calcsize("<" + form) for code, form in tifffile.TIFF.DATA_FORMATS.items()}
_MICRO_MANAGER_AXES = ("Frames", "Slices", "Channels", "Positions")


def broken_chain(path: Path) -> str | None:
    """How the list of pages shows that the file is cut short, if it does. Each page links to the next, or to 0."""
    size = path.stat().st_size
    with places.reading(path) as file:
        start = file.read(4)
        order, big = "<" if start.startswith(b"II") else ">", b"+" in start
        forms = ("Q", "HHQQ", "Q") if big else ("H", "HHII", "I")
        count, tag, link = (struct.Struct(order + form) for form in forms)
        seen: set[int] = set()
        try:
            file.seek(link.size)
            (offset,) = link.unpack(file.read(link.size))
            while offset:
                if offset in seen:
                    raise InputError(f"{path} is damaged: its list of pages runs in a circle; fetch it again")
                limits.PLANES.check_so_far(len(seen) + 1, path)
                file.seek(min(offset, size))
                length = count.unpack(file.read(count.size))[0] * tag.size
                table = file.read(min(length, 2**16 * tag.size) + link.size)
                (following,) = link.unpack(table[min(length, len(table)) :])
                if not (seen and following) and _lacks_values(tag.iter_unpack(table[:length]), link.size, size, path):
                    return f"it ends inside the tags of page {len(seen) + 1}"
                seen.add(offset)
                offset = following
        except struct.error:
            return f"it ends before page {len(seen) + 1}"
    return None


def _lacks_values(tags: Any, inline: int, size: int, path: Path) -> bool:
    for code, kind, number, offset in tags:
        length = number * _TYPE_BYTES.get(kind, 0)
        if code in _VITAL_TAGS and length > inline:
            if offset + length > size:
                return True
            limits.METADATA_BYTES.check(length, path)
    return False


def needs_no_chain(file: Any) -> bool:
    """ImageJ finds its planes without the links, and ScanImage and NDPI files do not keep to the rules for them."""
    series = file.series[0]
    counted = series.kind == "imagej" and file.imagej_metadata.get("images", 1) > 1 and is_one_block(series)
    return bool((counted and not _lacks_notes(file)) or file.pages.first.is_scanimage or file.is_ndpi)


def _lacks_notes(file: Any) -> bool:
    return (50838 in file.pages.first.tags) != (50839 in file.pages.first.tags)


def is_one_block(series: Any) -> bool:
    return series.dataoffset is not None and not series.is_multifile


def check_description(path: Path, file: Any) -> None:
    """Before tifffile makes lists as long as the description says."""
    if not file.pages:
        return
    if file.ome_metadata:
        planes = ome_xml.declared_planes(file.ome_metadata)
        if planes is None:
            warn(f"the OME-XML of {path} is ill-formed, so its axes and pixel sizes are unknown; give --axes")
        limits.PLANES.check(planes or 0, path)
    if file.is_mmstack:
        summary = file.micromanager_metadata.get("Summary", {})
        limits.PLANES.check(math.prod(int(summary.get(name, 1)) for name in _MICRO_MANAGER_AXES), path)


def check_series(path: Path, file: Any, position: Position) -> None:
    series = position.series
    if file.is_imagej and series.kind == "generic":
        _check_imagej_count(path, file)
    if is_one_block(series):
        if series.dataoffset + series.nbytes > series.keyframe.parent.filehandle.size:
            raise corruption.cut_short(sets.file_of(path, series.keyframe))
        return
    declared = position.pages
    pages = [page for page in declared if page is not None]
    absent = sum(_absent_blocks(path, page) for page in pages)
    if (held := len(pages) - absent * (series.kind == "mmstack")) < len(declared):
        raise InputError(
            f"{path} lacks some of its planes, holding {held} of {len(declared)}: it is cut short (truncated), or "
            "its companion files are not beside it; fetch all of it again"
        )
    if absent:
        warn(
            f"{path} stores nothing for {absent} of its strips or tiles, which are read as 0; give --nodata 0 if it "
            "is sparse on purpose, and otherwise write it again"
        )


def _absent_blocks(path: Path, page: Any) -> int:
    handle, source = page.parent.filehandle, sets.file_of(path, page)
    blocks = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if len(blocks) < (needed := math.prod(page.keyframe.chunked)):
        raise InputError(f"{source} is damaged: a page lists {len(blocks)} of its {needed} blocks; fetch it again")
    if max(map(sum, blocks)) > handle.size:
        raise corruption.cut_short(source)
    return sum(0 in block for block in blocks)


def _check_imagej_count(path: Path, file: Any) -> None:
    """A large ImageJ stack has one page, with the other planes after it. A plane copied out keeps the description."""
    notes, page = file.imagej_metadata or {}, file.pages.first
    counts = [notes.get(name, 1) for name in ("images", "frames", "slices", "channels")]
    if not all(isinstance(n, int) for n in counts):
        return
    declared, held = max(counts[0], math.prod(counts[1:]) // page.samplesperpixel), len(file.pages)
    if declared <= held:
        return
    if held == 1 and page.offset < page.dataoffsets[0] and page.dataoffsets[0] + page.nbytes < file.filehandle.size:
        raise corruption.cut_short(path, f"it ends before the last of its {declared:,} planes")
    warn(f"{path} holds {held} of the {declared:,} planes that it describes; if it is not an excerpt, fetch it again")
