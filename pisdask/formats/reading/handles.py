"""Open files that a thread keeps, since finding the pixels can mean parsing all of a file's index."""

import threading
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from pisdask.formats import places

T = TypeVar("T")
_KEPT = 3  # an image and its maps, which are read in turn


class _Files(dict[Hashable, tuple[Any, ExitStack]]):
    def __del__(self) -> None:
        for _, stack in self.values():
            stack.close()


_local = threading.local()


def kept(key: Hashable, path: Path, opener: Callable[[], Any], load: Callable[[Any], T]) -> T:
    """What `load` made of the file that `opener` gives. A file that has changed is opened again."""
    files = _local.__dict__.setdefault("files", _Files())
    key = (key, places.revision(path))
    if key not in files:
        if len(files) >= _KEPT:
            files.pop(next(iter(files)))[1].close()
        with ExitStack() as stack:
            files[key] = load(stack.enter_context(opener())), stack.pop_all()
    found: T = files[key][0]
    return found
