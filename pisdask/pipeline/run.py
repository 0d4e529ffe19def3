"""Feeding a cluster with windows of tiles, a few at a time, and counting what comes back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, as_completed

from pisdask.errors import reason
from pisdask.monitor.events import Listener, Progress
from pisdask.pipeline.cluster import total_threads
from pisdask.pipeline.windows import Flux, Window, Work, indices, windows
from pisdask.regions import Shape, describe_region

_RETRIES = 1
_FAILURES_KEPT = 20


@dataclass
class Tally:
    computed: int = 0
    skipped: int = 0
    failed: int = 0
    before: float = 0.0
    after: float = 0.0
    failures: list[str] = field(default_factory=list)


class Run:
    """`is_stored` tells whether an earlier run left a tile's chunk."""

    def __init__(self, client: Client, work: Work, is_stored: Callable[[Shape], bool], listener: Listener) -> None:
        self._client, self._work, self._is_stored, self._listener = client, work, is_stored, listener
        self._tally = Tally()
        self._pending = as_completed(loop=client.loop)
        self._tiles: dict[Any, tuple[Shape, bool]] = {}  # a future's tile, and whether it only checks it

    def execute(self) -> Tally:
        size = min(max(16, 2 * total_threads(self._client)), 256)
        self._report()
        for window in windows(self._work.plan, size):
            stored = {index: self._is_stored(index) for index in indices(window)}
            if checked := [index for index in stored if stored[index]]:
                self._watch(self._client.map(self._work.stored_flux, checked, pure=False), checked, checking=True)
            if fresh := [index for index in stored if not stored[index]]:
                self._restore(Window(self._work, window).tasks(fresh))
            # The next window goes out while the workers still have two tiles each, so none of them idles.
            self._collect(until=max(size // 2, 2 * total_threads(self._client)))
        self._collect(until=0)
        return self._tally

    def _restore(self, tasks: dict[Shape, Any]) -> None:
        self._watch(self._client.compute(list(tasks.values()), retries=_RETRIES), list(tasks), checking=False)

    def _watch(self, futures: list[Any], tiles: list[Shape], checking: bool) -> None:
        self._tiles |= {future.key: (index, checking) for future, index in zip(futures, tiles, strict=True)}
        self._pending.update(futures)

    def _collect(self, until: int) -> None:
        while len(self._tiles) > until:
            future = next(self._pending)
            index, checking = self._tiles.pop(future.key)
            try:
                outcome = future.result()
            except Exception as error:  # whatever went wrong in one tile, the others go on
                self._fail(index, error)
            else:
                if outcome is None:
                    self._restore(Window(self._work, tuple(slice(i, i + 1) for i in index)).tasks([index]))
                else:
                    self._count(outcome if checking else outcome.item(), checking)
            future.release()
            self._report()

    def _count(self, flux: Flux, skipped: bool) -> None:
        tally = self._tally
        tally.computed, tally.skipped = tally.computed + (not skipped), tally.skipped + skipped
        tally.before, tally.after = tally.before + flux.before, tally.after + flux.after

    def _fail(self, index: Shape, error: BaseException) -> None:
        self._tally.failed += 1
        if len(self._tally.failures) < _FAILURES_KEPT:
            place = describe_region(self._work.plan.tile_at(index))
            self._tally.failures.append(f"tile {index} at [{place}]: {reason(error)}")

    def _report(self) -> None:
        self._listener(Progress(self._work.plan.total, self._tally.computed, self._tally.skipped, self._tally.failed))
