"""Short hashes by which a run knows its input again: of its pixels, its files and its metadata."""

import json
import math
import re
import zlib
from collections.abc import Sequence
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.images.image import Image
from pisdask.images.metadata import Metadata
from pisdask.psf.prepare import Psf
from pisdask.regions import Region, Shape, describe_shape
from pisdask.storage import places, zarr_stores

Digests = list[str | None]
_SAMPLES = 64
_WHOLE_PIXELS = (2**26, 2**28)  # always hashed whole, and at most
_WHOLE_SHARE = 16  # between those, if the input is no more than so many times the region
_CHUNK = re.compile(r"(c[/.])?\d+([/.]\d+)*")
_COORDINATE = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA|CTYPE|CUNIT)\d|(CD|PC)\d_\d")


def _short(data: bytes) -> str:
    return blake2b(data, digest_size=4).hexdigest()


def _sample_unit(image: Image) -> Shape:
    return regions.block_shape(image.shape, [512 if axis in ("y", "x") else 1 for axis in image.axes], 2**18)


def _counts(image: Image, unit: Shape) -> list[int]:
    return [math.ceil(n / side) for n, side in zip(image.shape, unit, strict=True)]


def _bytes(image: Image, region: Region) -> bytes | None:
    try:
        return image.read(region).tobytes()
    except Exception:  # each reader and codec has its own errors
        return None


def _sampled(image: Image) -> Digests:
    """The shape, and a hash of each block of a small image or of evenly spread blocks of a large one.

    A block that cannot be read is None, and matches anything: its tiles will fail, and the run must carry on once it
    is mended.
    """
    unit = _sample_unit(image)
    counts = _counts(image, unit)
    found: Digests = [describe_shape(image.shape)]
    for number in np.unique(np.linspace(0, math.prod(counts) - 1, _SAMPLES).round().astype(int)):
        corner = zip(np.unravel_index(number, counts), unit, image.shape, strict=True)
        block = _bytes(image, tuple(slice(int(i) * side, min(int(i + 1) * side, n)) for i, side, n in corner))
        found.append(None if block is None else _short(block))
    return found


def _is_sampled_whole(image: Image) -> bool:
    return math.prod(_counts(image, _sample_unit(image))) <= _SAMPLES


def is_hashed_whole(image: Image, region: Region) -> bool:
    """A trial on a small region must not wait for a reading of the entire mosaic."""
    least, most = _WHOLE_PIXELS
    return math.prod(image.shape) <= min(max(least, _WHOLE_SHARE * math.prod(regions.extent(region))), most)


def of_pixels(image: Image, region: Region) -> Digests:
    """Two such lists are compared as far as both go. Release 0.2 had only the samples."""
    more = is_hashed_whole(image, region) and not _is_sampled_whole(image)
    return _sampled(image) + (_whole(image) if more else [])


def _whole(image: Image) -> Digests:
    """As `_sampled`, but every pixel counts. The blocks are thick, since a stored chunk may span many planes."""
    unit = regions.block_shape(image.shape, [512 if axis in ("y", "x") else 16 for axis in image.axes], 2**22)
    if math.prod(unit) > 2**24:
        unit = regions.block_shape(image.shape, [512 if axis in ("y", "x") else 1 for axis in image.axes], 2**22)
    sums: dict[int, int | None] = {}
    for number, region in enumerate(regions.grid(image.shape, unit)):
        block, before = _bytes(image, region), sums.get(number % _SAMPLES, 0)
        sums[number % _SAMPLES] = None if block is None or before is None else zlib.crc32(block, before)
    return [None if total is None else f"{total:08x}" for total in sums.values()]


def of_several(images: Sequence[Image]) -> Digests:
    """Their shapes, and then their pixels: all of them, or where those are too many, a block of each of a few."""
    found: Digests = [_short(repr([image.shape for image in images]).encode())]
    if _are_hashed_whole(images):
        each = [json.dumps(of_pixels(image, regions.whole(image.shape))) for image in images]
        groups = (each[start::_SAMPLES] for start in range(min(len(each), _SAMPLES)))
        return found + [None if "null" in (text := "".join(group)) else _short(text.encode()) for group in groups]
    for number in np.unique(np.linspace(0, len(images) - 1, _SAMPLES).round().astype(int)):
        image = images[number]
        middle = [n // 2 for n in _counts(image, _sample_unit(image))]
        block = _bytes(image, regions.cell(middle, _sample_unit(image), image.shape))
        found.append(None if block is None else _short(block))
    return found


def _are_hashed_whole(images: Sequence[Image]) -> bool:
    return sum(math.prod(image.shape) for image in images) <= _WHOLE_PIXELS[0]


def files_of_several(images: Sequence[Image]) -> dict[str, str] | None:
    """As `files`, unless their pixels are few enough to be compared."""
    marks = [] if _are_hashed_whole(images) else list(filter(None, map(files, images)))
    return {name: _short(repr([own[name] for own in marks]).encode()) for name in marks[0]} if marks else None


def of_psf(psf: Psf) -> str:
    """Rounded, since another machine's arithmetic may differ in the last digits."""
    kernel = psf.field.kernels if psf.field else psf.kernel
    values = np.round(kernel / kernel.max(), 4).tobytes()
    return blake2b(repr(kernel.shape).encode() + values, digest_size=8).hexdigest()


def files(image: Image, parts: list[Path] | None = None) -> dict[str, str] | None:
    """Where the pixels are stored, and hashes of those files' sizes and of their times or ETags.

    `parts` are those of its pixels, if they are known already.
    """
    pixels: Any = image.pixels
    if (place := pixels.file()) is None:
        return None
    while hasattr(pixels, "source"):
        pixels = pixels.source
    if place.is_dir():
        place = place / getattr(pixels, "inner", "")
    sizes = revisions = 0
    parts = image.pixels.parts() if parts is None else parts
    found = {str(number or ""): places.revision(part) for number, part in enumerate(parts)}
    for key, revision in (found or _revisions(place)).items():  # as sums, which need no order
        sizes += zlib.crc32(f"{key} {revision.split()[0]}".encode())
        revisions += int(_short(f"{key} {revision}".encode()), 16)
    return {"place": str(place), "sizes": f"{sizes:x}", "revisions": f"{revisions:x}"}


def _revisions(place: Path) -> dict[str, str]:
    if not place.is_dir():
        return {"": places.revision(place)}
    if places.is_remote(place):
        return {
            key: places.revision_of(facts) for key, facts in zarr_stores.objects(place).items() if _CHUNK.fullmatch(key)
        }
    return {key: places.revision(place / key) for key in zarr_stores.keys(place) if _CHUNK.fullmatch(key)}


def coordinates(meta: Metadata) -> dict[str, str]:
    """The FITS cards that place the image, each by its keyword and without its comment."""
    header = meta.fits_header or ""
    cards = ((header[at : at + 8].strip(), header[at + 10 : at + 80]) for at in range(0, len(header), 80))
    return {keyword: text.split("/")[0].strip() for keyword, text in cards if _COORDINATE.fullmatch(keyword)}


def described(meta: Metadata) -> dict[str, str]:
    """A hash of each kind of metadata that the output inherits, or an empty text where there is none."""
    known = meta.stored() | ({"attributes": meta.attributes} if meta.attributes else {})
    return {
        name: _short(json.dumps(known[name], sort_keys=True, default=str).encode()) if name in known else ""
        for name in Metadata.model_fields
    }
