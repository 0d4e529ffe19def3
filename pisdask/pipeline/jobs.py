"""Many jobs on one cluster."""

import threading
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from pisdask import job_lock
from pisdask.cluster.concurrent_jobs import side_by_side
from pisdask.cluster.starting import Connect
from pisdask.errors import InputError, RunError, gathered, reason, subject, warn
from pisdask.monitor.events import TILES, Event, Listener, Note, Progress, TuningRound
from pisdask.pipeline.common_tuning import Item, Values
from pisdask.pipeline.from_file import Membership, raise_failures
from pisdask.pipeline.outputs.summary import Summary
from pisdask.pipeline.uint16.agreeing import Agreement
from pisdask.settings.schema import UINT16
from pisdask.storage.places import locate

_OF_THE_CLUSTER = ("dashboard", "tile map")  # topics of notes that are the same for every job


@dataclass(frozen=True)
class JobResult:
    item: Item
    summary: Summary | None = None
    error: Exception | None = None
    stopped: bool = False  # by what would stop any job, such as a full disk or a lost cluster


class _Herald:
    """Passes on the events of jobs that run at once: notes under their job's name, and the progress of all as one."""

    def __init__(self, listener: Listener, jobs: int) -> None:
        self._listener, self._jobs = listener, jobs
        self._said: set[Note] = set()
        self._progress: dict[int, Progress] = {}

    def __call__(self, number: int, name: str, event: Event) -> None:
        if self._jobs == 1:
            self._listener(event)
        elif isinstance(event, Progress):
            if event.what == TILES:
                self._advance(number, event)
        elif isinstance(event, TuningRound):
            return  # other jobs' tiles advance meanwhile
        elif event.topic not in _OF_THE_CLUSTER:
            self._listener(replace(event, text=f"{name}: {event.text}"))
        elif event not in self._said:
            self._said.add(event)
            self._listener(event)

    def ended(self, number: int) -> None:
        """What it has not done by now, it never will."""
        last = self._progress.get(number, Progress(0, 0, 0, 0))
        if self._jobs > 1 and (last.done < last.total or not last.total):
            self._advance(number, replace(last, total=last.done))

    def _advance(self, number: int, progress: Progress) -> None:
        """Jobs that have not begun are taken to be like those that have tiles."""
        self._progress[number] = progress
        if known := [
            (one.total, one.computed, one.skipped, one.failed) for one in self._progress.values() if one.total
        ]:
            total, computed, skipped, failed = map(sum, zip(*known, strict=True))
            total += (self._jobs - len(self._progress)) * total // len(known)
            self._listener(Progress(total, computed, skipped, failed))


def run_jobs(
    items: list[Item],
    listener: Listener,
    run: Callable[..., Summary],
    commons: Mapping[str, Values],
    batch: str | None,
    together: bool = False,
) -> Generator[JobResult, None, None]:
    """Each result as its job ends. `commons` has what was tuned once, by group.

    A group of uint16 outputs shares its scales. Each then has two turns: one for its tiles, and one to be written once
    all have had their first. Jobs that make one output `together` get no second turn if one of them has failed.
    They give each warning only once, since a plate may have thousands of fields.
    """
    sizes, herald = Counter(item.group for item in items), _Herald(listener, len(items))
    scales = {group: Agreement(gathering=size > 1) for group, size in sizes.items()}
    firsts: dict[int, tuple[JobResult, list[str]]] = {}  # with the warnings that each gave
    all_had_one, said = threading.Event(), set[str]()

    def perform(item: Item, own: Listener, connect: Connect) -> JobResult:
        subject.set(f"{item.name}: " * (len(items) > 1))
        summary, member = None, Membership(commons.get(item.group, {}), batch, item.layers, scales[item.group])
        try:
            summary = run(item.source, item.output, item.psf, item.settings, own, connect, member=member)
            raise_failures(summary)
        except Exception as error:  # a reader's own error on one file must not end the batch either
            if isinstance(error, InputError | RunError):
                return JobResult(item, summary, error, stopped=isinstance(error, RunError) and not summary)
            return JobResult(item, summary, RunError(f"{reason(error)} ({type(error).__name__})"))
        return JobResult(item, summary)

    def waits(result: JobResult) -> bool:
        return not result.error and scales[result.item.group].keeps_waiting(locate(result.item.output))

    def first_turn(number: int, item: Item, connect: Connect) -> JobResult | None:
        listener(Note(f"job {number} of {len(items)}", f"{item.source} {item.settings.series or ''}".strip()))
        try:
            with gathered(held_back=together) as told:
                firsts[number] = (result := perform(item, partial(herald, number, item.name), connect)), told
            for message in (message for message in told if together and message not in said):
                said.add(message)
                warn(message)
        finally:
            herald.ended(number)
            if len(firsts) == len(items):
                all_had_one.set()
        return None if waits(result) else result

    def second_turn(number: int, item: Item, connect: Connect) -> JobResult | None:
        with job_lock.released():
            all_had_one.wait()
        first, old = firsts[number]
        if not waits(first):
            return None
        if together and any(own.error for own, _ in firsts.values()):
            return first
        scales[item.group].gathering = False
        with gathered(held_back=True) as told:
            second = perform(item, _of_scales(partial(herald, number, item.name)), connect)
        for message in (message for message in told if message not in old):
            warn(message)
        return replace(second, summary=_of_both(first.summary, second.summary))

    numbered = list(enumerate(items, 1))
    turns = [partial(first_turn, *own) for own in numbered]
    if items[0].settings.dtype == UINT16 and not items[0].settings.dry_run:
        turns += [partial(second_turn, number, item) for number, item in numbered if sizes[item.group] > 1]
    with closing(cast(Generator[JobResult | None, None, None], side_by_side(turns))) as ended:
        yield from filter(None, ended)


def _of_scales(listener: Listener) -> Listener:
    """All else was told in the first turn."""
    return lambda event: listener(event) if isinstance(event, Note) and event.topic == "scale" else None


def _of_both(first: Summary | None, second: Summary | None) -> Summary | None:
    if not (first and second):
        return second
    computed = min(first.tiles_computed + second.tiles_computed, second.tiles_total - second.tiles_failed)
    second = replace(second, tiles_computed=computed, tiles_skipped=second.tiles_total - second.tiles_failed - computed)
    tuning = replace(second, tuning_seconds=first.tuning_seconds, tuning_solves=first.tuning_solves)
    return replace(tuning, seconds=round(first.seconds + second.seconds, 3))
