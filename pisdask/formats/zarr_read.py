"""Reading Zarr v2 and v3: arrays, groups, zip files, xarray datasets and OME-Zarr."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import ZipStore

from pisdask.errors import InputError, warn
from pisdask.formats import axes, ngff, places, stamp
from pisdask.formats.choices import pick
from pisdask.formats.image import Choice, Image, Pixels
from pisdask.formats.metadata import Metadata
from pisdask.formats.ome_xml import read_ome_xml
from pisdask.regions import Region, describe_shape
from pisdask.units import Size

MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in MARKERS)


def _is_zip(path: Path) -> bool:
    return not places.is_remote(path) and path.is_file()


@contextmanager
def _store(path: Path) -> Iterator[Any]:
    store = ZipStore(path, mode="r") if _is_zip(path) else places.zarr_store(path, read_only=True)
    try:
        yield store
    finally:
        if getattr(store, "_is_open", False):
            store.close()


@dataclass(frozen=True)
class ZarrPixels(Pixels):
    path: Path
    inner: str = ""

    def read(self, region: Region) -> NDArray[Any]:
        # Opening reads the metadata, so a worker that cannot see the store fails instead of reading fill values.
        with _store(self.path) as store:
            return np.asarray(zarr.open_array(store, path=self.inner, mode="r")[region])


def open_zarr(path: Path, choice: Choice, inner: str = "") -> Image:
    """`path` is a folder or a zip file, and `inner` a path inside the zip file."""
    root = path
    if _is_zip(path):
        inner = _zip_path(path, inner)
    else:
        # Start from the top of the hierarchy, since an array's axes may be described by its parents.
        with suppress(OSError):  # a parent may be closed to us
            while root.parent != root and is_zarr(root.parent):
                root = root.parent
        inner = "/".join(path.parts[len(root.parts) :])
    with _store(root) as store:
        node = _node(store, inner)
        if node is None:
            raise InputError(f"{path} holds no Zarr array or group{f' at {inner!r}' if inner else ''}; check the path")
        array = node if isinstance(node, zarr.Array) else _find_array(path, node, choice.series)
        parent = _node(store, _up(array.path)) if array.path else None
        image = _plain(root, array, parent)
        for owner in PurePosixPath(array.path).parents:
            group = _node(store, "/".join(owner.parts))
            if group is not None and (found := ngff.described(image, group.attrs.asdict(), array.path, group.path)):
                return stamp.applied(_with_xml(found, root, group.path), group.attrs.get(stamp.KEY), path)
        return stamp.applied(image, array.attrs.get(stamp.KEY), path)


def images_in(path: Path) -> list[str]:
    """The images of a group that holds several, such as a plate. Whatever is wrong with it shows on opening."""
    with suppress(Exception):
        if is_zarr(path):
            with _store(path) as store:
                node = _node(store, "")
                names = [name for name, _ in _images(node, "")] if isinstance(node, zarr.Group) else []
                return names if len(names) > 1 else []
    return []


def _up(inner: str) -> str:
    return inner.rpartition("/")[0]


def _node(store: Any, inner: str) -> Any:
    try:
        return zarr.open(store, path=inner, mode="r")
    except (FileNotFoundError, zarr.errors.NodeNotFoundError):
        return None


def _zip_path(path: Path, inner: str) -> str:
    """Zipping a store's folder, rather than its contents, puts everything under that folder's name."""
    with zipfile.ZipFile(path) as archive:
        nodes = {_up(name) for name in archive.namelist() if name.rpartition("/")[2] in MARKERS}
    if not nodes:
        raise InputError(f"{path} is a zip file with no Zarr store in it; unpack it and give the image")
    top = min(sorted(nodes), key=len)
    return inner if inner in nodes else f"{top}/{inner}".strip("/")


def _find_array(path: Path, group: Any, wanted: str | None) -> Any:
    found = dict(_images(group, ""))
    if not found:
        raise InputError(f"{path} is a Zarr group with no image in it; give an array of 2 or more axes")
    names = {key: (key or "0", str(i), describe_shape(array.shape)) for i, (key, array) in enumerate(found.items())}
    return found[pick(path, "--series", wanted, names, list(found))]


def _images(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Each image under a group, by its path: a pyramid counts once, and labels and coordinates not at all."""
    if level := ngff.finest_level(group.attrs.asdict()):
        if level not in group:
            raise InputError(f"the OME-Zarr metadata name a level {level!r} that is missing; copy the store again")
        yield prefix.rstrip("/"), group[level]
        return
    members = sorted(group.members(), key=lambda member: (len(member[0]), member[0]))
    coordinates = {word for _, node in members for word in str(node.attrs.get("coordinates", "")).split()}
    for name, node in members:
        if isinstance(node, zarr.Group):
            yield from _images(node, f"{prefix}{name}/")
        elif node.ndim >= 2 and name not in coordinates:
            yield prefix + name, node


def _plain(root: Path, array: Any, parent: Any) -> Image:
    attributes = array.attrs.asdict()
    note = stamp.checked(attributes.pop(stamp.KEY, None), root) or {}
    labels = attributes.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    labels = labels or note.get("axes")
    labels = labels if labels and len(labels) == array.ndim else [None] * array.ndim
    names = axes.named(labels)
    spacing, origin = {}, {}
    for axis, label in zip(names, labels, strict=True):
        line = parent.get(label) if parent is not None and label and axis != "c" else None
        if isinstance(line, zarr.Array) and line.ndim == 1 and line.size > 1 and line.dtype.kind in "fiu":
            ticks = np.asarray(line[:], float)
            step = (ticks[-1] - ticks[0]) / (len(ticks) - 1)
            if step > 0 and np.allclose(np.diff(ticks), step, rtol=1e-3, atol=0):
                spacing[axis], origin[axis] = Size.of(step, str(line.attrs.get("units", ""))), float(ticks[0])
    if "scale_factor" in attributes or "add_offset" in attributes:
        warn(f"{root} is packed with scale_factor or add_offset; its stored values are used, without unpacking them")
    attributes.pop("_FillValue", None)  # xarray encodes it for the array's own type and Zarr version
    attributes.pop("coordinates", None)
    attributes.pop(stamp.RUN_KEY, None)
    unit = attributes.get("units")
    meta = Metadata(spacing=spacing, origin=origin, unit=unit if isinstance(unit, str) else None, attributes=attributes)
    dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "fiu" else array.dtype
    return Image(ZarrPixels(root, array.path), array.shape, dtype, names, array.chunks, meta, "Zarr")


def _with_xml(image: Image, root: Path, group: str) -> Image:
    """bioformats2raw keeps the objective and the wavelengths in OME-XML beside its numbered series."""
    xml, number = root / _up(group) / "OME" / "METADATA.ome.xml", group.rpartition("/")[2]
    if not number.isdigit() or not xml.is_file():
        return image
    note = {"format_version": stamp.FORMAT_VERSION, "metadata": read_ome_xml(xml.read_bytes(), int(number)).stored()}
    return stamp.applied(image, note, root)
