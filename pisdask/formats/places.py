"""Where files are: a local path, or a URL that fsspec opens behind the same `Path` interface."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, cast
from urllib.parse import unquote, urlsplit

from zarr.storage import FsspecStore, LocalStore

from pisdask.errors import InputError, reason

Location = str | os.PathLike[str]


def locate(location: Location) -> Path:
    """An absolute path, since workers may have another working folder."""
    text = str(location)
    if text.lower().startswith("file://"):
        text = unquote(urlsplit(text).path)
    if not re.match(r"[A-Za-z][\w+.:-]+://", text):
        return Path(os.path.expanduser(text)).resolve()  # noqa: PTH111 (Path.expanduser raises on a name like ~old)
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


def zarr_store(path: Path, read_only: bool = False) -> Any:
    if is_remote(path):
        return FsspecStore.from_url(str(path), {"use_listings_cache": False}, read_only)
    return LocalStore(path, read_only=read_only)


def reading(path: Path) -> Any:
    """A binary file. A remote one fetches little ahead, since tiles are read here and there."""
    if is_remote(path):
        system, name = file_system(path)
        return system.open(name, "rb", block_size=2**20)
    return path.open("rb")


def make_folder(path: Path) -> None:
    if not is_remote(path):  # object stores have no folders, and this must not create a bucket
        path.mkdir(parents=True, exist_ok=True)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    with suppress(FileNotFoundError):
        if is_remote(path):
            system, name = file_system(path)
            system.rm(name, recursive=True)
        elif path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def container(path: Path) -> Path:
    """The local file that holds `path`, if that points inside a zip file; otherwise `path`."""
    return path if is_remote(path) else next((parent for parent in path.parents if parent.is_file()), path)
