"""Notes and progress on stderr. Results go to stdout."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
from tqdm import tqdm

from pisdask.monitor.events import Event, Listener, Note, Progress

_LOG_SECONDS = 10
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


class _Display:
    """A bar on a terminal, and the same as a plain line every few seconds elsewhere."""

    def __init__(self) -> None:
        self.bar: tqdm[Any] | None = None
        self._started = self._logged = 0.0

    def __call__(self, event: Event) -> None:
        if isinstance(event, Note):
            if _level == "verbose" or not event.detail:
                say(event.topic, event.text)
        elif _level != "quiet":
            self._advance(event)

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
        if shown.bar is not None:
            shown.bar.close()
