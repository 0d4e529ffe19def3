"""The facts that `pisdask info` shows."""

import os
import re
from dataclasses import asdict
from typing import Any

from pisdask.formats import ngff
from pisdask.formats.file_names import joined, split_name
from pisdask.formats.image import Choice
from pisdask.formats.opening import open_image
from pisdask.pipeline.outputs.store import StoredTiles, tile_store


def describe(location: str | os.PathLike[str], choice: Choice) -> dict[str, Any]:
    path, part = split_name(location)
    store = tile_store(path) if tile_store(path).exists() else path
    image = open_image(joined(store, part), choice, unfinished=True).with_plane()
    meta, run = image.meta, None
    if record := image.record:
        array = store / "0" if image.format == ngff.FORMAT else store
        done = record["tiles_total"] if record["status"] == "complete" else StoredTiles(array).count()
        run = {name: record.get(name) for name in ("status", "tiles_total", "settings", "versions", "flux_ratio")}
        run["tiles_done"] = done
    return {
        "path": str(path),
        "format": image.format,
        "shape": list(image.shape),
        "axes": list(image.axes),
        "dtype": image.dtype.name,
        "pixel_size": {axis: asdict(meta.spacing[axis]) for axis in image.axes if axis in meta.spacing and axis != "c"},
        "unit": meta.unit,
        "channels": [channel.model_dump(exclude={"window"}) for channel in meta.channels],
        "wcs": re.findall(r"CTYPE\d  = '([^' ]+)", meta.fits_header or ""),
        "run": run,
    }
