"""The record of a run, stored in its output. `docs/run-record.md` describes it."""

import json
import math
from hashlib import blake2b
from importlib import metadata
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

import pisdask
from pisdask import regions
from pisdask.formats.file_names import full_name
from pisdask.formats.image import Image
from pisdask.formats.places import Location
from pisdask.pipeline.inputs.job import PER_CHANNEL, Job, maps_of
from pisdask.pipeline.inputs.maps.bits import ALL
from pisdask.pipeline.inputs.mosaic import DATA
from pisdask.pipeline.inputs.recipes import options_of
from pisdask.regions import describe_shape
from pisdask.settings.model import flag
from pisdask.settings.values import is_file
from pisdask.tuning.calibration import Calibration

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "scipy", "zarr")
_DIGEST_BLOCKS = 64


class Record(BaseModel):
    id: str
    status: Literal["incomplete", "complete"]
    overwrote: bool = False
    fingerprint: dict[str, Any]
    settings: dict[str, Any]
    calibrations: dict[int, Calibration]
    tiles_total: int
    versions: dict[str, str]
    flux_ratio: float | None = None
    sources: dict[str, Any] = {}
    fits: list[list[float | None]] = []
    seconds: dict[str, float] = {}

    def stored(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


def sources(job: Job, source: Location) -> dict[str, Any]:
    """The run's files by their full names, under which a report finds them again."""
    found: dict[str, Any] = {"input": full_name(source)}
    found["psf"] = [
        full_name(psf) if is_file(psf) else psf if isinstance(psf, str) else "array" for psf in job.psf_sources.given
    ]
    return found | {name: full_name(file) for name, file in maps_of(job.settings).items() if isinstance(file, str)}


def versions() -> dict[str, str]:
    return {"pisdask": pisdask.__version__} | {name: metadata.version(name) for name in _LIBRARIES}


def _digests(image: Image) -> list[str | None]:
    """The shape, and a hash of each block of a small image or of evenly spread blocks of a large one.

    Names and dates do not count, so the input may move. A block that cannot be read is None, and matches anything:
    its tiles will fail, and the run must carry on once it is mended.
    """
    least = [512 if axis in ("y", "x") else 1 for axis in image.axes]
    unit = regions.block_shape(image.shape, least, 2**18)
    counts = [math.ceil(n / side) for n, side in zip(image.shape, unit, strict=True)]
    found: list[str | None] = [describe_shape(image.shape)]
    for number in np.unique(np.linspace(0, math.prod(counts) - 1, _DIGEST_BLOCKS).round().astype(int)):
        corner = zip(np.unravel_index(number, counts), unit, image.shape, strict=True)
        try:
            block = image.read(tuple(slice(int(i) * side, min(int(i + 1) * side, n)) for i, side, n in corner))
            found.append(blake2b(block.tobytes(), digest_size=4).hexdigest())
        except Exception:  # each reader and codec has its own errors
            found.append(None)
    return found


def fingerprint(job: Job) -> dict[str, Any]:
    """All that decides the result, by the name under which a user knows it. `auto` is None."""
    settings, layers = job.settings, dict(zip(job.mosaic.decoder.names, job.mosaic.layers, strict=True))
    kernels = blake2b(digest_size=12)
    for psf in job.psfs.values():  # rounded, since another machine's arithmetic may differ in the last digits
        kernels.update(repr(psf.kernel.shape).encode() + np.round(psf.kernel / psf.kernel.max(), 6).tobytes())
    found: dict[str, Any] = {"psf": kernels.hexdigest(), "region": regions.describe_region(job.region)}
    found |= {name: getattr(settings, name) for name in ("nodata", "saturation", "tile", "halo")} | options_of(
        job.recipe
    )
    found |= {name: [getattr(request, name) for request in job.requests.values()] for name in PER_CHANNEL}
    found["background"] = [request.sky and request.sky.setting for request in job.requests.values()]
    found["mask_bits"] = None if settings.mask_bits == ALL else settings.mask_bits
    found["axes"] = job.mosaic.image.axes
    found["pixels"] = {name: _digests(layer) for name, layer in layers.items()}
    return dict(json.loads(json.dumps(found)))


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        values = value if isinstance(value, list) else [value]
        return ",".join("auto" if item is None else str(item) for item in values)

    changed = []
    for name in old["pixels"] | new["pixels"]:
        pairs = zip(old["pixels"].get(name, ["absent"]), new["pixels"].get(name, ["absent"]), strict=False)
        if any(before and after and before != after for before, after in pairs):
            changed.append("the input's pixels" if name == DATA else flag(name))
    for name in old | new:  # a record from before an option existed has it on `auto`
        before, after = old.get(name), new.get(name)
        if name != "pixels" and before != after and not (before is None and set(shown(after).split(",")) == {"auto"}):
            changed.append("the PSF" if name == "psf" else f"{flag(name)} (was {shown(before)}, now {shown(after)})")
    return changed
