"""Work on a thread of its own, whose messages the window collects."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any

from pisdask.errors import gathered
from pisdask.monitor.events import Note


class Errand:
    """Starts `work`, which gets this errand to report to. `outcome` is done once all its `notes` are there."""

    def __init__(self, work: Callable[["Errand"], Any]) -> None:
        self.notes = queue.SimpleQueue[Note]()
        self.outcome = Future[Any]()
        self._cancelled = threading.Event()
        # Python waits for this thread as it exits, so that the work can end its processes and remove its files.
        threading.Thread(target=self._run, args=(work,), name="pisdask", daemon=False).start()

    def say(self, topic: str, text: str) -> None:
        self.notes.put(Note(topic, text))

    def cancel(self) -> None:
        self._cancelled.set()

    def check(self, seconds: float = 0) -> None:
        """Wait so long, and raise `CancelledError` if the work should stop."""
        if self._cancelled.wait(seconds) or not threading.main_thread().is_alive():
            raise CancelledError

    def _run(self, work: Callable[["Errand"], Any]) -> None:
        try:
            with gathered(held_back=True):  # the command opens the same files, and gives those warnings itself
                self.outcome.set_result(work(self))
        except Exception as error:
            self.outcome.set_exception(error)
