"""What a run reports at its end, and the settings that repeat it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from pisdask.calibration.calibrated import Calibration
from pisdask.inputs.camera.frames import frames_in, named_frames
from pisdask.inputs.job import Job, maps_of
from pisdask.inputs.recipes import options_of
from pisdask.pipeline.outputs.record import measuring_options, storing_options
from pisdask.regions import Shape
from pisdask.settings.schema import Settings, flag
from pisdask.solvers.loop import METHODS

_PASSED_ON = (
    "nodata",
    "saturation",
    "outliers",
    "stripes",
    "padding",
    "correlation",
    "axes",
    "hdu",
    "series",
    "region",
)
_OF_PIS = ("points", "point_size", "point_share", "diffuse")
_TUNED = (
    "gain",
    "offset",
    "read_noise",
    "background",
    "sparsity",
    "smoothness",
    *_OF_PIS,
    "mu",
    "iterations",
    "softening",
)


@dataclass(frozen=True)
class Summary:
    """The outcome of `restore_file`.

    `settings` has every `auto` resolved, under the names of the options; a list holds a value per channel or axis.
    `flux_ratio` is the result's sum over the input's, on the good pixels, or None where that is undefined.
    `tuning_solves` is tuning's work, counted in restorations of its sample.
    `outliers` counts the hot pixels and cosmic rays that were filled in, and `padding` the pixels without data.
    `fit` is the typical tile's squared residuals over the noise's variance, so 1 is ideal.
    `warnings` says what is doubtful about the result, each with its likely cause and remedy.
    `layers` says where each layer is, and `catalogue` where the sources are, in `catalogue_rows` rows.
    `psf_fitted` has the options `psf` and `psf_stretch` that give a fitted PSF again, where there is one.
    `images` says what `combine` found of each of its inputs.
    `scaling` says of each channel of a uint16 output how it is stored: `value = stored * scale + zero`.
    `fields` has the summary of each field of a plate, with its path as `field` and its `error` or None.
    """

    output: str
    tiles_total: int
    settings: dict[str, Any]
    tiles_computed: int = 0
    tiles_skipped: int = 0
    tiles_failed: int = 0
    seconds: float = 0.0
    flux_ratio: float | None = None
    tuning_seconds: float = 0.0
    tuning_solves: float = 0.0
    failures: list[str] = field(default_factory=list)
    outliers: int = 0
    padding: int = 0
    fit: float | None = None
    warnings: list[str] = field(default_factory=list)
    layers: dict[str, str] = field(default_factory=dict)
    catalogue: str | None = None
    catalogue_rows: int | None = None
    psf_fitted: dict[str, Any] = field(default_factory=dict)
    images: list[dict[str, Any]] = field(default_factory=list)
    scaling: list[dict[str, Any]] = field(default_factory=list)
    fields: list[dict[str, Any]] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return asdict(self)


def ratio(after: float, before: float) -> float | None:
    return after / before if before and math.isfinite(after / before) else None


def shared_settings(fields: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Those that are the same for all the fields of a plate."""
    first = fields[0].items() if fields else ()
    return {name: own for name, own in first if name != "series" and all(own == other.get(name) for other in fields)}


def tuned_values(calibration: Calibration) -> dict[str, Any]:
    if calibration.unchanged:
        return {}
    values = asdict(calibration.photometry.camera) | asdict(calibration.weights)
    values |= {"background": calibration.sky.setting, "iterations": calibration.iterations}
    values["softening"] = "x".join(f"{own:g}" for own in calibration.weights.softening) or None
    return {name: values[name] for name in _TUNED if values[name] is not None}


def _own_values(job: Job, calibration: Calibration) -> dict[str, Any]:
    """The camera that `combine` is given is that of its images, and not the one that they amount to."""
    unused = set(_OF_PIS) - METHODS[job.recipe.method].reads | set(_TUNED[:3] if job.origins else ())
    return {name: value for name, value in tuned_values(calibration).items() if name not in unused}


def as_flags(job: Job, calibration: Calibration) -> str:
    """A channel's tuned values as they would be typed."""
    values = _own_values(job, calibration)
    if "background" in (job.origins.identity.sources if job.origins else maps_of(job.settings)):
        values.pop("background", None)
    values = {name: value for name, value in values.items() if name not in frames_in(job.settings)}
    return " ".join(f"{flag(name)} {str(value).removesuffix('.0')}" for name, value in values.items()) or "unchanged"


def _named(source: Any) -> str:
    return source if isinstance(source, str) else "array"


def _one_or_all(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values


def stretch_texts(settings: Settings) -> list[str]:
    return ["x".join(map(repr, own)) if own else "auto" for own in settings.psf_stretch if any(settings.psf_stretch)]


def resolved_settings(job: Job, calibrations: dict[int, Calibration], tile: Shape, halo: Shape) -> dict[str, Any]:
    settings, channels = job.settings, [_own_values(job, calibration) for calibration in calibrations.values()]
    resolved = {"psf": _one_or_all([_named(source) for source in job.psf_sources.given])} | options_of(job.recipe)
    names = [name for name in _TUNED if any(name in channel for channel in channels)]
    resolved |= {name: _one_or_all([channel.get(name, "auto") for channel in channels]) for name in names}
    resolved |= {name: _named(source) for name, source in maps_of(settings).items()}
    resolved |= {name: _one_or_all(own) for name, own in named_frames(settings).items()}
    resolved |= {"tile": [tile[i] for i in job.layout.spatial], "halo": [halo[i] for i in job.layout.spatial]}
    resolved |= {name: getattr(settings, name) for name in _PASSED_ON if getattr(settings, name) is not None}
    resolved |= measuring_options(job.aims) | storing_options(settings)
    if settings.psf_recenter:
        resolved["psf_recenter"] = True
    if settings.psf_refine is not None:
        resolved["psf_refine"] = settings.psf_refine
    if any(settings.psf_stretch):
        resolved["psf_stretch"] = stretch_texts(settings)
    if settings.psf_origin:
        resolved["psf_origin"] = list(settings.psf_origin)
    if any(settings.psf_oversampling):
        resolved["psf_oversampling"] = _one_or_all([value or "auto" for value in settings.psf_oversampling])
    if origins := job.origins:
        files = {name: _one_or_all(own) for name, own in origins.identity.sources.items() if name != "input"}
        resolved |= files | origins.identity.options
    return resolved
