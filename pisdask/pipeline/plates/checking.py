"""A job for each of a plate's fields and the places that they write to, checked before any work."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pisdask import regions
from pisdask.errors import InputError
from pisdask.formats import saving
from pisdask.formats.listed_images import NAME, filled, stem_of
from pisdask.formats.zarr.plate import Plate
from pisdask.formats.zarr.write import Manner
from pisdask.pipeline.catalogue.table_file import check_catalogue
from pisdask.pipeline.common_tuning import Item
from pisdask.pipeline.from_file import files_read
from pisdask.pipeline.outputs.history import check_history
from pisdask.pipeline.outputs.layers import beside
from pisdask.pipeline.plates.comparing import carried_on, job_of, layer_carried_on, warn_of_stale
from pisdask.pipeline.plates.store import PlateOutput, PlateRecord, layout_of
from pisdask.settings.schema import LAYER_NAMES, Settings, flag
from pisdask.storage.places import locate

_OF_A_FIELD = ("report", "catalogue", "history")


def field_items(plate: Plate, source: Path, path: Path, psf: Any, settings: Settings) -> tuple[list[Item], int]:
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


def plate_outputs(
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
