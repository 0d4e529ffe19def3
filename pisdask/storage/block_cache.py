"""Arrays that are costly to make, kept for the rest of a run."""

import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.storage.publishing import put_in_scratch


class BlockCache:
    """In a scratch `folder` that processes share, or else in memory. One that cannot use the folder goes without."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._held: dict[str, NDArray[Any]] = {}
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockCache, (self._folder,)

    def get(self, name: str, make: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        with self._locks[name]:
            if self._folder is None:
                if name not in self._held:
                    self._held[name] = make()
                return self._held[name]
            with suppress(OSError, ValueError, EOFError):
                return np.asarray(np.load(self._folder / f"{name}.npy"))
            made = make()
            with suppress(OSError):
                put_in_scratch(self._folder / f"{name}.npy", lambda draft: np.save(draft, made))
            return made
