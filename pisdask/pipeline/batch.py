"""Many inputs on one cluster."""

import re
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from hashlib import blake2b
from pathlib import Path
from typing import Any

from pisdask.cluster import starting
from pisdask.cluster.concurrent_jobs import side_by_side
from pisdask.errors import InputError, RunError, gathered, reason, subject
from pisdask.formats.file_names import file_of, joined
from pisdask.formats.listed_images import NAME, filled, images_named, stem_of
from pisdask.formats.opening import images_in
from pisdask.formats.zarr.plate import read_plate
from pisdask.monitor.events import TILES, Event, Listener, Note, Progress, TuningRound
from pisdask.pipeline.common_tuning import Item, Values, tuned_by_group
from pisdask.pipeline.from_file import Membership, execute, raise_failures
from pisdask.pipeline.outputs.destination import runs_at
from pisdask.pipeline.outputs.extras import sibling_paths
from pisdask.pipeline.outputs.summary import Summary
from pisdask.pipeline.pipeline_file import check_files
from pisdask.settings.schema import validated
from pisdask.storage.places import locate
from pisdask.storage.plate_paths import is_store

_OF_THE_CLUSTER = ("dashboard", "tile map")  # topics of notes that are the same for every job


@dataclass(frozen=True)
class JobResult:
    item: Item
    summary: Summary | None = None
    error: Exception | None = None


def plate_named(keys: Mapping[str, Any]) -> str | None:
    """The one input, if that is a plate of several fields for which the pipeline names one Zarr output."""
    check_files(keys)
    if NAME in keys["output"] or keys.get("series") is not None or not is_store(locate(keys["output"])):
        return None
    (file, part), *others = _sources(keys)
    with gathered(held_back=True):
        plate = None if part or others else read_plate(file)
    return str(file) if plate and len(plate.fields) > 1 else None


def _sources(keys: Mapping[str, Any]) -> list[tuple[Path, str | None]]:
    inputs = [keys["input"]] if isinstance(keys["input"], str) else keys["input"]
    return list(dict.fromkeys(source for pattern in inputs for source in images_named(pattern)))


def expand(keys: Mapping[str, Any]) -> list[Item]:
    """One item for each file of a pattern and each image in it, such as stage positions or the fields of a plate."""
    check_files(keys)
    items, sources = [], _sources(keys)
    uses = Counter(file for file, _ in sources)
    for source, part in sources:
        stem = stem_of(source)
        if part and uses[source] > 1:  # otherwise `{name}.fits[DQ]` can name the input's own file
            stem += "_" + re.sub(r"\W+", "_", part)
        chosen = part or keys.get("series") is not None
        for series in [""] if chosen else images_in(source, whole_set=len(sources) == 1) or [""]:
            name = f"{stem}_{series.replace('/', '_')}" if series else stem
            own = {key: filled(value, name) for key, value in keys.items()}
            _, output, psf = own.pop("input"), own.pop("output"), own.pop("psf")
            settings = validated(own | ({"series": series} if series else {}))
            items.append(Item(joined(source, part), output, psf, settings, name))
    # On a second run, a pattern may match what the first one wrote.
    written = {str(locate(item.output)): item.source for item in items}
    for item in items:
        layers = sibling_paths(locate(item.output), item.settings.layers).values()
        for extra in (*layers, locate(item.settings.catalogue or item.output)):
            written.setdefault(str(extra), item.source)
    items = [item for item in items if written.get(str(file_of(item.source)), item.source) == item.source]
    for name in ("output", "report", "history", "catalogue"):
        named = (item.output if name == "output" else getattr(item.settings, name) for item in items)
        targets = Counter(locate(target) for target in named if isinstance(target, str))
        if shared := [target for target, count in targets.items() if count > 1]:
            raise InputError(
                f"{targets[shared[0]]} inputs would share the {name} {shared[0]}; put {NAME} in it, as in "
                f"sharp/{NAME}.fits, and give the inputs different names"
            )
    if not items:
        raise InputError("every input is also an output; choose another output")
    return items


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


def _overwriting(items: list[Item]) -> str:
    """The name of the latest batch that overwrote these outputs, if it has not finished them all. Else a new one."""
    outputs = sorted((locate(item.output) for item in items), key=str)
    name = blake2b(repr(list(map(str, outputs))).encode(), digest_size=6).hexdigest()
    begun, finished = [0], Counter[int]()
    for output in outputs:
        with suppress(InputError, OSError):  # its own job names what is wrong with it
            for run in runs_at(output):
                if match := re.fullmatch(rf"{name}-([0-9]{{1,9}})", run.record.batch or ""):
                    begun.append(int(match[1]))
                    finished[begun[-1]] += run.record.status == "complete"
    latest = max(begun)
    return f"{name}-{latest + (not latest or finished[latest] == len(outputs))}"


def run_batch(
    items: list[Item], listener: Listener, run: Callable[..., Summary] = execute, tune_once: bool = False
) -> Generator[JobResult, None, None]:
    """Each result as its job ends. An input that fails does not stop the others.

    `run` takes the arguments of `execute`.
    """
    starting.check_cluster(items[0].settings)
    overwrite = items[0].settings.overwrite
    commons = tuned_by_group(items, listener, afresh=overwrite) if tune_once else {}
    yield from run_jobs(items, listener, run, commons, _overwriting(items) if overwrite and len(items) > 1 else None)


def run_jobs(
    items: list[Item],
    listener: Listener,
    run: Callable[..., Summary],
    commons: Mapping[str, Values],
    batch: str | None,
    together: bool = False,
) -> Generator[JobResult, None, None]:
    """`commons` has what was tuned once, by group. Jobs that make one output `together` are of no use alone."""
    herald = _Herald(listener, len(items))

    def perform(number: int, item: Item, connect: starting.Connect) -> JobResult:
        listener(Note(f"job {number} of {len(items)}", f"{item.source} {item.settings.series or ''}".strip()))
        subject.set(f"{item.name}: " * (len(items) > 1))
        summary, own = None, partial(herald, number, item.name)
        member = Membership(commons.get(item.group, {}), batch, item.layers)
        try:
            summary = run(item.source, item.output, item.psf, item.settings, own, connect, member=member)
            raise_failures(summary)
        except Exception as error:  # a reader's own error on one file must not end the batch either
            known = isinstance(error, InputError | RunError)
            return JobResult(item, summary, error if known else RunError(f"{reason(error)} ({type(error).__name__})"))
        finally:
            herald.ended(number)
        return JobResult(item, summary)

    yield from side_by_side([partial(perform, number, item) for number, item in enumerate(items, 1)])
