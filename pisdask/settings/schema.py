"""Every option of a restoration, defined once for the command line and the API."""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from pisdask.errors import InputError
from pisdask.settings import frames
from pisdask.settings import values as read

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)
METHOD_NAMES = ("pis", "pis-classic", "rl", "rltv", "gis", "pidsplit", "vstsr", "spiral")
_PAPER = "The paper's methods"
_MEASURING = "Measurements"
LAYER_NAMES = ("error", "residual", "coverage")
_NOISE = "Noise map (one at most; by default the one in the input's file, unless you give `--error none`)"
QUEUE_NAMES = ("slurm", "pbs", "sge", "lsf")
FLOAT32, UINT16 = "float32", "uint16"

NONE = frames.NONE
MAP_NAMES = ("mask", "exposure", "variance", "weight", "error")  # --background may be one too
CAMERA_NUMBERS = ("gain", "offset", "read_noise")
CAMERA_NAMES = ("dark", "offset", "flat", "gain", "read_noise")  # the options that may name a camera's frames


@dataclass(frozen=True)
class Option:
    """How a setting appears on the command line. A flag has no `metavar`."""

    group: str
    metavar: str | None
    help: str
    repeatable: bool = False


Numbers = tuple[float | None, ...]
ByAxis = tuple[tuple[float, ...] | None, ...]
Counts = tuple[int | None, ...]
Text = Annotated[
    str | None, BeforeValidator(lambda value: None if value is None else ",".join(map(str, read.items(value))))
]


def _map_source(value: Any) -> Any:
    if value is False or (isinstance(value, str) and value.strip().lower() == NONE):
        return NONE
    return None if read.is_auto(value) else read.source(value)


Source = Annotated[Any, BeforeValidator(_map_source)]


class Settings(BaseModel):
    """None stands for `auto`. A tuple holds one value for all channels or axes, or one for each."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    psf_oversampling: Annotated[
        Numbers,
        read.each(read.number(0.05, 100)),
        Option("PSF", "N[,N,N]", "PSF pixels per image pixel. [default: from both files' pixel sizes]"),
    ] = (None,)
    psf_recenter: Annotated[bool, Option("PSF", None, "Move the PSF's peak to its centre.")] = False
    psf_refine: Annotated[
        bool | None,
        BeforeValidator(lambda value: None if read.is_auto(value) else value),
        Option("PSF", None, "Fit the PSF to the image. [default: only a microscope's nominal optics]"),
    ] = None
    psf_stretch: Annotated[
        ByAxis,
        read.by_axis(1 / 4, 4),
        Option("PSF", "F[xFxF]", "Widen the PSF by these factors along z, y and x. Repeat it for each channel.", True),
    ] = (None,)
    psf_origin: Annotated[
        tuple[int, ...] | None,
        read.optional(read.pixel),
        Option("PSF", "[Z,]Y,X", "Where a cutout's first pixel lies in a varying PSF's field. [default: 0,0]"),
    ] = None

    method: Annotated[
        str,
        BeforeValidator(read.one_of(*METHOD_NAMES)),
        Option("Solver", "NAME", f"One of {', '.join(METHOD_NAMES)}. [default: pis]"),
    ] = "pis"
    iterations: Annotated[
        Counts, read.each(read.number(1, 1e5, whole=True)), Option("Solver", "N", "Iterations to run. [default: auto]")
    ] = (None,)
    sparsity: Annotated[
        Numbers,
        read.each(read.number(0, 1e9)),
        Option("Solver", "X", "Higher removes more noise and faint detail; about 0.02 for pis. [default: auto]"),
    ] = (None,)
    smoothness: Annotated[
        Numbers,
        read.each(read.number(0, 50)),
        Option("Solver", "X", "Variance in px² of the finest detail in the result; 0 suits edges. [default: auto]"),
    ] = (None,)
    points: Annotated[
        Numbers,
        read.each(read.number(0, 1e6)),
        Option("Solver", "SNR", "Fit compact sources apart from about this S/N on; 0 fits none. [default: auto]"),
    ] = (None,)
    point_size: Annotated[
        Numbers,
        read.each(read.number(-20, 2)),
        Option("Solver", "X", "Variance in px² by which point sources are wider than the PSF. [default: auto]"),
    ] = (None,)
    point_share: Annotated[
        Numbers,
        read.each(read.number(0, 1)),
        Option("Solver", "X", "The share of the compact sources that are points, from 0 to 1. [default: auto]"),
    ] = (None,)
    diffuse: Annotated[
        Numbers,
        read.each(read.number(0, 100)),
        Option("Solver", "X", "How strongly faint, extended emission is smoothed, usually 0 to 2. [default: auto]"),
    ] = (None,)
    softening: Annotated[
        ByAxis,
        read.by_axis(0, 100),
        Option(
            "Solver", "X[xXxX]", "Variance in px² of a last blur, for a PSF that is too wide. [default: auto]", True
        ),
    ] = (None,)
    resolution: Annotated[
        Text, Option("Solver", "FWHM", "Give point sources this width, such as 2 (pixels), 0.6arcsec or 400,150,150nm.")
    ] = None
    background: Annotated[
        tuple[Any, ...],
        BeforeValidator(read.backgrounds),
        Option("Solver", "X|FILE", "Level of blank sky in input units, or an image of it. [default: auto]", True),
    ] = (None,)

    stop: Annotated[
        str | None,
        read.optional(read.one_of("objective", "image")),
        Option("Solver", "objective|image", "Stop iterating once this changes by less than --tolerance in a step."),
    ] = None
    tolerance: Annotated[
        float | None,
        read.optional(read.number(read.POSITIVE, 1)),
        Option("Solver", "X", "The relative change for --stop. [default: 1e-6]"),
    ] = None
    history: Annotated[
        Any,
        BeforeValidator(read.history),
        Option("Solver", "FILE", "Write each tile's objective at every step as CSV."),
    ] = None

    keep_noise: Annotated[
        bool,
        Option(_MEASURING, None, "Add back what the fit leaves, so that fluxes and sizes are unbiased."),
    ] = False
    link_channels: Annotated[
        bool,
        Option(_MEASURING, None, "The channels are bands of the same sources, which then share places and shapes."),
    ] = False
    layers: Annotated[
        tuple[str, ...],
        BeforeValidator(read.some_of(*LAYER_NAMES)),
        Option(
            _MEASURING,
            "error,residual",
            "Also write each pixel's standard error, and the residuals over the noise. `combine` offers coverage too.",
        ),
    ] = ()
    catalogue: Annotated[
        str | None,
        BeforeValidator(read.file_name),
        Option(_MEASURING, "FILE", "List the compact sources with their errors, as .fits, .ecsv or .csv."),
    ] = None

    frame: Annotated[
        str | None,
        read.optional(lambda value: str(value).strip().lower()),
        Option(_PAPER, "NAME", "The basis: pixel, undecimated-haar, or a wavelet such as db4. [default: by method]"),
    ] = None
    levels: Annotated[
        int | None, read.optional(read.number(1, 8, whole=True)), Option(_PAPER, "N", "Wavelet levels. [default: 4]")
    ] = None
    power: Annotated[
        float | None,
        read.optional(read.number(1, 2)),
        Option(_PAPER, "P", "Exponent of the sparsity penalty, 1 to 2. [default: 1]"),
    ] = None
    mu: Annotated[
        Numbers, read.each(read.number(1e-12, 1e12)), Option(_PAPER, "X", "One over the step size. [default: auto]")
    ] = (None,)
    mu_search: Annotated[
        bool, Option(_PAPER, None, "Find --mu at every step by the paper's Algorithm 1; seams may then show.")
    ] = False
    cycles: Annotated[
        int | None,
        read.optional(read.number(1, 256, whole=True)),
        Option(_PAPER, "N", "How many shifts of the wavelet basis spiral averages. [default: 20]"),
    ] = None
    fit_background: Annotated[
        bool, Option(_PAPER, None, "Fit the background along with the image; each plane must be one tile.")
    ] = False

    flat: Annotated[
        tuple[Any, ...],
        BeforeValidator(frames.frames),
        Option("Camera", "FILE", "A flat frame, a stack or a pattern of them. Repeat it for each channel.", True),
    ] = (None,)
    dark: Annotated[
        tuple[Any, ...],
        BeforeValidator(frames.frames),
        Option("Camera", "FILE", "Likewise dark frames, which are subtracted from the image and the flat.", True),
    ] = (None,)
    gain: Annotated[
        tuple[Any, ...],
        frames.numbers_or_maps(read.number(read.POSITIVE)),
        Option("Camera", "X|FILE", "Photons per input unit, or a map of that. [default: auto]"),
    ] = (None,)
    offset: Annotated[
        tuple[Any, ...],
        frames.numbers_or_maps(read.number()),
        Option("Camera", "X|FILE", "Input value for no light, or a map or bias frames. [default: auto]"),
    ] = (None,)
    read_noise: Annotated[
        tuple[Any, ...],
        frames.numbers_or_maps(read.number(0)),
        Option("Camera", "X|FILE", "Standard deviation in photons, or a map of that. [default: auto]"),
    ] = (None,)
    correlation: Annotated[
        str | None,
        read.optional(read.one_of("none")),
        Option(
            "Camera",
            "auto|none",
            "Measure the noise's correlation between neighbouring pixels, or assume none. [default: auto]",
        ),
    ] = None
    exposure: Annotated[
        Source, Option("Camera", "FILE", "An exposure map of raw counts; the result is divided by it.")
    ] = None

    variance: Annotated[Source, Option(_NOISE, "FILE", "Each pixel's variance, in input units squared.")] = None
    weight: Annotated[
        Source, Option(_NOISE, "FILE", "Each pixel's inverse variance, up to a constant factor; 0 marks a bad pixel.")
    ] = None
    error: Annotated[Source, Option(_NOISE, "FILE", "Each pixel's standard deviation, in input units.")] = None

    mask: Annotated[
        Source,
        Option("Bad pixels", "FILE", "Non-zero at bad pixels; none uses no mask. [default: the input's DQ or MASK]"),
    ] = None
    mask_bits: Annotated[
        str | None,
        read.optional(lambda value: ",".join(map(str, read.items(value)))),
        Option("Bad pixels", "BITS", "The mask's bad bits: 1,4,256 or BAD,SAT or ~DETECTED or all. [default: auto]"),
    ] = None
    nodata: Annotated[
        float | None,
        read.optional(lambda value: None if str(value).lower() == "nan" else read.number()(value)),
        Option("Bad pixels", "VALUE", "The value that marks missing data."),
    ] = None
    saturation: Annotated[
        float | None,
        read.optional(read.number()),
        Option("Bad pixels", "VALUE", "Pixels from this value up are saturated."),
    ] = None
    outliers: Annotated[
        str | None,
        read.optional(read.one_of("keep")),
        Option("Bad pixels", "auto|keep", "Fill in hot pixels and cosmic rays, or keep them as data. [default: auto]"),
    ] = None
    stripes: Annotated[
        str | None,
        read.optional(read.one_of("keep")),
        Option("Bad pixels", "auto|keep", "Take out stripes along rows or columns, or keep them. [default: auto]"),
    ] = None
    padding: Annotated[
        str | None,
        read.optional(read.one_of("data")),
        Option("Bad pixels", "auto|data", "Leave constant areas out of the fit, or take them as data. [default: auto]"),
    ] = None

    axes: Annotated[Text, Option("Selection", "LETTERS", "The input's axes from t, c, z, y, x, such as czyx.")] = None
    hdu: Annotated[Text, Option("Selection", "N|NAME", "Which image of a FITS file: 1, SCI or SCI,2.")] = None
    series: Annotated[Text, Option("Selection", "N|NAME", "Which image, scene or stage position of the input.")] = None
    region: Annotated[
        str | None,
        BeforeValidator(read.region),
        Option("Selection", "A:B,C:D", "Restore only rows A:B and columns C:D, or name axes: z=0:20,x=500:900."),
    ] = None

    tile: Annotated[
        Counts,
        read.each(read.number(1, 1e9, whole=True), ",x"),
        Option("Tiling", "N[,N,N]", "A tile's size in pixels, without its overlap. [default: auto]"),
    ] = (None,)
    halo: Annotated[
        Counts,
        read.each(read.number(0, 1e5, whole=True), ",x"),
        Option("Tiling", "N[,N,N]", "The overlap in pixels on each side of a tile. [default: auto]"),
    ] = (None,)

    workers: Annotated[
        int | None,
        read.optional(read.number(1, 1024, whole=True)),
        Option("Cluster", "N", "Worker processes to start. [default: one per core]"),
    ] = None
    threads: Annotated[
        int | None,
        read.optional(read.number(1, 1024, whole=True)),
        Option("Cluster", "N", "Threads per worker. [default: 1]"),
    ] = None
    memory_limit: Annotated[
        Text, Option("Cluster", "SIZE", "Memory per worker, such as 4GB. [default: an equal share]")
    ] = None
    scheduler: Annotated[Text, Option("Cluster", "ADDRESS", "Use the running Dask scheduler at this address.")] = None
    scheduler_file: Annotated[Text, Option("Cluster", "FILE", "Use the running scheduler that this file names.")] = None
    cluster: Annotated[
        str | None,
        read.optional(read.one_of(*QUEUE_NAMES)),
        Option("Cluster", "|".join(QUEUE_NAMES), "Run workers as jobs of this batch queue, up to --workers of them."),
    ] = None
    cluster_option: Annotated[
        tuple[str, ...],
        BeforeValidator(read.pairs),
        Option("Cluster", "KEY=VALUE", "A keyword of dask-jobqueue, such as queue=long or interface=ib0.", True),
    ] = ()
    worker_timeout: Annotated[
        float | None,
        read.optional(read.number(read.POSITIVE)),
        Option("Cluster", "SECONDS", "Give up after this long without workers. [default: 60; 3600 with --cluster]"),
    ] = None
    dashboard_address: Annotated[
        Text, Option("Cluster", "[HOST:]PORT", "Where the local dashboard listens. [default: 127.0.0.1:8787]")
    ] = None

    dtype: Annotated[
        str,
        BeforeValidator(lambda value: read.one_of(FLOAT32, UINT16)(getattr(value, "__name__", value))),
        Option("Run", "float32|uint16", "uint16 is scaled to hold every value, and says how. [default: float32]"),
    ] = FLOAT32
    ome_version: Annotated[
        str,
        BeforeValidator(read.one_of("0.4", "0.5")),
        Option("Run", "0.4|0.5", "The version of an OME-Zarr output. [default: 0.5]"),
    ] = "0.5"
    shard: Annotated[
        int | None,
        read.optional(read.number(1, 16, whole=True)),
        Option("Run", "N", "The most chunks in one file of a Zarr output. [default: 1, and more beyond 65,536 files]"),
    ] = None
    report: Annotated[
        str | None, BeforeValidator(read.file_name), Option("Run", "FILE", "Write a report on the result, as HTML.")
    ] = None
    dry_run: Annotated[bool, Option("Run", None, "Tune, print the tiles and a rough time, and write nothing.")] = False
    overwrite: Annotated[bool, Option("Run", None, "Replace an output that pisdask wrote before.")] = False

    @property
    def joins_scheduler(self) -> bool:
        """Whether the run uses somebody's running scheduler instead of starting its own."""
        return self.scheduler is not None or self.scheduler_file is not None

    @property
    def counts_three_axes(self) -> bool:
        """Whether an option has a value for each of z, y and x. Even a single plane is then restored in 3-D."""
        widths = re.split(r",|(?<!p)[x×]", self.resolution or "")
        lists = (self.tile, self.halo, self.psf_oversampling, widths, *self.psf_stretch, *self.softening)
        return any(len(values or ()) == 3 for values in lists)

    @property
    def cluster_flags(self) -> list[str]:
        """The options of a cluster that were given."""
        return [flag(name) for name in CLUSTER_NAMES if getattr(self, name)]


def options_in(model: type[BaseModel]) -> dict[str, Option]:
    fields = model.model_fields.items()
    return {name: next(item for item in field.metadata if isinstance(item, Option)) for name, field in fields}


OPTIONS = options_in(Settings)
THREE_WAY = ("psf_refine",)  # flags that have a `--no-` form, since their default is neither
CLUSTER_NAMES = tuple(name for name, option in OPTIONS.items() if option.group == "Cluster")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def validated(options: Mapping[str, Any]) -> Settings:
    return checked(Settings, options, OPTIONS)


def checked(model: type[M], options: Mapping[str, Any], known: Collection[str]) -> M:
    for name in options:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            advice = f"did you mean {near[0]}?" if near else f"the options are {', '.join(known)}"
            raise InputError(f"there is no option {name!r}; {advice}")
    try:
        return model(**options)
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        need = problem["ctx"]["error"] if "ctx" in problem else "true or false"
        raise InputError(f"{flag(name)} is {' '.join(repr(options[name]).split())[:80]}; give {need}") from None


def spread(values: tuple[T, ...], count: int, name: str, each: str) -> tuple[T, ...]:
    """One value for each of `count` channels or axes."""
    if len(values) not in (1, count):
        raise InputError(f"{flag(name)} has {len(values)} values; give one, or one per {each} ({count} here)")
    return values * (count // len(values))
