"""Reading a Zarr store without taking damage for data, or an old listing for the truth.

A chunk that is absent stands for the fill value. Zarr reads an empty or short shard in the same way, and Blosc
decodes whatever lies in memory beyond a chunk that is cut short, so each stored object is measured first.
"""

import itertools
import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.storage import ZipStore

from pisdask import limits
from pisdask.errors import InputError, reason
from pisdask.formats.reader_parts import corruption
from pisdask.formats.zarr import ngff
from pisdask.formats.zarr.store_view import StoreView
from pisdask.regions import Region
from pisdask.storage import places

_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_ABSENT = 2**64 - 1  # a shard's offset and length for a chunk that it does not hold


def is_zip(path: Path) -> bool:
    return not places.is_remote(path) and path.is_file()


def is_document(key: str) -> bool:
    return key.rpartition("/")[2] in _DOCUMENTS


class MeasuredStore(StoreView):
    """Refuses an object that is shorter than it says. `layout` is the metadata of the array being read."""

    def __init__(self, path: Path) -> None:
        super().__init__(ZipStore(path, mode="r") if is_zip(path) else places.zarr_store(path, read_only=True))
        self.path = path
        self.layout: dict[str, Any] | None = None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self.inner.get(key, prototype, byte_range)
        if found is None:
            return None
        # A web server may send the whole object, whatever part was asked for.
        if isinstance(byte_range, RangeByteRequest) and len(found) > byte_range.end - byte_range.start:
            found = found[byte_range.start : byte_range.end]
        elif isinstance(byte_range, SuffixByteRequest):
            found = found[-byte_range.suffix :]
        if not (len(found) or byte_range):
            raise corruption.cut_short(self.path / key, "it is empty")
        if is_document(key):
            limits.METADATA_BYTES.check(len(found), self.path / key)
        elif self.layout and not await self._is_whole(self.layout, key, found.as_numpy_array(), byte_range):
            raise corruption.cut_short(self.path / key, "it holds fewer bytes than it declares")
        return found

    async def _is_whole(self, layout: dict[str, Any], key: str, data: NDArray[Any], byte_range: Any) -> bool:
        if isinstance(byte_range, RangeByteRequest):
            return len(data) >= byte_range.end - byte_range.start
        codec = layout["codecs"][-1] if "codecs" in layout else layout["compressor"] or {}
        name = codec.get("name") or codec.get("id")
        if name in ("blosc", "numcodecs.blosc"):  # its header ends with the length of the whole frame
            return len(data) >= max(16, int.from_bytes(data[12:16].tobytes(), "little"))
        if name != "sharding_indexed":
            return True
        sharding, size = codec["configuration"], len(data)
        if isinstance(byte_range, SuffixByteRequest):
            if len(sharding["index_codecs"]) > 1:  # the index has a checksum, which saves a request for the size
                return size >= byte_range.suffix
            size = await self.inner.getsize(key)
        return size >= _shard_length(data, layout["chunk_grid"]["configuration"]["chunk_shape"], sharding)


def _shard_length(data: NDArray[Any], shape: Any, sharding: dict[str, Any]) -> float:
    """The least that a shard must hold, by the index in `data`: an offset and a length for each chunk."""
    coding, *checksums = sharding["index_codecs"]
    entries = 16 * math.prod(n // side for n, side in zip(shape, sharding["chunk_shape"], strict=True))
    size: int = entries + 4 * len(checksums)
    if len(data) < size or coding["name"] != "bytes":
        return size
    order = ">" if coding.get("configuration", {}).get("endian") == "big" else "<"
    first = sharding["index_location"] == "start"
    index = np.frombuffer((data if first else data[-size:])[:entries], f"{order}u8").reshape(-1, 2)
    end = float(index[(index != _ABSENT).any(1)].sum(1, dtype=float).max(initial=0))
    return end if first else end + size


@contextmanager
def opened(path: Path) -> Iterator[MeasuredStore]:
    """The store in a folder, at a URL or in a zip file."""
    with closing(MeasuredStore(path)) as store:
        yield store


def metadata_file(root: Path, key: str) -> bytes | None:
    """The content of a file in a store, if it is there."""
    file = root / (key := key.lstrip("/"))
    if is_zip(root):
        with zipfile.ZipFile(root) as archive, suppress(KeyError):
            limits.METADATA_BYTES.check(archive.getinfo(key).file_size, file)
            return archive.read(key)
    elif file.is_file():
        limits.METADATA_BYTES.check(file.stat().st_size, file)
        return file.read_bytes()
    return None


def node(store: MeasuredStore, inner: str) -> Any:
    """The array or group at `inner`, or None. Consolidated metadata are a copy that appending leaves stale."""
    try:
        return zarr.open(store, path=inner, mode="r", use_consolidated=False)
    except (FileNotFoundError, zarr.errors.NodeNotFoundError):
        return None


def child(group: Any, name: str) -> Any:
    """None too for a name, taken from the metadata, that nothing inside the group could have."""
    parts = name.replace("\\", "/").split("/")
    sizes = (len(part.encode(errors="replace")) for part in parts)
    if re.search("[\0\ud800-\udc7f]", name) or {"", ".", ".."} & set(parts) or max(sizes) > limits.NAME_BYTES.most:
        return None
    return node(group.store, f"{group.path}/{name}".strip("/"))


def members(group: Any) -> dict[str, Any]:
    """A group's arrays and groups, by name. A web server lists nothing, and then the consolidated names serve."""
    limits.ZARR_DEPTH.check_so_far(group.path.count("/") + 1, group.store.path)
    found = {}
    with suppress(FileNotFoundError, NotImplementedError):
        found = dict(group.members())
    names = list(found) or list(zarr.open_group(group.store, path=group.path, mode="r").keys())
    nodes = {name: found[name] if isinstance(found.get(name), zarr.Array) else child(group, name) for name in names}
    return {name: nodes[name] for name in sorted(names, key=lambda name: (len(name), name)) if nodes[name] is not None}


def fields(plate: Any) -> Iterator[tuple[str, dict[str, Any] | None]]:
    """By its path, what a plate's wells say of each field. None stands for a well or a field that is absent."""
    for name in ngff.listed(plate.attrs.asdict(), "plate", "wells"):
        if not isinstance(well := child(plate, name), zarr.Group):
            yield name, None
            continue
        for image, entry in ngff.listed(well.attrs.asdict(), "well", "images").items():
            yield f"{name}/{image}", entry if isinstance(child(well, image), zarr.Group) else None


def read(path: Path, inner: str, region: Region, nested: bool = False) -> NDArray[Any]:
    """Part of an array, whose chunks may be `nested` without its saying so. An error names the chunk to blame."""
    with opened(path) as store:
        # Opening reads the metadata, so a worker that cannot see the store fails instead of reading fill values.
        array = zarr.open_array(store, path=inner, mode="r")
        if nested:
            array = zarr.Array.from_dict(array.store_path, array.metadata.to_dict() | {"dimension_separator": "/"})
        store.layout = array.metadata.to_dict()
        try:
            return np.asarray(array[region])
        except Exception as error:  # each codec has its own errors
            if not corruption.is_damage(error):
                raise
            message = str(error) if isinstance(error, InputError) else _blame(path, array, region, error)
    raise InputError(message)  # out here it has no causes, and Zarr's could not be sent from a worker


def _blame(path: Path, array: Any, region: Region, error: Exception) -> str:
    sides = array.shards or array.chunks
    spans = [range(part.start // side, math.ceil(part.stop / side)) for part, side in zip(region, sides, strict=True)]
    for index in itertools.product(*spans):
        try:
            array[_shared(region, index, sides)]
        except Exception:
            path = path / array.path / array.metadata.encode_chunk_key(index)
            break
    return f"{path} is damaged ({reason(error)}); fetch it again"


def _shared(region: Region, index: tuple[int, ...], sides: tuple[int, ...]) -> Region:
    axes = zip(region, index, sides, strict=True)
    return tuple(slice(max(part.start, i * side), min(part.stop, (i + 1) * side)) for part, i, side in axes)
