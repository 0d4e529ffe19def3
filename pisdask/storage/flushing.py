"""Getting local files onto the disk, so that they outlast a loss of power. An object store has done so on answering."""

import errno
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import TypeVar

from pisdask.storage import places

T = TypeVar("T")
_THREADS, _BATCH = 16, 1024
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP)
_NOT_OF_FOLDERS = (errno.EBADF, errno.EACCES)


def flush(path: Path, drive: bool = True) -> None:
    """One file, or the names in one folder. With `drive`, all that waits in the drive's own cache too."""
    if places.is_remote(path):
        return
    try:
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)  # which flushes only these
        try:
            os.fsync(descriptor)
            if drive and sys.platform == "darwin":  # elsewhere `fsync` does so
                _flush_drive(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED and not (error.errno in _NOT_OF_FOLDERS and path.is_dir()):
            raise


def _flush_drive(descriptor: int) -> None:
    fcntl = import_module("fcntl")
    with suppress(OSError):  # a network's file system has none
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def flush_all(path: Path) -> None:
    """A file, or a folder with all that is below it."""
    if not places.is_remote(path):
        below = (Path(parent, name) for parent, folders, files in os.walk(path) for name in (*files, *folders))
        each(partial(flush, drive=False), below)
        flush(path)


def each(action: Callable[[T], object], items: Iterable[T], threads: int = _THREADS) -> None:
    """On threads, since each item waits for a disk or a server. The first failure ends it."""
    rest = iter(items)
    with ThreadPoolExecutor(threads) as pool:
        while batch := list(islice(rest, _BATCH)):
            list(pool.map(action, batch))
