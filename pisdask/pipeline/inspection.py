"""The facts that `pisdask info` shows."""

import os
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pisdask.formats.file_names import joined, split_name
from pisdask.formats.opening import open_image
from pisdask.formats.reader_parts.optics import describe_optics
from pisdask.formats.zarr import ngff
from pisdask.formats.zarr.plate import read_plate
from pisdask.images.image import Selection
from pisdask.pipeline.outputs.destination import runs_at
from pisdask.pipeline.outputs.record import Record
from pisdask.pipeline.outputs.summary import shared_settings
from pisdask.pipeline.plates.store import StoredPlate, plates_at
from pisdask.pipeline.uint16.choice import merged
from pisdask.settings.schema import UINT16
from pisdask.storage import zarr_stores

_ACQUISITION = {"name", "date", "stage_um", "objective", "magnification", "numerical_aperture", "immersion_index"}


def describe(location: str | os.PathLike[str], choice: Selection) -> dict[str, Any]:
    path, part = split_name(location)
    if part is None and choice.series is None and not any(run.waiting for run in runs_at(path)):
        if plates := plates_at(path):
            return _of_restored_plate(path, plates[0], choice)
        if plate := read_plate(path):
            first = describe(path, replace(choice, series=plate.fields[0].series))
            return first | {"plate": _about(plate.about.get("name"), [field.series for field in plate.fields])}
    runs = runs_at(path)
    waiting = bool(runs) and runs[0].waiting
    image = open_image(joined(runs[0].place if waiting else path, part), choice, unfinished=True).with_plane()
    meta, run = image.meta, None
    if image.record:
        record = runs[0].record if waiting else Record.model_validate(image.record, source=path)
        run = record.model_dump(include={"status", "tiles_total", "settings", "versions", "flux_ratio", "edition"})
        run["tiles_done"] = record.tiles_total
        run["scaling"] = [own.model_dump() for own in record.scaling.channels] if record.scaling else []
        if record.status == "incomplete":
            array = zarr_stores.finest(runs[0].place if runs else path)
            stored = zarr_stores.StoredChunks(array).count() if zarr_stores.opened(array) is not None else 0
            run["tiles_done"] = min(stored, record.tiles_total - record.tiles_failed)  # a shard may lack a failed tile
        run["keeps_old_output"] = waiting and path.exists()
    return {
        "path": str(path),
        "format": image.format,
        "shape": list(image.shape),
        "axes": list(image.axes),
        "dtype": UINT16 if run and run["scaling"] else image.dtype.name,
        "pixel_size": {axis: asdict(meta.spacing[axis]) for axis in image.axes if axis in meta.spacing and axis != "c"},
        "falling": [axis for axis in image.axes if meta.step(axis).value < 0],
        "unit": meta.unit,
        "channels": [channel.model_dump(exclude={"window"}) for channel in meta.channels],
        **meta.model_dump(include=_ACQUISITION),
        "optics": describe_optics(meta) or None,
        "wcs": re.findall(r"CTYPE\d  = '([^' ]+)", meta.fits_header or ""),
        "run": run,
    }


def _about(name: str | None, fields: list[str]) -> dict[str, Any]:
    return {"name": name, "wells": len({field.rpartition("/")[0] for field in fields}), "fields": fields}


def _of_restored_plate(path: Path, stored: StoredPlate, choice: Selection) -> dict[str, Any]:
    """The facts of its first field, and the progress of all. Those that are not begun are taken to be like that."""
    fields, plate = stored.record.fields, read_plate(stored.place)
    begun = [describe(stored.place / field, choice) for field in fields if stored.run_of(field)]
    runs = [own["run"] for own in begun]
    done = sum(run["status"] == "complete" for run in runs)
    facts = (begun[0] if begun else {"format": ngff.FORMAT}) | {"path": str(path)}
    run = (runs[0] if runs else {"settings": {}}) | {
        "status": stored.record.status if done == len(fields) else "incomplete",
        "fields_done": done,
        "scaling": [own.model_dump() for own in merged([run["scaling"] for run in runs])],
        "tiles_done": sum(run["tiles_done"] for run in runs),
        "tiles_total": sum(run["tiles_total"] for run in runs + runs[:1] * (len(fields) - len(runs))),
        "keeps_old_output": stored.waiting and path.exists(),
    }
    run["settings"] = shared_settings([own["settings"] for own in runs])
    return facts | {"plate": _about(plate.about.get("name") if plate else None, fields), "run": run}
