"""Passing a run's progress on: to the listener, the dashboard page, the history and the stored record."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from pisdask.monitor.dashboard import Board
from pisdask.monitor.events import Listener, Note, Progress
from pisdask.monitor.tile_map import TileMap
from pisdask.pipeline.history import Recorder
from pisdask.pipeline.plan import Plan
from pisdask.pipeline.windows import Outcome
from pisdask.regions import Shape, describe_region

_SAVE_SECONDS = 60


@dataclass
class Tracker:
    """`save` stores the fits so far, with the seconds that the tiles have taken."""

    plan: Plan
    tiles: TileMap
    board: Board
    listener: Listener
    keep_history: Recorder
    save: Callable[[TileMap, float], None]
    _started: float = field(default_factory=time.monotonic)
    _saved: float = 0.0
    _last: Progress | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def due(self) -> bool:
        return self.board.due

    def finish(self, index: Shape, outcome: Outcome, skipped: bool) -> None:
        self.tiles.finish(index, outcome.fit)
        if not skipped:
            self.keep_history(index, outcome.history)
            fit = "no data" if outcome.fit is None else f"fit {outcome.fit:.2f}"
            self.listener(Note("tile", f"[{describe_region(self.plan.tile_at(index))}], {fit}", detail=True))

    def fail(self, index: Shape) -> None:
        self.tiles.fail(index)

    def report(self, progress: Progress, waiting: Iterable[tuple[Any, Shape]]) -> None:
        """`waiting` has the key and the tile of each restoring task that is not done."""
        if progress != self._last:
            self._last = progress
            self.listener(progress)
        ended = progress.computed + progress.skipped + progress.failed == progress.total
        if ended or self.due:
            stage = "restoring" if not ended else "failed" if progress.failed else "done"
            state = {"stage": stage, "seconds": self.seconds, "pixels": math.prod(self.plan.tile)} | asdict(progress)
            cells = [(key, self.tiles.cell(index)) for key, index in waiting]
            self.board.post(state | {"map": self.tiles.snapshot()}, cells, wait=ended)
        if self.seconds - self._saved > _SAVE_SECONDS:
            self._saved = self.seconds
            self.save(self.tiles, self.seconds)
