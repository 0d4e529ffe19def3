"""A stream of independent tasks on a cluster, of which the scheduler holds only the next few.

A task's value, which must be small, comes back as an event. That travels on connections that are open anyway, just
ahead of the news that the task has ended. To gather it instead, the scheduler would call on each worker in turn.
"""

import pickle
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, Generic, Self, TypeVar
from weakref import WeakValueDictionary

import cloudpickle
from distributed import get_worker
from distributed.core import Status

from pisdask.cluster.waiting import Watch
from pisdask.errors import RunError

Label = TypeVar("Label")
Call = Callable[[], Any]
_AHEAD = 2  # tasks for each thread: one that runs, and one that waits at its worker
_recipients: WeakValueDictionary[str, "Tasks[Any]"] = WeakValueDictionary()  # by key, as jobs may share a client


class Tasks(Generic[Label]):
    """Runs the calls of `source`, which is read only as fast as they end. `name` is theirs on Dask's dashboard.

    Leaving it abandons those that have not ended.
    """

    def __init__(self, watch: Watch, name: str, source: Iterator[tuple[Label, Call]], retries: int = 0) -> None:
        self._watch, self._name, self._source, self._retries = watch, name, source, retries
        self._ended, self._news = deque[Any](), threading.Event()
        self._added: list[tuple[Label, Call]] = []
        self._running: dict[Any, Label] = {}
        self._values: dict[str, bytes] = {}
        self._topic = f"pisdask-{watch.client.id}"

    def __enter__(self) -> Self:
        self._watch.client.subscribe_topic(self._topic, _deliver)
        return self

    def __exit__(self, *_: object) -> None:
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
            yield self._outcomes([self._ended.popleft() for _ in range(len(self._ended))])

    def _submit(self) -> bool:
        """Whether anything is left to wait for."""
        room = _AHEAD * self._watch.capacity - len(self._running) - len(self._added)
        batch, self._added = [*self._added, *islice(self._source, max(room, 0))], []
        if batch:
            keys = [f"{self._name}-{uuid.uuid4().hex}" for _ in batch]
            _recipients.update(dict.fromkeys(keys, self))
            client, parcels = self._watch.client, [cloudpickle.dumps(call) for _, call in batch]
            futures = client.map(_opened, parcels, key=keys, pure=False, retries=self._retries, topic=self._topic)
            for future, (label, _) in zip(futures, batch, strict=True):
                self._running[future] = label
                future.add_done_callback(self._end)
        return bool(self._running)

    def _end(self, future: Any) -> None:
        self._ended.append(future)
        self._news.set()

    def _outcomes(self, ended: list[Any]) -> list[tuple[Label, Any]]:
        self._watch.check_kept(ended)
        found = []
        for future in ended:
            del _recipients[future.key]
            value = self._values.pop(future.key, None)
            outcome = pickle.loads(value) if value else future.exception() or RunError("its result was lost")
            found.append((self._running.pop(future), outcome))
            future.release()
        return found


def _opened(parcel: bytes, topic: str) -> None:
    """As bytes, a call costs the scheduler nothing to unpack, search for keys and pack again."""
    value, worker = cloudpickle.dumps(pickle.loads(parcel)()), get_worker()
    worker.log_event(topic, {"task": worker.get_current_task(), "value": value})


def _deliver(event: tuple[float, dict[str, Any]]) -> None:
    if recipient := _recipients.get(key := event[1]["task"]):
        recipient._values[key] = event[1]["value"]


def is_abandoned() -> bool:
    """Whether nobody waits for the calling task any more. Dask cannot stop a task, so a long one asks."""
    try:
        worker = get_worker()
    except ValueError:
        return False
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled" or worker.status in (Status.closing, Status.closed)
