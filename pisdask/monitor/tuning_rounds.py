"""Tuning's progress. All its long work is in rounds of tasks, and how many rounds it needs is not known beforehand."""

import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any

from pisdask.monitor.events import Listener, TuningRound

Task = Callable[[Any], Any]
Advance = Callable[[int], None]  # takes the number of tasks that have ended
Run = Callable[[Task, Sequence[Any]], list[Any]]
CountingRun = Callable[[Task, Sequence[Any], Advance], list[Any]]


def in_rounds(run: CountingRun, listener: Listener, channel: int | None = None) -> Run:
    """A `Mapper` that tells `listener` of each of its calls as one round."""
    numbers = itertools.count(1)

    def mapper(function: Task, items: Sequence[Any], /) -> list[Any]:
        if not items:
            return []
        number = next(numbers)
        listener(TuningRound(number, 0, len(items), channel))
        return run(function, items, lambda done: listener(TuningRound(number, done, len(items), channel)))

    return mapper


def counting(mapper: Run) -> CountingRun:
    """Of a `Mapper` whose tasks run in this process."""

    def run(function: Task, items: Sequence[Any], advance: Advance) -> list[Any]:
        ended, lock = itertools.count(1), threading.Lock()

        def counted(item: Any) -> Any:
            result = function(item)
            with lock:
                advance(next(ended))
            return result

        return mapper(counted, items)

    return run
