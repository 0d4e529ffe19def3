"""The facts that `pisdask info` shows."""

import os
import re
from dataclasses import asdict
from typing import Any

from pisdask.formats.file_names import joined, split_name
from pisdask.formats.opening import open_image
from pisdask.formats.reader_parts.optics import describe_optics
from pisdask.images.image import Selection
from pisdask.pipeline.outputs.destination import runs_at
from pisdask.pipeline.outputs.record import Record
from pisdask.storage import zarr_stores

_ACQUISITION = {"name", "date", "stage_um", "objective", "magnification", "numerical_aperture", "immersion_index"}


def describe(location: str | os.PathLike[str], choice: Selection) -> dict[str, Any]:
    path, part = split_name(location)
    runs = runs_at(path)
    waiting = bool(runs) and runs[0].waiting
    image = open_image(joined(runs[0].place if waiting else path, part), choice, unfinished=True).with_plane()
    meta, run = image.meta, None
    if image.record:
        record = runs[0].record if waiting else Record.model_validate(image.record, source=path)
        run = record.model_dump(include={"status", "tiles_total", "settings", "versions", "flux_ratio", "edition"})
        run["tiles_done"] = record.tiles_total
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
        "dtype": image.dtype.name,
        "pixel_size": {axis: asdict(meta.spacing[axis]) for axis in image.axes if axis in meta.spacing and axis != "c"},
        "falling": [axis for axis in image.axes if meta.step(axis).value < 0],
        "unit": meta.unit,
        "channels": [channel.model_dump(exclude={"window"}) for channel in meta.channels],
        **meta.model_dump(include=_ACQUISITION),
        "optics": describe_optics(meta) or None,
        "wcs": re.findall(r"CTYPE\d  = '([^' ]+)", meta.fits_header or ""),
        "run": run,
    }
