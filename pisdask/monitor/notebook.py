"""A line of progress in a Jupyter notebook. It needs no widgets, and is erased when the call ends."""

import contextvars
import html
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from pisdask.monitor.events import Event, Listener, Note, Progress, TuningRound, ignore

_QUICK_SECONDS = 1.0  # a call that ends sooner shows nothing
_REDRAW_SECONDS = 0.25
Bundle = dict[str, str]  # by MIME type


class _Line:
    """Any thread may report to it. It keeps only the latest event, so a run never waits for the notebook."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._latest: tuple[Progress | TuningRound | None, float] = None, self._started  # and when its stage began
        self._dashboard = ""

    def __call__(self, event: Event) -> None:
        if not isinstance(event, Note):
            last, since = self._latest
            goes_on = isinstance(event, Progress) and isinstance(last, Progress) and last.what == event.what
            self._latest = event, since if goes_on else time.monotonic()
        elif event.topic == "dashboard" and event.text.startswith(("http://", "https://", "/")):
            self._dashboard = event.text.split()[0]

    def drawn(self) -> Bundle:
        (event, since), now = self._latest, time.monotonic()
        if event is None:
            text = "preparing"
        elif isinstance(event, TuningRound):
            channel = "" if event.channel is None else f" channel {event.channel}"
            text = f"tuning{channel}, round {event.number}, {event.done}/{event.total} tasks"
        else:
            text = f"{event.done}/{event.total} {event.what}" + f", {event.failed} failed" * bool(event.failed)
            if event.computed and (left := event.total - event.done):
                text += f", {tqdm.format_interval(left * (now - since) / event.computed)} left"
        text = f"pisdask: {text}, {tqdm.format_interval(now - self._started)} so far"
        # Tuning does not know its length, and a bar without a value says so.
        bar = f' value="{event.done}" max="{event.total}"' if isinstance(event, Progress) else ""
        link = f' <a href="{html.escape(self._dashboard)}" target="_blank">dashboard</a>' * bool(self._dashboard)
        return {"text/plain": text, "text/html": f"<progress{bar}></progress> {html.escape(text)}{link}"}


@contextmanager
def progress_in_notebook() -> Iterator[Listener]:
    """The listener for one call. Outside a Jupyter kernel it ignores all."""
    ipython = sys.modules.get("IPython")
    if ipython is None or getattr(ipython.get_ipython(), "kernel", None) is None:
        yield ignore
        return
    display: Callable[..., object] = sys.modules["IPython.display"].display
    line, ended, name, shown = _Line(), threading.Event(), uuid.uuid4().hex, list[Bundle]()

    def show(bundle: Bundle) -> None:
        if [bundle] != shown:
            display(bundle, raw=True, display_id=name, update=bool(shown))
            shown[:] = [bundle]

    def redraw() -> None:
        while not ended.wait(_REDRAW_SECONDS if shown else _QUICK_SECONDS):
            show(line.drawn())

    # The context tells the kernel to which cell the thread's output belongs.
    drawer = threading.Thread(target=contextvars.copy_context().run, args=(redraw,), daemon=True)
    try:
        drawer.start()
        yield line
    finally:
        ended.set()
        if drawer.is_alive():
            drawer.join()
        if shown:
            show({"text/plain": "", "text/html": ""})
