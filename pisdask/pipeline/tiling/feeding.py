"""Feeding a cluster with windows of tiles, and counting what comes back."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from distributed import KilledWorker

from pisdask.cluster.partition import guided_boxes
from pisdask.cluster.tasks import Tasks
from pisdask.cluster.waiting import Watch
from pisdask.errors import reason
from pisdask.monitor.events import Progress
from pisdask.monitor.progress import Tracker
from pisdask.pipeline.outputs.history import Recorder
from pisdask.pipeline.outputs.worker_access import UnfitWorkerError
from pisdask.pipeline.tiling.input_units import Account
from pisdask.pipeline.tiling.plan import Plan
from pisdask.pipeline.tiling.tile import Outcome
from pisdask.pipeline.tiling.window_task import Harvest, WindowTask, Work
from pisdask.regions import Region, Shape, describe_region, indices

_RETRIES = 1
FAILURES_KEPT = 20
_MOST_SUSPECTS = 8  # more deaths than this are no bystanders' bad luck
_TASKS_A_SECOND = 20  # at about 2 ms each, they leave a scheduler nearly all of its time
_MOST_WINDOWS = 4  # in a task, since they are all done again if its worker dies


@dataclass
class Tally:
    computed: int = 0
    skipped: int = 0
    failed: int = 0
    account: Account = field(default_factory=Account)
    failures: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Attempt:
    """Where a task fails, its tiles are tried one after another, as they may share a shard. `later` wait for that."""

    box: Region
    later: tuple[Shape, ...] = ()
    retries: int = _RETRIES


def task_box(plan: Plan, window: Shape, threads: int) -> Shape:
    """One `window` of tiles, or a row of several where so many `threads` would end too many tasks a second."""
    seconds = math.prod(window) * plan.seconds / plan.total
    windows = min(math.ceil(threads / _TASKS_A_SECOND / max(seconds, 1)), _MOST_WINDOWS)
    axis = int(np.argmax(np.divide(plan.counts, window)))
    return (*window[:axis], window[axis] * windows, *window[axis + 1 :])


class Feeder:
    """`largest` is the box of tiles that a window may have."""

    def __init__(self, watch: Watch, work: Work, largest: Shape, tracker: Tracker, keep_history: Recorder) -> None:
        work = replace(work, window=largest)
        self._watch, self._work, self._tracker, self._keep_history = watch, work, tracker, keep_history
        self._tally, self._all_alone = Tally(), False
        self._suspects: list[Shape] = []
        boxes = guided_boxes(
            work.plan.counts, task_box(work.plan, largest, watch.capacity), lambda: watch.capacity, work.shard
        )
        self._tasks = Tasks(watch, "restore", ((_Attempt(box), WindowTask(work, box)) for box in boxes))

    def execute(self) -> Tally:
        with self._tasks:
            self._report()
            self._drain()
            # Dask blames a death on every task that the worker held, so these are tried again with nothing else there.
            self._try_alone(self._suspects, _RETRIES)
            self._all_alone = True
            self._drain()
        return self._tally

    def _drain(self) -> None:
        for ended in self._tasks:
            for attempt, result in ended:
                self._settle(attempt, result)
            if ended or self._tracker.due:
                self._report()

    def _settle(self, attempt: _Attempt, result: Harvest | BaseException) -> None:
        """The other tiles go on after a failure, unless its cause would fail them all."""
        if isinstance(result, UnfitWorkerError):
            raise result
        killed = isinstance(result, KilledWorker)  # Dask has retried that already
        if isinstance(result, BaseException):
            result = Harvest(cause="its workers kept dying, perhaps for lack of memory" if killed else reason(result))
        for skipped, outcomes in enumerate((result.computed, result.skipped)):
            for index, outcome in outcomes.items():
                self._count(index, outcome, bool(skipped))
        tiles = list(indices(attempt.box))
        left = [index for index in tiles if index not in result.computed and index not in result.skipped]
        if left and len(tiles) == 1:
            if attempt.retries and not killed:
                return self._try_alone([*left, *attempt.later], attempt.retries - 1)
            if killed and not self._all_alone and len(self._suspects) < _MOST_SUSPECTS:
                self._suspects.append(left.pop())
            else:
                self._fail(left.pop(), result.cause)
        return self._try_alone([*left, *attempt.later], _RETRIES)

    def _try_alone(self, tiles: list[Shape], retries: int) -> None:
        if tiles:
            box = tuple(slice(i, i + 1) for i in tiles[0])
            self._tasks.add(_Attempt(box, tuple(tiles[1:]), retries), WindowTask(self._work, box))

    def _count(self, index: Shape, outcome: Outcome, skipped: bool) -> None:
        self._tracker.finish(index, self._work.plan.tile_at(index), outcome.fit, skipped)
        if not skipped:
            self._keep_history(index, outcome.history)
        tally = self._tally
        tally.computed, tally.skipped = tally.computed + (not skipped), tally.skipped + skipped
        tally.account += outcome.account

    def _fail(self, index: Shape, cause: str) -> None:
        self._tally.failed += 1
        self._tracker.fail(index)
        if len(self._tally.failures) < FAILURES_KEPT:
            self._tally.failures.append(f"tile {index} at [{describe_region(self._work.plan.tile_at(index))}]: {cause}")

    def _report(self) -> None:
        progress = Progress(self._work.plan.total, self._tally.computed, self._tally.skipped, self._tally.failed)
        self._watch.demand = progress.total - progress.done
        self._tracker.report(progress, ((key, attempt.box) for key, attempt in self._tasks.waiting()))
