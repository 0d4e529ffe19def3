"""Typed events that a run reports as it goes."""

from collections.abc import Callable
from dataclasses import dataclass

POLL_SECONDS = 1.0  # how often a run asks the scheduler for its state, and tells the dashboard its own

TILES = "tiles"


@dataclass(frozen=True)
class Note:
    """A fact about the run, such as its dashboard, PSF or plan."""

    topic: str
    text: str
    detail: bool = False  # shown only on request


@dataclass(frozen=True)
class Progress:
    """Tiles so far, or `what` else. `skipped` ones were found finished, so they say nothing of the rate."""

    total: int
    computed: int
    skipped: int
    failed: int
    what: str = TILES

    @property
    def done(self) -> int:
        return self.computed + self.skipped + self.failed


@dataclass(frozen=True)
class TuningRound:
    """The tasks so far of one round of tuning, counted from 1. `channel` is None where the image has only one."""

    number: int
    done: int
    total: int
    channel: int | None = None


Event = Note | Progress | TuningRound
Listener = Callable[[Event], None]


def ignore(event: Event) -> None:
    """The listener of a run that nobody watches."""
