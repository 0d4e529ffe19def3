"""Noticing that an input is replaced or rewritten while a command reads it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pisdask.errors import RunError
from pisdask.images.image import Image
from pisdask.inputs import digests
from pisdask.storage import places

_REST = 100  # times as long as a look took, so that listing a million chunks costs a run little


class ChangedInputError(RunError):
    """What was made since the command began may be of either input."""


@dataclass(frozen=True)
class _Seen:
    image: Image
    parts: list[Path]
    marks: dict[str, str] | None
    status: tuple[int, int] | None

    def is_rewritten(self) -> bool:
        return self.marks is not None and digests.files(self.image, self.parts) != self.marks


def _status(image: Image) -> tuple[int, int] | None:
    """Of a local file. It changes if a copy with the same size and time takes its place, but also with its owner."""
    if (file := image.pixels.file()) is None or places.is_remote(file) or not file.is_file():
        return None
    return file.stat().st_ino, file.stat().st_ctime_ns


class InputWatch:
    """Only this process looks, since each worker may have a copy of its own, with other times."""

    def __init__(self) -> None:
        self._seen: list[_Seen] = []
        self._due = 0.0

    def add(self, image: Image) -> None:
        """Before any of its pixels is read."""
        parts, marks = image.pixels.parts(), None
        with suppress(Exception):  # a server may refuse to list a store, and each protocol has its own error
            marks = digests.files(image, parts)
        self._seen.append(_Seen(image, parts, marks, _status(image)))

    def glance(self) -> None:
        """Cheap enough to call often."""
        if (started := time.monotonic()) >= self._due:
            self._check_reachable()
            self._due = started + _REST * (time.monotonic() - started)

    def _check_reachable(self) -> None:
        """Files that are out of reach may come back, and fail their tiles if not."""
        changed = None
        with suppress(Exception):
            changed = next(filter(_Seen.is_rewritten, self._seen), None)
        if changed:
            raise _error(changed)

    @contextmanager
    def unchanged(
        self, has_its_pixels: Callable[[], bool] = lambda: False, spoil: Callable[[], None] = lambda: None
    ) -> Iterator[None]:
        """Around the last of the reading. `spoil` marks what came of it as useless, should an input have changed.

        `has_its_pixels` decides where only a file's status has changed.
        """
        try:
            try:
                yield
            except ChangedInputError:
                raise
            except BaseException:  # a change may be the cause of any error, and must outlast an interrupt
                self._check_reachable()
                raise
            for seen in self._seen:
                if seen.is_rewritten() or (_status(seen.image) != seen.status and not has_its_pixels()):
                    raise _error(seen)
            self._seen.clear()
        except ChangedInputError:
            spoil()
            raise


def _error(seen: _Seen) -> ChangedInputError:
    return ChangedInputError(
        f"{seen.image.pixels.file()} changed while it was being read, so nothing was finished; repeat the command once "
        "nothing writes to it"
    )
