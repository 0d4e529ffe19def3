"""The pisdask page of the Dask dashboard. Runs send it snapshots, and it lives on in the scheduler after them."""

import asyncio
import json
import time
from concurrent.futures import Future
from importlib import resources
from typing import Any

from tornado import web

from pisdask.monitor.events import POLL_SECONDS

_NAME = "pisdask"
_RUNS_KEPT = 8
_ANSWER_SECONDS = 10


class _Page(web.RequestHandler):
    def get(self) -> None:
        self.write(resources.files(__package__).joinpath("dashboard.html").read_bytes())


class _State(web.RequestHandler):
    def initialize(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def get(self) -> None:
        executing = {task.key for worker in self._scheduler.workers.values() for task in worker.executing}
        runs = [
            state | {"running": [cells for key, cells in waiting if key in executing], "age": time.monotonic() - sent}
            for state, waiting, sent in reversed(self._scheduler.extensions[_NAME].values())
        ]
        self.set_header("Content-Type", "application/json")
        self.write(json.dumps({"runs": runs, "workers": len(self._scheduler.workers)}))


def _receive(state: dict[str, Any], waiting: list[tuple[Any, Any]], dask_scheduler: Any) -> None:
    """Runs in the scheduler. The routes allow for a dashboard prefix."""
    if _NAME not in dask_scheduler.extensions:
        routes = [(f".*/{_NAME}", _Page), (rf".*/{_NAME}\.json", _State, {"scheduler": dask_scheduler})]
        dask_scheduler.http_application.add_handlers(".*", routes)
    runs = dask_scheduler.extensions.setdefault(_NAME, {})
    if state["stage"] == "tuning":
        runs.pop(state["output"], None)
    runs[state["output"]] = (state, waiting, time.monotonic())
    while len(runs) > _RUNS_KEPT:
        del runs[next(iter(runs))]


class Board:
    """A run's line to the page. Nothing that happens to the page can stop the run or hold it up for long."""

    def __init__(self, client: Any, output: str) -> None:
        self._client, self._output = client, output
        self._sending: Future[Any] | None = None
        self._sent = 0.0
        self._open = True
        self.post({"stage": "tuning"}, [], wait=True)

    @property
    def address(self) -> str | None:
        """None if the scheduler cannot serve the page, as without pisdask installed."""
        link = str(self._client.dashboard_link)
        return f"{link.removesuffix('status').rstrip('/')}/{_NAME}" if self._open and link else None

    @property
    def due(self) -> bool:
        idle = self._sending is None or self._sending.done()
        return self._open and idle and time.monotonic() - self._sent > POLL_SECONDS

    def post(self, state: dict[str, Any], waiting: list[tuple[Any, Any]], wait: bool = False) -> None:
        """`waiting` has the key of each task that will restore tiles, with their `TileMap.cells`."""

        async def send() -> None:
            await self._client.run_on_scheduler(_receive, state | {"output": self._output}, waiting)

        if not self._open:
            return
        try:
            self._sending = asyncio.run_coroutine_threadsafe(send(), self._client.loop.asyncio_loop)
            self._sent = time.monotonic()
            if wait:
                self._sending.result(_ANSWER_SECONDS)
        except Exception:  # whatever the scheduler raised
            self._open = False
