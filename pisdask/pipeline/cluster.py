"""The cluster of a run: a local one on loopback, or somebody's running scheduler."""

import logging
import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from pisdask.errors import InputError, RunError, reason
from pisdask.pipeline.settings import Settings, flag

LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
_IDLE_BYTES = 300e6  # a worker with its libraries and kernels loaded
_USABLE = 0.9  # Dask's nanny ends a worker at 0.95 of its limit
_LEAST_DEFAULT_BYTES = 1.5e9
_LOCAL_ONLY = ("workers", "threads", "memory_limit", "dashboard_address")


def is_local(settings: Settings) -> bool:
    return settings.scheduler is None and settings.scheduler_file is None


def check_cluster(settings: Settings) -> None:
    if settings.scheduler and settings.scheduler_file:
        raise InputError("--scheduler and --scheduler-file both name a cluster; give one of them")
    for name in _LOCAL_ONLY:
        if getattr(settings, name) is not None and not is_local(settings):
            raise InputError(f"{flag(name)} shapes a local cluster, and a running scheduler was named; leave one out")
    if settings.scheduler_file and not Path(settings.scheduler_file).is_file():
        raise InputError(
            f"--scheduler-file {settings.scheduler_file} does not exist; start `dask scheduler` with it first"
        )
    _dashboard(settings)
    local_shape(settings)


def _dashboard(settings: Settings) -> str:
    """Dask would take a bare port to mean every interface."""
    match = re.fullmatch(r"(?:(.*):)?(\d+)", settings.dashboard_address or "8787")
    if not match or int(match[2]) > 65535:
        raise InputError(
            f"--dashboard-address is {settings.dashboard_address!r}; give a port or HOST:PORT, such as 8787"
        )
    return f"{match[1] or LOOPBACK}:{match[2]}"


def local_shape(settings: Settings) -> tuple[int, int, int]:
    """Workers, and the threads and bytes of each."""
    threads, limit = settings.threads or 1, 0
    if settings.memory_limit not in (None, "auto"):
        try:
            limit = parse_bytes(str(settings.memory_limit))
        except (ValueError, IndexError):
            limit = 0
        if limit < 1e6:
            raise InputError(f"--memory-limit is {settings.memory_limit!r}; give a size with its unit, such as 4GB")
    affordable = int(MEMORY_LIMIT // (limit or _LEAST_DEFAULT_BYTES * threads))
    workers = settings.workers or max(1, min(CPU_COUNT // threads, affordable))
    return workers, threads, limit or MEMORY_LIMIT // workers


def _room(limit: float, threads: int) -> float:
    return (_USABLE * limit - _IDLE_BYTES) / threads if limit else math.inf


def local_room(settings: Settings) -> float:
    """The memory that one task may take on the local cluster."""
    _, threads, limit = local_shape(settings)
    return _room(limit, threads)


def _workers(client: Client) -> list[dict[str, Any]]:
    return list(client.scheduler_info(n_workers=-1)["workers"].values())


def cluster_room(client: Client) -> float:
    return min((_room(worker["memory_limit"], worker["nthreads"]) for worker in _workers(client)), default=math.inf)


def total_threads(client: Client) -> int:
    return max(1, int(client.scheduler_info(n_workers=0)["total_threads"]))


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep new worker processes from running the caller's script again, which may have no `__main__` guard."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def connected(settings: Settings) -> Iterator[Client]:
    with ExitStack() as stack:
        if is_local(settings):
            workers, threads, limit = local_shape(settings)
            stack.enter_context(_main_hidden())
            # A solve's arrays cannot be spilled, and the plan has made room for them, so pausing would only stall.
            stack.enter_context(dask.config.set({"distributed.worker.memory.pause": False}))
            try:
                cluster = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=threads,
                    memory_limit=limit,
                    host=LOOPBACK,
                    dashboard_address=_dashboard(settings),
                    worker_dashboard_address=None,
                    silence_logs=logging.CRITICAL,
                )
            except (OSError, RuntimeError) as error:
                raise RunError(
                    f"the local cluster did not start ({reason(error)}); check --dashboard-address"
                ) from error
            yield stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
            return
        try:
            client = Client(
                settings.scheduler,
                scheduler_file=settings.scheduler_file,
                timeout=_CONNECT_SECONDS,
                set_as_default=False,
            )
        except (OSError, ValueError, TypeError) as error:
            address = settings.scheduler or settings.scheduler_file
            raise InputError(
                f"no Dask scheduler answers at {address} ({reason(error)}); check the address and that it is running"
            ) from error
        yield stack.enter_context(client)


class ClusterMapper:
    def __init__(self, client: Client) -> None:
        self._client = client

    def __call__(self, function: Callable[[Any], Any], items: Sequence[Any], /) -> list[Any]:
        futures = self._client.map(_tune, [_Call(function, item) for item in items], key="tune", pure=False)
        return list(self._client.gather(futures))


class _Call:
    """Opaque to Dask, which would otherwise look for tasks and keys inside tuples and dataclasses."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item


def _tune(call: _Call) -> Any:
    return call.function(call.item)
