"""The job on a whole plate: running its fields as a batch, and summing them up."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from pisdask.cluster import starting
from pisdask.errors import InputError, RunError, gathered, warn
from pisdask.formats.file_names import split_name
from pisdask.formats.reader_parts.selection import listing
from pisdask.formats.zarr.plate import Plate, read_plate
from pisdask.monitor.events import Event, Listener, Note
from pisdask.pipeline.common_tuning import Item, tuned_by_group
from pisdask.pipeline.from_file import stopping
from pisdask.pipeline.jobs import JobResult, run_jobs
from pisdask.pipeline.outputs.destination import runs_at
from pisdask.pipeline.outputs.summary import Summary
from pisdask.pipeline.plates.checking import field_items, plate_outputs
from pisdask.pipeline.plates.store import PlateOutput
from pisdask.pipeline.plates.totals import summed
from pisdask.pipeline.uint16.choice import merged, notes_on
from pisdask.settings.schema import Settings
from pisdask.storage.disk_space import check_room
from pisdask.storage.places import Location, locate

_FOR_ALL = ("dashboard", "tile map", "warning", "tuned once")  # topics that are shown for every field


def whole_plate(source: Location, target: Location, settings: Settings) -> Plate | None:
    """The input, if it is a plate that is to be restored into one."""
    (path, part), output = split_name(source), locate(target)
    if part is not None or settings.series is not None:
        return None
    with gathered(held_back=True) as told:
        plate = read_plate(path)
    is_zarr = output.name.lower().endswith(".zarr")
    # Releases up to 0.3 made a plain image of a plate's only field, and their commands carry on.
    is_ome = output.name.lower().endswith(".ome.zarr")
    if plate is None or (len(plate.fields) == 1 and not (is_ome and (settings.overwrite or not runs_at(output)))):
        return None
    if not is_zarr:
        raise InputError(
            f"{path} is a plate of {len(plate.fields)} fields, which {output.name} cannot hold; end its name in "
            f".ome.zarr, or choose a field with --series: {listing([field.series for field in plate.fields])}"
        )
    for message in told:
        warn(message)
    return plate


def execute_plate(
    plate: Plate,
    source: Location,
    target: Location,
    psf: Any,
    settings: Settings,
    listener: Listener,
    run: Callable[..., Summary],
) -> Summary:
    """As `execute` is for an image. `run` takes the arguments of that, and does one field."""
    started, path = time.perf_counter(), locate(target)
    starting.check_cluster(settings)
    items, pixels = field_items(plate, locate(source), path, psf, settings)
    output, layers = plate_outputs(plate, path, items, settings)
    items = [
        replace(
            item, output=str(output.store / field), layers={name: own.store / field for name, own in layers.items()}
        )
        for item, field in zip(items, output.record.fields, strict=True)
    ]
    listener(Note("plate", f"{_counted(len(plate.fields), 'field')} in {_counted(len(plate.wells), 'well')}"))
    if not output.store.exists() and not settings.dry_run:
        check_room(path, 0, 4 * pixels * (1 + len(layers)) * 4 // 3, keeping=output.store != path)
    written = [] if settings.dry_run else [output, *layers.values()]
    with ExitStack() as stack, stopping():
        for own in written:
            stack.enter_context(own.claimed())
        commons = tuned_by_group(items, listener, afresh=not output.resumes)
        for own in written:
            own.begin()
        ended = run_jobs(items, _briefly(listener, items), run, commons, output.record.id, together=True)
        results = list(_watched(stack.enter_context(closing(ended)), output, len(items), listener))
        for own in () if any(result.error for result in results) else reversed(written):
            own.finish()
    by_name = {result.item.name: result for result in results}
    summary = summed(path, [by_name[item.name] for item in items], plate)
    for group in dict.fromkeys(item.group for item in items):
        alike = [own.summary.scaling for own in results if own.summary and own.item.group == group]
        for note in notes_on(merged(alike)):
            listener(note)
    places = {name: str(own.path) for name, own in layers.items()}
    return replace(summary, layers=places, seconds=round(time.perf_counter() - started, 3))


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def _briefly(listener: Listener, items: Sequence[Item]) -> Listener:
    """The fields are alike, so the notes of all but the first are details."""
    first = f"{items[0].name}: " * (len(items) > 1)

    def passed_on(event: Event) -> None:
        if isinstance(event, Note) and event.topic not in _FOR_ALL:
            event = replace(event, detail=event.detail or event.topic == "scale" or not event.text.startswith(first))
        listener(event)

    return passed_on


def _watched(ended: Iterator[JobResult], output: PlateOutput, total: int, listener: Listener) -> Iterator[JobResult]:
    """Other fields go on after one has failed, unless its cause would fail them all."""
    for number, result in enumerate(ended, 1):
        output.site.claim.check()
        series, summary = result.item.settings.series, result.summary
        if result.stopped:
            raise RunError(f"field {series}: {result.error}")
        end = (
            "planned" if result.item.settings.dry_run else "restored" if summary and summary.tiles_computed else "kept"
        )
        listener(Note("field", f"{series} ({number} of {total}): {'failed' if result.error else end}"))
        yield result
