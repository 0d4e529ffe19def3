"""Notes and progress on stderr. Results go to stdout."""

import json
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
from tqdm import tqdm

from pisdask.monitor.events import Event, Listener, Note, Progress, TuningRound

_LOG_SECONDS = 10
_BRIEF_SECONDS = 1  # of tuning, which a log passes over
_level: str | None = None


def plain(text: str) -> str:
    """File names and header values must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def verbosity_options(command: click.Command) -> None:
    """Give `command` --quiet and --verbose."""

    def choose(ctx: click.Context, option: click.Parameter, chosen: bool) -> None:
        global _level
        if chosen or (ctx.parent is None and option.name == "quiet"):
            _level = option.name if chosen else None

    for names, text in (("-q --quiet", "Print only warnings and errors."), ("-v --verbose", "Also print each tile.")):
        early = names.endswith("quiet")  # it also clears the level of an earlier call in this process
        command.params.append(
            click.Option(names.split(), is_flag=True, expose_value=False, callback=choose, is_eager=early, help=text)
        )


def say(topic: str, text: str) -> None:
    if _level != "quiet" or topic in ("warning", "failed", "error"):
        tqdm.write(f"{topic}: {plain(text)}", sys.stderr)


def show_json(value: Any) -> None:
    click.echo(json.dumps(value, allow_nan=False))


class _TuningDisplay:
    """A line on a terminal that is erased afterwards, and plain ones elsewhere. Several threads may report."""

    def __init__(self) -> None:
        self._line: tqdm[Any] | None = None
        self._started: float | None = None
        self._due, self._lock = 0.0, threading.Lock()

    def advance(self, event: TuningRound) -> None:
        with self._lock:
            now = time.monotonic()
            if self._started is None:
                self._started, self._due = now, now + _BRIEF_SECONDS
            channel = "" if event.channel is None else f"channel {event.channel}, "
            spent = tqdm.format_interval(now - self._started)
            text = f"{channel}round {event.number}, {event.done}/{event.total} tasks, {spent} so far"
            if not sys.stderr.isatty():
                if now >= self._due or (_level == "verbose" and event.done == event.total):
                    self._due = now + _LOG_SECONDS
                    say("tuning", text)
            elif self._line is None:
                self._line = tqdm(desc=text, bar_format="tuning: {desc}", leave=False, dynamic_ncols=True)
            else:
                self._line.set_description_str(text)

    def end(self) -> None:
        with self._lock:
            if self._line is not None:
                self._line.close()
            self._line = self._started = None


class _Display:
    """A bar on a terminal, and the same as a plain line every few seconds elsewhere."""

    def __init__(self) -> None:
        self.bar: tqdm[Any] | None = None
        self._started = self._logged = 0.0
        self._tuning, self._closed = _TuningDisplay(), False

    def __call__(self, event: Event) -> None:
        if isinstance(event, TuningRound):
            if _level != "quiet" and not self._closed:  # a channel may go on after another has failed
                self._tuning.advance(event)
            return
        self._tuning.end()
        if isinstance(event, Note):
            if _level == "verbose" or not event.detail:
                say(event.topic, event.text)
        elif _level != "quiet":
            self._advance(event)

    def close(self) -> None:
        self._closed = True
        self._tuning.end()
        if self.bar is not None:
            self.bar.close()

    def _advance(self, event: Progress) -> None:
        now, done = time.monotonic(), event.done
        if not done or not self._started:
            self._started = now
        rate = event.computed / max(now - self._started, 1e-9)
        left = tqdm.format_interval((event.total - done) / rate) if rate else "?"
        text = (
            f"{done}/{event.total} {event.what}, {rate:.3g} {event.what.split()[0]}/s, {left} left"
            + f", {event.failed} failed" * bool(event.failed)
        )
        if sys.stderr.isatty():
            if self.bar is None:
                self.bar = tqdm(total=event.total, bar_format="{percentage:3.0f}% |{bar}| {desc}", dynamic_ncols=True)
            self.bar.total = event.total  # a batch learns it as it goes
            self.bar.set_description_str(text, refresh=False)
            self.bar.update(done - self.bar.n)
            if done == event.total:
                self.bar.close()
                self.bar = None
        elif done == event.total or now - self._logged >= _LOG_SECONDS:
            self._logged = now
            say("progress", text)


@contextmanager
def display() -> Iterator[Listener]:
    shown = _Display()
    try:
        yield shown
    finally:
        shown.close()
