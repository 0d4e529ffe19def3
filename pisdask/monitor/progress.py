"""Passing a run's progress on: to the listener, the dashboard page and the stored record."""

import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from pisdask.monitor.dashboard import Board
from pisdask.monitor.events import Listener, Note, Progress
from pisdask.monitor.tile_map import TileMap
from pisdask.regions import Region, Shape, describe_region

_SAVE_SECONDS = 60


@dataclass
class Tracker:
    """`save` stores the fits so far, with the seconds that the tiles have taken."""

    tile_pixels: int
    tiles: TileMap
    board: Board
    listener: Listener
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

    def finish(self, index: Shape, place: Region, fit: float | None, skipped: bool) -> None:
        self.tiles.finish(index, fit)
        if not skipped:
            verdict = "no data" if fit is None else f"fit {fit:.2f}"
            self.listener(Note("tile", f"[{describe_region(place)}], {verdict}", detail=True))

    def fail(self, index: Shape) -> None:
        self.tiles.fail(index)

    def report(self, progress: Progress, waiting: Iterable[tuple[Any, Region]]) -> None:
        """`waiting` has the key and the box of tile indices of each task that is not done."""
        if progress != self._last:
            self._last = progress
            self.listener(progress)
        ended = progress.done == progress.total
        if ended or self.due:
            stage = "restoring" if not ended else "failed" if progress.failed else "done"
            state = {"stage": stage, "seconds": self.seconds, "pixels": self.tile_pixels} | asdict(progress)
            cells = [(key, self.tiles.cells(box)) for key, box in waiting]
            self.board.post(state | {"map": self.tiles.snapshot()}, cells, wait=ended)
        if self.seconds - self._saved > _SAVE_SECONDS:
            self._saved = self.seconds
            self.save(self.tiles, self.seconds)
