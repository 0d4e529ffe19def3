"""Jobs that share one cluster: as many run at once as it takes to keep it busy."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from pisdask import job_lock
from pisdask.cluster.starting import Connect, SharedCluster
from pisdask.cluster.waiting import PAUSE, Company, Watch
from pisdask.errors import RunError
from pisdask.settings.schema import Settings

T = TypeVar("T")
_AHEAD = 2  # tiles for each thread, which the running jobs should have between them
_MOST_JOBS = 128  # each holds a thread, a claim and its input's metadata
_LEAVING_SECONDS = 10


class _Seat:
    """One running job."""

    def __init__(self, cluster: SharedCluster, company: Company) -> None:
        self._cluster, self._company = cluster, company
        self.watch: Watch | None = None
        self.stopping = False

    @contextmanager
    def connected(self, settings: Settings, guard: Callable[[], None]) -> Iterator[Watch]:
        def guarded() -> None:
            if self.stopping:
                raise RunError("the batch was stopped")
            guard()

        with self._cluster.connected(settings, guarded) as self.watch:
            self.watch.company = self._company
            yield self.watch


def _has_room(seats: Sequence[_Seat]) -> bool:
    """A job that has not yet said how many tiles it has may be one that fills the cluster."""
    demand = sum(seat.watch.demand if seat.watch else math.inf for seat in seats)
    capacity = max((seat.watch.capacity for seat in seats if seat.watch), default=1)
    return demand < _AHEAD * capacity and len(seats) < min(_MOST_JOBS, 2 * _AHEAD * capacity)


def side_by_side(jobs: Sequence[Callable[[Connect], T]]) -> Iterator[T]:
    """Their values, as they end. They begin in order, and one at a time runs in this process."""
    waiting, company, lock = deque(jobs), Company(len(jobs)), threading.Lock()
    running: dict[_Seat, threading.Thread] = {}
    ended: SimpleQueue[tuple[_Seat, Any]] = SimpleQueue()

    def perform(job: Callable[[Connect], T], seat: _Seat) -> None:
        try:
            with job_lock.held(lock):
                ended.put((seat, job(seat.connected)))
        except BaseException as error:  # for the caller's thread to raise
            ended.put((seat, error))

    with SharedCluster() as cluster:
        try:
            while waiting or running:
                if waiting and _has_room(list(running)):
                    seat = _Seat(cluster, company)
                    running[seat] = threading.Thread(target=perform, args=(waiting.popleft(), seat), daemon=True)
                    running[seat].start()
                with suppress(Empty):
                    seat, value = ended.get(timeout=max(PAUSE))
                    running.pop(seat).join()
                    company.jobs -= 1
                    if isinstance(value, BaseException):
                        raise value
                    yield value
        finally:
            # A job that is busy for longer is left as a kill would leave it, which its next run mends.
            deadline = time.monotonic() + _LEAVING_SECONDS
            for seat in running:
                seat.stopping = True
            for thread in running.values():
                thread.join(max(deadline - time.monotonic(), 0))
