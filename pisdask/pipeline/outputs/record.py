"""The record of a run, stored in its output. `docs/run-record.md` describes it."""

import json
from dataclasses import fields, replace
from functools import cache
from hashlib import blake2b
from importlib import metadata
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, StrictInt, ValidationError, model_validator

import pisdask
from pisdask import limits, regions
from pisdask.calibration.calibrated import Calibration
from pisdask.formats.file_names import full_name
from pisdask.images.scaling import Scaling
from pisdask.inputs import digests
from pisdask.inputs.camera.frames import named_frames
from pisdask.inputs.job import PER_CHANNEL, Job, maps_of
from pisdask.inputs.maps.bits import ALL
from pisdask.inputs.mosaic import DATA
from pisdask.inputs.recipes import options_of
from pisdask.joint.matching.alignment import Alignment
from pisdask.measurement.aims import Aims
from pisdask.psf.blind.fitted import Fitted
from pisdask.psf.parametric.registry import is_model
from pisdask.psf.readers.base import is_file
from pisdask.settings.schema import CAMERA_NAMES, FLOAT32, MAP_NAMES, OPTIONS, Settings, flag
from pisdask.storage import provenance
from pisdask.storage.places import Location

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "scipy", "zarr")
_DECISIVE_GROUPS = ("Solver", "Camera", "Bad pixels")


class Record(BaseModel):
    id: str
    status: Literal["incomplete", "complete"]
    edition: int = 1  # of the solver that made its tiles
    overwrote: bool = False
    batch: str | None = None  # that it overwrote in: a hash of its outputs' names, and its number among such batches
    replaces: str | None = None  # the identity of the old output that may give way to this one
    fingerprint: dict[str, Any]
    settings: dict[str, Any]
    calibrations: dict[int, Calibration]
    psf_fits: dict[int, Fitted] = {}
    alignment: Alignment | None = None  # of the images that its input was made from
    tuned_once: list[str] = []  # the options whose values are those of its whole batch
    scaling: Scaling | None = None  # of a finished uint16 output
    tiles_total: int
    tiles_failed: int = 0  # when it last ended
    versions: dict[str, str]
    flux_ratio: FiniteFloat | None = None
    outliers: int = 0
    padding: int = 0
    lost_sources: int = 0
    causes: dict[str, Annotated[list[FiniteFloat], Field(min_length=1)]] = {}
    sources: dict[str, str | list[str]] = {}
    fits: list[list[FiniteFloat | None]] = []
    seconds: dict[str, FiniteFloat] = {}

    @model_validator(mode="after")
    def _has_what_is_looked_up(self) -> Self:
        _Fingerprint.model_validate(self.fingerprint)
        _Tiling.model_validate(self.settings)
        if "pisdask" not in self.versions or not self.calibrations or len({len(row) for row in self.fits}) > 1:
            raise ValueError("its versions, calibrations or fits are not whole")
        if len(self.settings["tile"]) != len(self.settings["halo"]) or "psf" not in self.settings:
            raise ValueError("its settings are not whole")
        if self.alignment and not self.alignment.is_whole(
            len(self.sources.get("input", ())), len(self.settings["tile"])
        ):
            raise ValueError("its images' alignment is not whole")
        json.dumps(self.settings, allow_nan=False)
        if not all(map(_is_in_range, self.calibrations.values())):
            raise ValueError("its tuning is out of range")
        for own in self.psf_fits.values():
            if (own.spec and not is_model(own.spec)) or not all(1 / 16 <= factor <= 16 for factor in own.stretch):
                raise ValueError("its fitted PSF is out of range")
            if len(own.stretch) not in (0, len(self.settings["tile"])):
                raise ValueError("its fitted PSF has other axes")
        return self

    @classmethod
    def model_validate(cls, obj: Any, *, source: object = "the output", **options: Any) -> Self:
        """A stored record is input like any other."""
        try:
            return super().model_validate(obj, **options)
        except ValidationError as error:
            raise provenance.damaged(source, error) from None

    @property
    def layer(self) -> str | None:
        """The name of what its file holds, if that is not the image."""
        return self.fingerprint.get("layer")

    def stored(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def reopened(self) -> "Record":
        return self.model_copy(update={"status": "incomplete"})


def _is_in_range(tuned: Calibration) -> bool:
    """Far wider than any option allows, and false for NaN."""
    if course := tuned.course:
        times = [moment.time for moment in course.moments]
        whole = bool(times) and times == sorted(set(times)) and 0 <= course.axis < limits.AXES.most
        return whole and all(map(_is_in_range, (replace(tuned, course=None), *map(tuned.during, course.moments))))
    mesh, camera, weights = np.array(tuned.sky.mesh, float), tuned.photometry.camera, tuned.weights
    return (
        bool(mesh.size and (np.abs([*mesh.flat, camera.offset]) < 1e100).all())
        and 1e-100 < camera.gain < 1e100
        and all(0 <= value < 1e100 for value in (camera.read_noise, weights.sparsity, weights.mu or 0))
        and all(0 <= value <= 1e6 for value in (weights.points, weights.diffuse))
        and -20 <= weights.point_size <= 2
        and all(0 <= value <= 1e4 for value in weights.softening)
        and 0 <= weights.point_share <= 1
        and 0 <= weights.smoothness <= 1e4
        and 0 <= tuned.iterations <= 10**6
    )


class _Fingerprint(BaseModel):
    psf: str
    pixels: dict[str, digests.Digests]
    files: dict[str, dict[str, str]] = {}
    metadata: dict[str, str] = {}
    coordinates: dict[str, str] = {}


class _Tiling(BaseModel):
    tile: list[Annotated[StrictInt, Field(ge=1, le=10**9)]] = Field(min_length=2, max_length=3)
    halo: list[Annotated[StrictInt, Field(ge=0, le=10**9)]]


def sources(job: Job, source: Location) -> dict[str, Any]:
    """The run's files by their full names, under which a report finds them again."""
    found: dict[str, Any] = {"input": full_name(source)}
    found["psf"] = [
        full_name(psf) if is_file(psf) else psf if isinstance(psf, str) else "array" for psf in job.psf_sources.given
    ]
    found |= named_frames(job.settings, full_name)
    return found | {name: full_name(file) for name, file in maps_of(job.settings).items() if isinstance(file, str)}


@cache
def versions() -> dict[str, str]:
    return {"pisdask": pisdask.__version__} | {name: metadata.version(name) for name in _LIBRARIES}


def fingerprint(job: Job) -> dict[str, Any]:
    """All that decides the result, by the name under which a user knows it. `auto` is None."""
    settings, kernels = job.settings, blake2b(digest_size=12)
    for psf in job.psfs.values():  # rounded, since another machine's arithmetic may differ in the last digits
        kernels.update(repr(psf.kernel.shape).encode() + np.round(psf.kernel / psf.kernel.max(), 6).tobytes())
        kernels.update(b"unchanged" * psf.unchanged)
        if field := psf.field:
            kernels.update(repr([line.round(3).tolist() for line in field.nodes]).encode())
            kernels.update(np.round(field.kernels / field.kernels.max(), 6).tobytes())
    found: dict[str, Any] = {"psf": kernels.hexdigest(), "region": regions.describe_region(job.region)}
    found |= {name: getattr(settings, name) for name in ("nodata", "saturation", "tile", "halo")} | options_of(
        job.recipe
    )
    found |= {name: [getattr(request, name) for request in job.requests.values()] for name in PER_CHANNEL}
    found["background"] = [request.sky and request.sky.setting for request in job.requests.values()]
    found["mask_bits"] = None if settings.mask_bits == ALL else settings.mask_bits
    found["axes"] = job.mosaic.image.axes
    elsewhere = {*found, *MAP_NAMES, *CAMERA_NAMES, *(field.name for field in fields(job.recipe)), "history"}
    others = (name for name, option in OPTIONS.items() if option.group in _DECISIVE_GROUPS and name not in elsewhere)
    found |= {name: getattr(settings, name) for name in others}
    found |= measuring_options(job.wishes) | storing_options(settings)
    found |= job.origins.identity.fingerprint if job.origins else {"pixels": pixel_digests(job)}
    meta = job.mosaic.image.cropped(job.region).meta
    found |= {"metadata": digests.described(meta), "coordinates": digests.coordinates(meta)}
    return dict(json.loads(json.dumps(found)))


def pixel_digests(job: Job) -> dict[str, digests.Digests]:
    if job.origins:
        return job.origins.identity.digests()
    layers = zip(job.mosaic.decoder.names, job.mosaic.layers, strict=True)
    return {name: digests.of_pixels(layer, job.region) for name, layer in layers}


def measuring_options(aims: Aims) -> dict[str, Any]:
    """Those that change the image, where they are set."""
    found = {
        "keep_noise": aims.keep_noise,
        "resolution": aims.keep_noise and list(aims.beam),
        "link_channels": aims.linked,
    }
    return {name: value for name, value in found.items() if value}


def storing_options(settings: Settings) -> dict[str, Any]:
    return {} if settings.dtype == FLOAT32 else {"dtype": settings.dtype}


def file_marks(job: Job) -> dict[str, dict[str, str]]:
    """The part `files` of a fingerprint, for layers too large to hash. `job` must not be staged."""
    if job.origins:
        return job.origins.marks
    layers = zip(job.mosaic.decoder.names, job.mosaic.layers, strict=True)
    marks = {name: digests.files(layer) for name, layer in layers if not digests.is_hashed_whole(layer, job.region)}
    return {name: mark for name, mark in marks.items() if mark}


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    changed = []
    for name in old["pixels"] | new["pixels"]:
        pairs = zip(old["pixels"].get(name, ["absent"]), new["pixels"].get(name, ["absent"]), strict=False)
        then, now = (marks.get("files", {}).get(name) for marks in (old, new))
        if any(before and after and before != after for before, after in pairs):
            changed.append("the input's pixels" if name == DATA else flag(name))
        elif then and now and then.get("revisions") != now["revisions"]:
            whose = "the input's" if name == DATA else f"{flag(name)}'s"
            changed.append(f"the sizes or times of {whose} files, which are too large to compare pixel by pixel")
    changed += _metadata_differences(old, new)
    for name in old | new:  # a record from before an option existed has it on `auto`
        before, after = old.get(name), new.get(name)
        if name in ("pixels", "files", "metadata", "coordinates") or before == after:
            continue
        if name == "layer":
            changed.append(f"being {f'the {before} of an image' if before else 'an image'}")
        elif name == "dtype":
            changed.append(_change(flag(name), before or FLOAT32, after or FLOAT32))
        elif name in ("keep_noise", "link_channels"):
            changed.append(_change(flag(name), *("on" if value else "off" for value in (before, after))))
        elif not (before is None and set(_shown(after).split(",")) == {"auto"}):
            changed.append("the PSF" if name == "psf" else _change(flag(name), _shown(before), _shown(after)))
    return changed


def _metadata_differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Moved coordinates are named card by card, and stand for all that follows from them."""
    then, now = old.get("coordinates", {}), new.get("coordinates", {})
    if moved := [name for name in then | now if then.get(name) != now.get(name)]:
        return [_change(f"the input's {name}", then.get(name, "absent"), now.get(name, "absent")) for name in moved[:4]]
    then, now = old.get("metadata", {}), new.get("metadata", {})
    names = [
        name.replace("fits_", "FITS_").replace("_", " ") for name in then if then[name] != now.get(name, then[name])
    ]
    return [f"the input's metadata ({', '.join(names)})"] if names else []


def _shown(value: Any) -> str:
    return ",".join("auto" if item is None else str(item) for item in (value if isinstance(value, list) else [value]))


def _change(name: str, before: str, after: str) -> str:
    return f"{name} (was {before}, now {after})"
