"""Waiting for a cluster without ever hanging on it."""

import asyncio
import math
import pkgutil
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, wait
from dataclasses import dataclass
from functools import partial
from operator import call
from typing import Any

from distributed import Client
from distributed.client import ClosedClientError

import pisdask
from pisdask import job_lock
from pisdask.errors import RunError, reason
from pisdask.monitor.events import POLL_SECONDS
from pisdask.monitor.tuning_rounds import Advance

_ANSWER_SECONDS = 45
PAUSE = (0.005, 0.001, 0.2)  # seconds between looks at running work: at least, for each thread, and at most
_LOST = (OSError, ClosedClientError, CancelledError, asyncio.CancelledError)


def lost_scheduler() -> RunError:
    return RunError("the connection to the scheduler was lost; repeat the command once it runs again, to carry on")


@dataclass
class Company:
    """The jobs that share a cluster: how many have not ended, and whether one of them has vetted its workers."""

    jobs: int = 1
    vetted: bool = False


class Watch:
    """`patience` is how many seconds the cluster may be without workers, and `guard` a further check that may raise.

    `expected` is how many threads a cluster that is still growing may reach.
    """

    def __init__(self, client: Client, patience: float, guard: Callable[[], None], expected: int = 0) -> None:
        self.client, self._patience, self._guard, self._expected = client, patience, guard, expected
        self.threads, self.company = 0, Company()
        self.demand = math.inf  # the tiles that its job has left
        self._checked, self._staffed = -math.inf, time.monotonic()
        self._lock = threading.Lock()

    @property
    def capacity(self) -> int:
        """The threads to keep busy."""
        return max(self.threads, self._expected, 1)

    @property
    def own_threads(self) -> int:
        """Its job's equal part of them."""
        return self.threads // self.company.jobs

    def _identity(self, workers: int) -> dict[str, Any]:
        if self.client.status != "running" or self.client.scheduler is None:
            raise lost_scheduler()
        try:
            return dict(
                self.client.sync(self.client.scheduler.identity, n_workers=workers, callback_timeout=_ANSWER_SECONDS)
            )
        except _LOST as error:
            raise lost_scheduler() from error

    def workers(self) -> list[dict[str, Any]]:
        return list(self._identity(-1)["workers"].values())

    def check(self) -> None:
        """Raise if waiting any longer is pointless. It is cheap enough to call often."""
        with self._lock:
            now = time.monotonic()
            if now - self._checked < POLL_SECONDS:
                return
            self._guard()
            self.threads, self._checked = int(self._identity(0)["total_threads"]), now
            if self.threads:
                self._staffed = now
            elif now - self._staffed > self._patience:
                raise RunError(
                    f"the cluster has had no workers for {self._patience:g} s; start some, check their logs, or raise "
                    "--worker-timeout, then repeat the command"
                )

    def pause(self, news: threading.Event | None = None) -> None:
        """A moment, which is longer on a large cluster so that more tasks share each message. Then until `news`."""
        self.check()
        least, each, most = PAUSE
        with job_lock.released():
            time.sleep(min(max(each * self.threads, least), most))
            if news and news.wait(POLL_SECONDS / 2):
                news.clear()

    def await_workers(self) -> None:
        self.check()
        while not self.threads:
            self.pause()

    def check_kept(self, futures: Sequence[Any]) -> None:
        if any(future.status == "cancelled" for future in futures):
            self._identity(0)
            raise RunError("the scheduler dropped this run's tasks, as it does on a restart; repeat the command")

    def ask(self, request: Callable[[], Any]) -> Future[Any]:
        """Start an asynchronous call of the client."""

        async def asked() -> Any:
            return await request()

        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(asked(), loop.asyncio_loop)

    def answer(self, asked: Future[Any]) -> Any:
        while not asked.done():
            self.check()
            with job_lock.released():
                wait([asked], POLL_SECONDS)
        try:
            return asked.result()
        except _LOST as error:
            raise lost_scheduler() from error

    def _results(self, futures: Sequence[Any]) -> list[Any]:
        """Of futures that are done: each one's value, or the exception that it ended with."""
        self.check_kept(futures)
        good = [future for future in futures if future.status != "error"]
        # A result dies with its worker and is then computed again, so even this may have to wait.
        gathered = self.answer(self.ask(partial(self.client.gather, good, asynchronous=True)))
        values = dict(zip((future.key for future in good), gathered, strict=True))
        return [values[future.key] if future.key in values else future.exception() for future in futures]

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], advance: Advance | None = None) -> list[Any]:
        """The cluster as a `Mapper`. `advance` hears at least every second how many of the items are done."""
        calls = [_Call(function, item) for item in items]
        return self._finished(self.client.map(_call, calls, key="tune", pure=False, retries=1), True, advance)

    def _finished(self, futures: Sequence[Any], raising: bool, advance: Advance | None = None) -> list[Any]:
        news = threading.Event()
        for future in futures:
            future.add_done_callback(lambda _: news.set())
        done = 0
        while done < len(futures):
            if not all(future.done() for future in futures):
                self.pause(news)
            done = sum(future.done() for future in futures)
            if advance:
                advance(done)
        found = self._results(futures)
        for outcome in found:
            if raising and isinstance(outcome, BaseException):
                raise outcome
        return found

    def vet(self, find_input: Callable[[], None]) -> None:
        """Have every present worker prove its version, by a call that needs no pisdask, and that it sees the input.

        Once is enough for a batch, since every task proves both again before it writes.
        """
        if self.company.vetted:
            return
        for worker, found in self._on_each(pkgutil.resolve_name, "pisdask:__version__").items():
            if found != pisdask.__version__:
                has = (
                    f"cannot import pisdask ({reason(found)})"
                    if isinstance(found, Exception)
                    else f"runs pisdask {found}"
                )
                raise RunError(f"the worker {worker} {has}; install pisdask {pisdask.__version__} there")
        for worker, found in self._on_each(_call, _Call(call, find_input)).items():
            if isinstance(found, BaseException):
                raise RunError(
                    f"the worker {worker} cannot see the input ({reason(found)}); put it on storage that all share"
                )
        self.company.vetted = True

    def _on_each(self, function: Callable[[Any], Any], argument: Any) -> dict[str, Any]:
        """As tasks, since these import libraries and read files. A worker that leaves hands its task on."""
        workers = list(self._identity(-1)["workers"])
        submit = partial(self.client.submit, function, argument, pure=False, allow_other_workers=True)
        return dict(zip(workers, self._finished([submit(workers=[w]) for w in workers], raising=False), strict=True))


class _Call:
    """Opaque to Dask, which would otherwise look for tasks and keys inside tuples and dataclasses."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item


def _call(wrapped: _Call) -> Any:
    return wrapped.function(wrapped.item)
