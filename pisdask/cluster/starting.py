"""The cluster of a run: a local one on loopback, jobs of a batch queue, or somebody's running scheduler."""

import logging
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from pisdask.cluster import fork_server, queues
from pisdask.cluster.submissions import Submissions
from pisdask.cluster.waiting import Watch
from pisdask.errors import InputError, RunError, reason, warn
from pisdask.settings.schema import Settings, flag

LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
_IDLE_BYTES = 300e6  # a worker with its libraries and kernels loaded
_USABLE = 0.9  # Dask's nanny ends a worker at 0.95 of its limit
_LEAST_DEFAULT_BYTES = 1.5e9
_LOCAL = {
    # A solve's arrays cannot be spilled, and the plan has made room for them, so pausing would only stall.
    "distributed.worker.memory.pause": False,
    # With Dask's value, every array of a tile faults its pages in anew, which costs ten iterations.
    # Keeping all freed memory would be little quicker, and raise a worker's peak to 720 MB or more.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # A task that waits behind a long one goes to the worker that is idle.
    "distributed.scheduler.work-stealing-interval": "200ms",
    # These timers run on the cores that the solves need.
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.profile.interval": "100ms",
}
Connect = Callable[[Settings, Callable[[], None]], AbstractContextManager[Watch]]
_OWN_ONLY = ("workers", "threads", "memory_limit", "dashboard_address")


def check_cluster(settings: Settings) -> None:
    if len(named := [flag(name) for name in ("scheduler", "scheduler_file", "cluster") if getattr(settings, name)]) > 1:
        raise InputError(f"{' and '.join(named)} each name a cluster; give one of them")
    for name in _OWN_ONLY:
        if getattr(settings, name) is not None and settings.joins_scheduler:
            warn(f"{flag(name)} has no effect on a scheduler that is already running")
    if settings.scheduler_file and not os.path.isfile(settings.scheduler_file):  # noqa: PTH113 (never raises)
        raise InputError(
            f"--scheduler-file {settings.scheduler_file} does not exist; start `dask scheduler` with it first"
        )
    if settings.cluster:
        queues.check_queue(settings)
    elif settings.cluster_option:
        raise InputError("--cluster-option is for a batch queue; name one with --cluster")
    _dashboard(settings)
    own_shape(settings)


def _dashboard(settings: Settings) -> str:
    """Dask would take a bare port to mean every interface."""
    match = re.fullmatch(r"(?:(.*):)?(\d{1,5})", settings.dashboard_address or "8787")
    if not match or int(match[2]) > 65535:
        raise InputError(
            f"--dashboard-address is {settings.dashboard_address!r:.80}; give a port or HOST:PORT, such as 8787"
        )
    return f"{match[1] or LOOPBACK}:{match[2]}"


def own_shape(settings: Settings) -> tuple[int, int, int]:
    """Workers, and the threads and bytes of each."""
    threads, limit = settings.threads or 1, 0
    if settings.memory_limit not in (None, "auto"):
        with suppress(ValueError, IndexError, OverflowError):
            limit = parse_bytes(str(settings.memory_limit))
        if not 1e6 <= limit <= 1e18:
            raise InputError(
                f"--memory-limit is {settings.memory_limit!r:.80}; give a size with its unit, such as 4GB or 1.5GB"
            )
    affordable = int(MEMORY_LIMIT // (limit or _LEAST_DEFAULT_BYTES * threads))
    workers = settings.workers or max(1, min(CPU_COUNT // threads, affordable))
    return workers, threads, limit or MEMORY_LIMIT // workers


def task_room(settings: Settings, watch: Watch | None = None) -> float:
    """The memory that one task may take on the tightest worker."""
    if not settings.joins_scheduler:
        sizes = [own_shape(settings)[1:]]
    else:
        sizes = [(worker["nthreads"], worker["memory_limit"]) for worker in watch.workers()] if watch else []
    return min(((_USABLE * limit - _IDLE_BYTES) / threads for threads, limit in sizes if limit), default=math.inf)


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep new worker processes from running the caller's script again, which may have no `__main__` guard."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


def _start(settings: Settings, stack: ExitStack, answers: Submissions) -> Any:
    workers, threads, limit = own_shape(settings)
    try:
        if settings.cluster:
            cluster = stack.enter_context(
                queues.queue_cluster(settings, threads, limit, LOOPBACK, _dashboard(settings), answers)
            )
            # Tuning leaves gaps between its tasks, and a job that is given back then may queue for hours.
            cluster.adapt(minimum_jobs=1, maximum_jobs=workers, wait_count=60)
            return cluster
        stack.enter_context(_main_hidden())
        stack.enter_context(dask.config.set(_LOCAL))
        fork_server.prepare(settings)
        if fork_server.is_running():
            stack.enter_context(dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}))
        options = {"host": LOOPBACK, "dashboard_address": _dashboard(settings), "silence_logs": logging.CRITICAL}
        return stack.enter_context(
            LocalCluster(n_workers=workers, threads_per_worker=threads, memory_limit=limit, **options)
        )
    except (OSError, RuntimeError) as error:
        raise RunError(f"the cluster did not start ({reason(error)}); check its options") from error


def _join(settings: Settings) -> Client:
    try:
        return Client(
            settings.scheduler, scheduler_file=settings.scheduler_file, timeout=_CONNECT_SECONDS, set_as_default=False
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {settings.scheduler or settings.scheduler_file} ({reason(error)}); "
            "check the address, that it is running, and Dask's TLS settings"
        ) from error


def _close(client: Client) -> None:
    with suppress(OSError):  # a scheduler that is gone cannot say goodbye
        client.close(timeout=5)


class SharedCluster(ExitStack):
    """A cluster that starts when a run first needs it, and then serves the runs that follow."""

    def __init__(self) -> None:
        super().__init__()
        self._client: Client | None = None
        self._answers = Submissions()

    @contextmanager
    def connected(self, settings: Settings, guard: Callable[[], None]) -> Iterator[Watch]:
        if self._client is None:
            own = None if settings.joins_scheduler else _start(settings, self, self._answers)
            self._client = _join(settings) if own is None else Client(own, set_as_default=False)
            self.callback(_close, self._client)
        expected = 0 if settings.joins_scheduler else math.prod(own_shape(settings)[:2])

        def guarded() -> None:
            self._answers.check()
            guard()

        yield Watch(self._client, settings.worker_timeout or (3600 if settings.cluster else 60), guarded, expected)


@contextmanager
def connected(settings: Settings, guard: Callable[[], None]) -> Iterator[Watch]:
    with SharedCluster() as cluster, cluster.connected(settings, guard) as watch:
        yield watch
