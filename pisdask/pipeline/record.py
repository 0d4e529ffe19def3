"""The record of a run, stored in its output. `docs/formats.md` describes it."""

import json
from hashlib import blake2b
from importlib import metadata
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

import pisdask
from pisdask import regions
from pisdask.formats.image import Image
from pisdask.pipeline.job import PER_CHANNEL, Job
from pisdask.pipeline.settings import flag
from pisdask.tuning.calibration import Calibration

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "scipy", "zarr")
_DIGEST_PIXELS = 2**24
_DIGEST_BLOCKS = 64


class Record(BaseModel):
    status: Literal["incomplete", "complete"]
    fingerprint: dict[str, Any]
    settings: dict[str, Any]
    calibrations: dict[int, Calibration]
    tiles_total: int
    versions: dict[str, str]
    flux_ratio: float | None = None

    def stored(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


def versions() -> dict[str, str]:
    return {"pisdask": pisdask.__version__} | {name: metadata.version(name) for name in _LIBRARIES}


def _digest(image: Image) -> str:
    """Of every pixel of a small image, and of evenly spread blocks of a large one. Names and dates do not count."""
    digest = blake2b(repr(image.shape).encode(), digest_size=12)
    if np.prod(image.shape, dtype=float) <= _DIGEST_PIXELS:
        digest.update(np.ascontiguousarray(image.read()).data)
        return digest.hexdigest()
    unit = [min(n, 512) if axis in ("y", "x") else 1 for axis, n in zip(image.axes, image.shape, strict=True)]
    counts = [-(-n // side) for n, side in zip(image.shape, unit, strict=True)]
    for number in np.unique(np.linspace(0, np.prod(counts) - 1, _DIGEST_BLOCKS).astype(int)):
        place = tuple(
            slice(i * side, (i + 1) * side) for i, side in zip(np.unravel_index(number, counts), unit, strict=True)
        )
        digest.update(np.ascontiguousarray(image.read(regions.grown(place, [0] * len(unit), image.shape))).data)
    return digest.hexdigest()


def fingerprint(job: Job) -> dict[str, Any]:
    """All that decides the result, by the name under which a user knows it. `auto` is None."""
    settings, layers = job.settings, dict(zip(job.mosaic.decoder.names, job.mosaic.layers, strict=True))
    kernels = blake2b(digest_size=12)
    for psf in job.psfs.values():  # rounded, since another machine's arithmetic may differ in the last digits
        kernels.update(repr(psf.kernel.shape).encode() + np.round(psf.kernel / psf.kernel.max(), 6).tobytes())
    found: dict[str, Any] = {"psf": kernels.hexdigest(), "region": regions.describe_region(job.region)}
    found |= {name: getattr(settings, name) for name in ("method", "nodata", "saturation", "tile", "halo")}
    found |= {name: [getattr(request, name) for request in job.requests.values()] for name in PER_CHANNEL}
    found["background"] = [request.sky and request.sky.setting for request in job.requests.values()]
    found["axes"] = job.mosaic.image.axes
    found |= {"input" if name == "data" else name: _digest(layer) for name, layer in layers.items()}
    return dict(json.loads(json.dumps(found)))


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        values = value if isinstance(value, list) else [value]
        return ",".join("auto" if item is None else str(item) for item in values)

    changed = [name for name in dict.fromkeys([*old, *new]) if old.get(name) != new.get(name)]
    pixels = {"input": "the input's pixels", "psf": "the PSF", "mask": "--mask", "exposure": "--exposure"}
    return [
        pixels.get(name) or f"{flag(name)} (was {shown(old.get(name))}, now {shown(new.get(name))})" for name in changed
    ]
