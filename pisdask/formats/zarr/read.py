"""Reading Zarr: arrays, groups, zip files, xarray datasets and OME-Zarr.

It follows the Zarr storage specifications 2 and 3 as zarr-python reads them, and xarray's encoding of datasets.
"""

import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from pisdask import limits
from pisdask.errors import InputError
from pisdask.formats.reader_parts import corruption
from pisdask.formats.reader_parts.selection import pick
from pisdask.formats.zarr import access, bioformats2raw, chunk_files, ngff, packing
from pisdask.images import axes, extents
from pisdask.images.image import Image, Pixels, Selection
from pisdask.images.metadata import Metadata
from pisdask.regions import Region, describe_shape
from pisdask.storage import provenance, zarr_stores
from pisdask.units import Size


@dataclass(frozen=True)
class ZarrPixels(Pixels):
    path: Path
    inner: str = ""
    nested: bool = False

    def read(self, region: Region) -> NDArray[Any]:
        return access.read(self.path, self.inner, region, self.nested)


def open_zarr(path: Path, choice: Selection, inner: str = "") -> Image:
    """`path` is a folder or a zip file, and `inner` a path inside the zip file."""
    root = path
    if access.is_zip(path):
        inner = inner_path(path, inner)
    else:
        # Start from the top of the hierarchy, since an array's axes may be described by its parents.
        with suppress(OSError):  # a parent may be closed to us
            while root.parent != root and zarr_stores.has_root(root.parent):
                root = root.parent
        inner = "/".join(path.parts[len(root.parts) :])
    with access.opened(root) as store:
        node = access.node(store, inner)
        if node is None:
            raise InputError(f"{path} holds no Zarr array or group{f' at {inner!r}' if inner else ''}; check the path")
        array = node if isinstance(node, zarr.Array) else _find_array(path, node, choice.series)
        places = ("/".join(owner.parts) for owner in PurePosixPath(array.path).parents)
        owners = [group for place in places if (group := access.node(store, place)) is not None]
        for own in (array, *owners):
            ngff.check_version(own.attrs.asdict(), path)
        image = _plain(root, array, next((group for group in owners if group.path == _up(array.path)), None))
        for group in owners:
            if found := ngff.described(image, group.attrs.asdict(), array.path, group.path, path):
                found = bioformats2raw.described(packing.unpacked(found, None, path), group, owners)
                return _with_note(found, group.attrs.get(provenance.KEY), path)
        return _with_note(packing.unpacked(image, _xarray_fill(array), path), array.attrs.get(provenance.KEY), path)


def _with_note(image: Image, note: Any, path: Path) -> Image:
    """A finished output that has lost a tile would read as NaN there, so it counts as unfinished."""
    image = provenance.applied(image, note, path)
    if not (run := image.record) or run["status"] != "complete" or not path.is_dir():
        return image
    array = zarr_stores.opened(place := zarr_stores.finest(path))
    if array is None or not provenance.describes(note, array.shape) or not zarr_stores.is_our_layout(array, run):
        return image
    whole = zarr_stores.StoredChunks(place).count() == run["tiles_total"]
    return image if whole else replace(image, record=run | {"status": "incomplete"})


def _up(inner: str) -> str:
    return inner.rpartition("/")[0]


def inner_path(path: Path, inner: str) -> str:
    """Zipping a store's folder, rather than its contents, puts everything under that folder's name."""
    if not zipfile.is_zipfile(path):
        raise corruption.cut_short(path, "it lacks the list of contents that ends a zip file")
    with zipfile.ZipFile(path) as archive:
        nodes = {_up(name) for name in archive.namelist() if name.rpartition("/")[2] in zarr_stores.ROOTS}
        for entry in archive.infolist():
            if access.is_document(entry.filename):  # before it is unpacked
                limits.METADATA_BYTES.check(entry.file_size, path / entry.filename)
    if not nodes:
        raise InputError(f"{path} is a zip file with no Zarr store in it; unpack it and give the image")
    top = min(sorted(nodes), key=len)
    return inner if inner in nodes else f"{top}/{inner}".strip("/")


def _find_array(path: Path, group: Any, wanted: str | None) -> Any:
    # Listing a plate for each of its fields would take quadratic time.
    named = access.child(group, wanted) if wanted else None
    if isinstance(named, zarr.Group) and ngff.finest_level(named.attrs.asdict()):
        return next(_images(named, ""))[1]
    note = provenance.checked(group.attrs.get(provenance.KEY), path) or {}
    if note.get(provenance.PLATE, {}).get("status") == "incomplete":
        raise InputError(f"{path} is the plate of an unfinished run; finish it by repeating its restore command")
    found = dict(_images(group, ""))
    if not found:
        raise InputError(f"{path} is a Zarr group with no image in it; give an array of 2 or more axes")
    names = {key: (key or "0", str(i), describe_shape(array.shape)) for i, (key, array) in enumerate(found.items())}
    return found[pick(path, "--series", wanted, names, list(found))]


def _images(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Each image under a group, by its path: a pyramid counts once, and labels and coordinates not at all."""
    ngff.check_version(group.attrs.asdict(), group.store.path)
    if level := ngff.finest_level(group.attrs.asdict()):
        if not isinstance(array := access.child(group, level), zarr.Array):
            raise InputError(f"the OME-Zarr metadata name a level {level!r:.80} that is missing; copy the store again")
        yield prefix.rstrip("/"), array
        return
    members = access.members(group)
    coordinates = {word for node in members.values() for word in str(node.attrs.get("coordinates", "")).split()}
    for name, node in members.items():
        if isinstance(node, zarr.Group):
            yield from _images(node, f"{prefix}{name}/") if name != "OME" else ()  # bioformats2raw's notes
        elif node.ndim >= 2 and name not in coordinates:
            yield prefix + name, node
    wells = ngff.listed(group.attrs.asdict(), "plate", "wells")
    for name in (
        well for well in wells if well.partition("/")[0] not in members
    ):  # some writers make no group of a row
        if isinstance(node := access.child(group, name), zarr.Group):
            yield from _images(node, f"{prefix}{name}/")


def _plain(root: Path, array: Any, parent: Any) -> Image:
    extents.check_shape(array.shape, root / array.path)
    extents.check_blocks(array.chunks, array.dtype.itemsize, root / array.path)
    attributes = dict(array.attrs.asdict())
    nested = provenance.RUN_KEY not in attributes and chunk_files.are_nested(root, array)  # a run mends its own
    note = provenance.checked(attributes.pop(provenance.KEY, None), root) or {}
    labels = attributes.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    labels = axes.labels_from(labels or note.get("axes"), array.ndim)
    names = axes.named(labels)
    steps, origin = {}, {}
    for axis, label, length in zip(names, labels, array.shape, strict=True):
        if isinstance(parent, zarr.Group) and label and axis != "c" and (found := _ticks(root, parent, label, length)):
            origin[axis], steps[axis] = found
    attributes.pop("coordinates", None)
    attributes.pop(provenance.RUN_KEY, None)
    unit = attributes.get("units")
    meta = Metadata(origin=origin, unit=unit if isinstance(unit, str) else None, attributes=attributes).stepping(steps)
    dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "fiu" else array.dtype
    return Image(ZarrPixels(root, array.path, nested), array.shape, dtype, names, array.chunks, meta, "Zarr")


def _xarray_fill(array: Any) -> Any:
    """In Zarr 2, xarray keeps `_FillValue` as the array's own fill value."""
    return array.fill_value if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs else None


def _ticks(root: Path, parent: Any, label: str, length: int) -> tuple[float, Size] | None:
    """The first value and the signed step of xarray's coordinate for an axis, if it is evenly spaced."""
    line = access.child(parent, label)
    if not (isinstance(line, zarr.Array) and line.shape == (length,) and length > 1 and line.dtype.kind in "fiu"):
        return None
    extents.check_blocks(line.chunks, line.dtype.itemsize, root / line.path)
    packed = packing.packing_of(line.attrs.asdict(), line.dtype, None, root / line.path)
    ticks = packed.unpack(access.read(root, line.path, (slice(0, length),))).astype(float)
    with np.errstate(all="ignore"):
        step = (ticks[-1] - ticks[0]) / (length - 1)
        even = 0 < abs(step) < np.inf and np.allclose(np.diff(ticks), step, rtol=1e-3, atol=0)
    return (float(ticks[0]), Size.of(step, str(line.attrs.get("units", "")))) if even else None
