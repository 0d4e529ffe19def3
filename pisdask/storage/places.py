"""Where files are: a local path, or a URL that fsspec opens behind the same `Path` interface."""

import io
import os
import re
from pathlib import Path
from typing import Any, cast
from urllib.parse import unquote, urlsplit

import psutil
from zarr.storage import FsspecStore, LocalStore

from pisdask.errors import InputError, reason
from pisdask.storage.web_files import whole_copy

Location = str | os.PathLike[str]


def locate(location: Location) -> Path:
    """An absolute path without links, since workers may have another working folder."""
    path = as_named(location)
    return path if is_remote(path) else path.resolve()


def as_named(location: Location) -> Path:
    """An absolute path that keeps its last part, even if that is a link."""
    text = str(location)
    if text.lower().startswith("file://"):
        text = unquote(urlsplit(text).path)
    if not re.match(r"[A-Za-z][\w+.:-]+://", text):
        local = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 (Path.expanduser raises on a name like ~old)
        return local.parent.resolve() / local.name
    # Paths are printed and stored, so one that may hold a secret is refused, and not repeated here.
    if re.search(r"://[^/]*:[^/]*[^:]*@|\?.*=", text):
        raise InputError(
            "a URL holds a password or a query; give credentials through the environment or fsspec's config"
        )
    try:
        from upath import UPath

        path = UPath(text.rstrip("/"), use_listings_cache=False)
        path.fs  # noqa: B018 (loads the protocol's package)
    except (ImportError, ValueError) as error:
        raise InputError(f"{text} cannot be opened ({reason(error)}); for URLs, install pisdask's s3 extra") from error
    return cast(Path, path)


def is_remote(path: Path) -> bool:
    return hasattr(path, "fs")


def file_system(path: Path) -> tuple[Any, str]:
    """The fsspec file system of a remote path, and its name there."""
    remote: Any = path
    return remote.fs, remote.path


class _KeepingStore(FsspecStore):
    """Zarr deletes with fsspec's `rm`, which takes a name such as run[1].zarr for a pattern and empties run1.zarr."""

    async def delete(self, key: str) -> None:
        raise NotImplementedError(f"Zarr may not delete {key!r} in {self.path}")

    async def delete_dir(self, prefix: str) -> None:
        await self.delete(prefix)

    async def clear(self) -> None:
        await self.delete("")


def zarr_store(path: Path, read_only: bool = False) -> Any:
    if is_remote(path):
        return _KeepingStore.from_url(str(path), {"use_listings_cache": False}, read_only)
    return LocalStore(path, read_only=read_only)


def reading(path: Path) -> Any:
    """A binary file. A remote one fetches little ahead, since tiles are read here and there."""
    if is_remote(path):
        system, name = file_system(path)
        whole = whole_copy(system, name)
        return system.open(name, "rb", block_size=2**20) if whole is None else io.BytesIO(whole)
    return path.open("rb")


def pieces(path: Path, starts: list[int], size: int) -> list[bytes]:
    """Of a remote file."""
    system, name = file_system(path)
    if (whole := whole_copy(system, name)) is not None:
        return [whole[start : start + size] for start in starts]
    return list(system.cat_ranges([name] * len(starts), starts, [start + size for start in starts], on_error="raise"))


def has_folders(path: Path) -> bool:
    """Object stores have none. They are the file systems that fsspec drives asynchronously."""
    return not (is_remote(path) and file_system(path)[0].async_impl)


def make_folder(path: Path) -> None:
    if has_folders(path):  # this must not create a bucket
        path.mkdir(parents=True, exist_ok=True)


def revision(path: Path) -> str:
    """A file's size, with its time of change or its ETag."""
    if is_remote(path):
        system, name = file_system(path)
        return revision_of(system.info(name))
    facts = path.stat()
    return f"{facts.st_size} {facts.st_mtime_ns}"


def revision_of(facts: dict[str, Any]) -> str:
    """From an entry of an fsspec listing. Each protocol has its own names."""
    names = ("ETag", "etag", "md5Hash", "mtime", "last_modified", "LastModified", "created")
    return f"{facts.get('size')} {next((facts[name] for name in names if facts.get(name)), '')}"


def is_mount_point(path: Path) -> bool:
    """Of a folder or of one file, as containers have them. `os.path.ismount` misses those of the same disk."""
    if is_remote(path) or not path.exists():
        return False
    return os.path.ismount(path) or any(own.mountpoint == str(path) for own in psutil.disk_partitions(all=True))


def container(path: Path) -> Path:
    """The local file that holds `path`, if that points inside a zip file; otherwise `path`."""
    return path if is_remote(path) else next((parent for parent in path.parents if parent.is_file()), path)
