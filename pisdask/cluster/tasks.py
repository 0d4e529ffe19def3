"""A stream of independent tasks on a cluster, of which the scheduler holds only the next few."""

import pickle
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from itertools import islice
from typing import Any, Generic, Self, TypeVar

import cloudpickle
from distributed import get_worker
from distributed.core import Status

from pisdask.cluster.waiting import Watch

Label = TypeVar("Label")
Call = Callable[[], Any]
_AHEAD = 2  # tasks for each thread: one that runs, and one that waits at its worker


class Tasks(Generic[Label]):
    """Runs the calls of `source`, which is read only as fast as they end. `name` is theirs on Dask's dashboard.

    Leaving it abandons those that have not ended.
    """

    def __init__(self, watch: Watch, name: str, source: Iterator[tuple[Label, Call]], retries: int = 0) -> None:
        self._watch, self._name, self._source, self._retries = watch, name, source, retries
        self._ended, self._news = deque[Any](), threading.Event()
        self._added: list[tuple[Label, Call]] = []
        self._running: dict[Any, Label] = {}
        self._fetching: dict[Future[Any], dict[Any, Label]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for answer, futures in self._fetching.items():
            answer.cancel()
            self._running |= futures
        for future in self._running:
            future.release()

    def add(self, label: Label, call: Call) -> None:
        """One more, which goes before the rest of the source."""
        self._added.append((label, call))

    def waiting(self) -> Iterator[tuple[Any, Label]]:
        """The key and the label of each task that has not ended."""
        return ((future.key, label) for future, label in self._running.items())

    def __iter__(self) -> Iterator[list[tuple[Label, Any]]]:
        """At least every second, the tasks that have ended since, each with its value or its exception."""
        while self._submit():
            self._watch.pause(self._news)
            yield self._fetched([self._ended.popleft() for _ in range(len(self._ended))])

    def _submit(self) -> bool:
        """Whether anything is left to wait for."""
        room = _AHEAD * self._watch.capacity - len(self._running) - len(self._added)
        batch, self._added = [*self._added, *islice(self._source, max(room, 0))], []
        if batch:
            keys = [f"{self._name}-{uuid.uuid4().hex}" for _ in batch]
            parcels = [cloudpickle.dumps(call) for _, call in batch]
            futures = self._watch.client.map(_opened, parcels, key=keys, pure=False, retries=self._retries)
            self._follow({future: label for future, (label, _) in zip(futures, batch, strict=True)})
        return bool(self._running or self._fetching)

    def _follow(self, futures: dict[Any, Label]) -> None:
        self._running |= futures
        for future in futures:
            future.add_done_callback(self._end)

    def _end(self, future: Any) -> None:
        self._ended.append(future)
        self._news.set()

    def _fetched(self, ended: list[Any]) -> list[tuple[Label, Any]]:
        """Values come in the background, since a worker that is cut off withholds its own for a long time."""
        self._watch.check_kept(ended)
        found = [(self._running.pop(future), future.exception()) for future in ended if future.status == "error"]
        if good := {future: self._running.pop(future) for future in ended if future in self._running}:
            answer = self._watch.ask(partial(self._watch.client.gather, list(good), asynchronous=True))
            answer.add_done_callback(lambda _: self._news.set())
            self._fetching[answer] = good
        for answer in [answer for answer in self._fetching if answer.done()]:
            futures = self._fetching.pop(answer)
            if any(future.status in ("error", "cancelled") for future in futures):
                self._follow(futures)  # a value died with its worker, and its task then failed
                continue
            found += zip(futures.values(), self._watch.answer(answer), strict=True)
            for future in futures:
                future.release()
        return found


def _opened(parcel: bytes) -> Any:
    """As bytes, a call costs the scheduler nothing to unpack, search for keys and pack again."""
    return pickle.loads(parcel)()


def is_abandoned() -> bool:
    """Whether nobody waits for the calling task any more. Dask cannot stop a task, so a long one asks."""
    try:
        worker = get_worker()
    except ValueError:
        return False
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled" or worker.status in (Status.closing, Status.closed)
