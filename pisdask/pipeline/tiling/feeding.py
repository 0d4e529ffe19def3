"""Feeding a cluster with windows of tiles, a few at a time, and counting what comes back."""

import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from distributed import KilledWorker, as_completed

from pisdask.cluster.waiting import Watch
from pisdask.errors import RunError, reason
from pisdask.monitor.events import Progress
from pisdask.monitor.progress import Tracker
from pisdask.pipeline.outputs.history import Recorder
from pisdask.pipeline.outputs.worker_access import UnfitWorkerError
from pisdask.pipeline.tiling.tile import Account, Outcome
from pisdask.pipeline.tiling.windows import Window, Work, indices, restoring_key, windows
from pisdask.regions import Region, Shape, describe_region

_RETRIES = 1
_LEAST_WINDOW = 9  # tiles
_WINDOW_BYTES = 2**25  # a larger window wastes less on its ring, but keeps more input in memory
_FAILURES_KEPT = 20
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass
class Tally:
    computed: int = 0
    skipped: int = 0
    failed: int = 0
    account: Account = field(default_factory=Account)
    failures: list[str] = field(default_factory=list)


class Feeder:
    """`is_stored` tells whether an earlier run left a tile's chunk."""

    def __init__(
        self, watch: Watch, work: Work, is_stored: Callable[[Shape], bool], tracker: Tracker, keep_history: Recorder
    ) -> None:
        self._keep_history = keep_history
        self._watch, self._work, self._is_stored, self._tracker = watch, work, is_stored, tracker
        self._tally = Tally()
        self._pending = as_completed(loop=watch.client.loop)
        self._tiles: dict[Any, tuple[Shape, bool]] = {}  # a future's tile, and whether it only checks it

    def execute(self, expected_threads: int = 0) -> Tally:
        """`expected_threads` is what a cluster that is still growing may reach."""
        size = min(
            max(_LEAST_WINDOW, 2 * self._watch.threads, 2 * expected_threads, _WINDOW_BYTES // self._work.tile_bytes),
            256,
        )
        self._report()
        for window in windows(self._work.plan, size):
            stored = {index: self._is_stored(index) for index in indices(window)}
            if checked := [index for index in stored if stored[index]]:
                self._follow(self._watch.client.map(self._work.stored_outcome, checked, pure=False), checked, True)
            if fresh := [index for index in stored if not stored[index]]:
                self._restore(window, fresh)
            # The next window goes out while every thread still has tiles waiting, so none of them idles.
            while len(self._tiles) > max(size - _LEAST_WINDOW, 3 * self._watch.threads):
                self._collect()
        while self._tiles:
            self._collect()
        return self._tally

    def _restore(self, window: Region, tiles: list[Shape]) -> None:
        graph, keys = Window(self._work, window).tasks(tiles)
        futures = self._watch.client.get(graph, list(keys.values()), sync=False, retries=_RETRIES)
        self._follow(futures, tiles, False)

    def _follow(self, futures: list[Any], tiles: list[Shape], checking: bool) -> None:
        self._tiles |= {future.key: (index, checking) for future, index in zip(futures, tiles, strict=True)}
        self._pending.update(futures)

    def _collect(self) -> None:
        self._watch.pause(0.02)
        if not (done := self._pending.next_batch(block=False)):
            if self._tracker.due:
                self._report()
            return
        for future, outcome in zip(done, self._watch.results(done), strict=True):
            index, checking = self._tiles.pop(future.key)
            if isinstance(outcome, BaseException):
                self._fail(index, outcome)
            elif outcome is None:
                self._restore(tuple(slice(i, i + 1) for i in index), [index])
            else:
                self._count(index, outcome, checking)
            future.release()
        self._report()

    def _count(self, index: Shape, outcome: Outcome, skipped: bool) -> None:
        self._tracker.finish(index, self._work.plan.tile_at(index), outcome.fit, skipped)
        if not skipped:
            self._keep_history(index, outcome.history)
        tally = self._tally
        tally.computed, tally.skipped = tally.computed + (not skipped), tally.skipped + skipped
        tally.account += outcome.account

    def _fail(self, index: Shape, error: BaseException) -> None:
        """The other tiles go on, unless the cause would fail them all."""
        if isinstance(error, UnfitWorkerError):
            raise error
        if isinstance(error, OSError) and error.errno in _NO_SPACE:
            raise RunError(
                f"no space is left for {self._work.target.path} ({error.strerror}); free some and repeat the command"
            )
        self._tally.failed += 1
        self._tracker.fail(index)
        cause = (
            "its workers kept dying, perhaps for lack of memory" if isinstance(error, KilledWorker) else reason(error)
        )
        if len(self._tally.failures) < _FAILURES_KEPT:
            self._tally.failures.append(f"tile {index} at [{describe_region(self._work.plan.tile_at(index))}]: {cause}")

    def _report(self) -> None:
        progress = Progress(self._work.plan.total, self._tally.computed, self._tally.skipped, self._tally.failed)
        waiting = ((restoring_key(key), index) for key, (index, checking) in self._tiles.items() if not checking)
        self._tracker.report(progress, waiting)
