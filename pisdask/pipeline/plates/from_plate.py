"""The job on a whole plate: checking it, running its fields as a batch, and summing them up."""

import math
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from pisdask import regions
from pisdask.cluster import starting
from pisdask.errors import InputError, gathered, warn
from pisdask.formats import saving
from pisdask.formats.file_names import split_name
from pisdask.formats.listed_images import NAME, filled, stem_of
from pisdask.formats.zarr.plate import Plate, read_plate
from pisdask.formats.zarr.write import Manner
from pisdask.monitor.events import Event, Listener, Note
from pisdask.pipeline.catalogue.table_file import check_catalogue
from pisdask.pipeline.common_tuning import Item, tuned_by_group
from pisdask.pipeline.from_file import files_read, stopping
from pisdask.pipeline.jobs import JobResult, run_jobs
from pisdask.pipeline.outputs.destination import runs_at
from pisdask.pipeline.outputs.history import check_history
from pisdask.pipeline.outputs.layers import beside
from pisdask.pipeline.outputs.summary import Summary
from pisdask.pipeline.plates.comparing import carried_on, job_of, layer_carried_on, warn_of_stale
from pisdask.pipeline.plates.store import PlateOutput, PlateRecord, layout_of
from pisdask.pipeline.plates.totals import summed
from pisdask.pipeline.uint16.choice import merged, notes_on
from pisdask.settings.schema import LAYER_NAMES, Settings, flag
from pisdask.storage.disk_space import check_room
from pisdask.storage.places import Location, locate

_OF_A_FIELD = ("report", "catalogue", "history")
_FOR_ALL = ("dashboard", "tile map", "warning", "tuned once")  # topics that are shown for every field


def whole_plate(source: Location, target: Location, settings: Settings) -> Plate | None:
    """The input, if it is a plate that is to be restored into one."""
    (path, part), output = split_name(source), locate(target)
    if part is not None or settings.series is not None or not output.name.lower().endswith(".zarr"):
        return None
    with gathered(held_back=True) as told:
        plate = read_plate(path)
    # Releases up to 0.3 made a plain image of a plate's only field, and their commands carry on.
    if plate is None or (len(plate.fields) == 1 and not settings.overwrite and runs_at(output)):
        return None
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
    items, pixels = _items(plate, locate(source), path, psf, settings)
    output, layers = _outputs(plate, path, items, settings)
    items = [
        replace(
            item, output=str(output.store / field), layers={name: own.store / field for name, own in layers.items()}
        )
        for item, field in zip(items, output.record.fields, strict=True)
    ]
    listener(Note("plate", f"{_counted(len(plate.fields), 'field')} in {_counted(len(plate.wells), 'well')}"))
    if not output.store.exists() and not settings.dry_run:
        check_room(path, 0, 4 * pixels * (1 + len(layers)) * 4 // 3, keeping=output.store != path)
    commons = tuned_by_group(items, listener, afresh=not output.resumes)
    results = []
    with ExitStack() as stack, stopping():
        if not settings.dry_run:
            for own in (output, *layers.values()):
                stack.enter_context(own.claimed())
            for own in (output, *layers.values()):
                own.begin()
        ended = run_jobs(
            items,
            _briefly(listener, f"{items[0].name}: " * (len(items) > 1)),
            run,
            commons,
            output.record.id,
            together=True,
        )
        for result in stack.enter_context(closing(ended)):
            output.site.claim.check()
            results.append(result)
            listener(Note("field", f"{result.item.settings.series} ({len(results)} of {len(items)}): {_end(result)}"))
        if not (settings.dry_run or any(result.error for result in results)):
            for own in (*layers.values(), output):
                own.finish()
    by_name = {result.item.name: result for result in results}
    summary = summed(path, [by_name[item.name] for item in items], plate)
    for group in dict.fromkeys(item.group for item in items):
        alike = [own.summary.scaling for own in results if own.summary and own.item.group == group]
        for note in notes_on(merged(alike)):
            listener(note)
    places = {name: str(own.path) for name, own in layers.items()}
    return replace(summary, layers=places, seconds=round(time.perf_counter() - started, 3))


def _items(plate: Plate, source: Path, path: Path, psf: Any, settings: Settings) -> tuple[list[Item], int]:
    """A job for each field, and the pixels of all. Fields with the same channels are a group."""
    for name in _OF_A_FIELD:
        value = getattr(settings, name)
        if value is not None and len(plate.fields) > 1 and not (isinstance(value, str) and NAME in value):
            example = f"{name}/{NAME}.{'html' if name == 'report' else 'csv'}"
            raise InputError(
                f"{flag(name)} is written for each field of a plate; put {NAME} in its name, as in {example}, or pick "
                "one field with --series"
            )
    items, pixels = [], 0
    for field in plate.fields:
        name = f"{stem_of(source)}_{field.series.replace('/', '_')}"
        own = {key: filled(value, name) for key, value in settings if NAME in str(value)}
        own = {key: tuple(value) if isinstance(value, list) else value for key, value in own.items()}
        own_psf = filled(psf, name) if isinstance(psf, str | list | tuple) and NAME in str(psf) else psf
        item = Item(str(source), str(path), own_psf, settings.model_copy(update=own | {"series": field.series}), name)
        try:
            job = job_of(item)
        except InputError as error:
            raise InputError(f"field {field.series}: {error}") from None
        saving.check_shards(path, job.mosaic.image, Manner(settings.ome_version, settings.shard))
        channels = job.layout.channels, [channel.name for channel in job.mosaic.image.meta.channels]
        items.append(replace(item, group=repr(channels)))
        pixels += math.prod(regions.extent(job.region))
    return items, pixels


def _outputs(
    plate: Plate, path: Path, items: Sequence[Item], settings: Settings
) -> tuple[PlateOutput, dict[str, PlateOutput]]:
    """The output and those of its layers, once nothing is in their way."""
    paths = {name: beside(path, name) for name in settings.layers}
    read = {file for item in items for file in files_read(item.source, item.psf, item.settings)}
    for own in (path, *paths.values()):
        saving.check_output(own, read)
    for name in _OF_A_FIELD:
        if isinstance(value := getattr(items[0].settings, name), str):
            saving.check_apart(locate(value), flag(name), [path, *paths.values()], "output")
    check_history(items[0].settings.history)
    if items[0].settings.catalogue is not None:
        check_catalogue(locate(items[0].settings.catalogue), read, [])
    record = PlateRecord(
        id=uuid.uuid4().hex,
        status="incomplete",
        fields=[field.path for field in plate.fields],
        layout=layout_of(plate),
        ome_version=settings.ome_version,
        overwrote=settings.overwrite,
    )
    output, layers = PlateOutput(path, plate, record, carried_on(path, record, items)), {}
    output.check()
    for name in LAYER_NAMES:
        if name in paths:
            wanted = record.model_copy(update={"id": output.record.id, "layer": name})
            layers[name] = PlateOutput(paths[name], plate, wanted, layer_carried_on(paths[name], wanted))
            layers[name].check()
        else:
            warn_of_stale(beside(path, name), name, output.record.id)
    return output, layers


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def _briefly(listener: Listener, first: str) -> Listener:
    """The fields are alike, so their notes are details, except those that start as the `first` field's do."""

    def passed_on(event: Event) -> None:
        if isinstance(event, Note) and event.topic not in _FOR_ALL:
            event = replace(event, detail=event.detail or event.topic == "scale" or not event.text.startswith(first))
        listener(event)

    return passed_on


def _end(result: JobResult) -> str:
    if result.error or not result.summary:
        return "failed"
    if result.item.settings.dry_run:
        return "planned"
    return "restored" if result.summary.tiles_computed else "its tiles were complete"
