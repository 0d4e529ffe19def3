"""Tuning a batch once, on a sample of all its images, so that their results can be compared."""

import bisect
import itertools
import math
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from pisdask import regions
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.patch import Patch
from pisdask.calibration.survey import Mapper
from pisdask.errors import InputError, warn
from pisdask.formats.opening import open_image
from pisdask.images.image import Selection
from pisdask.images.sampling import BLOCK_SHAPES
from pisdask.inputs.fitted_psfs import Planes, read_plane
from pisdask.inputs.job import PER_CHANNEL, Job, assemble
from pisdask.monitor.events import Listener, Note
from pisdask.monitor.tuning_rounds import counting, in_rounds
from pisdask.pipeline.from_array import threads_mapper
from pisdask.pipeline.outputs.destination import runs_at
from pisdask.pipeline.outputs.poor_fit import tuning_warnings
from pisdask.pipeline.outputs.summary import tuned_values
from pisdask.regions import Region
from pisdask.settings.schema import Settings, flag
from pisdask.solvers.loop import METHODS
from pisdask.storage.places import locate
from pisdask.tuning.auto import calibrate

PSF = "psf"  # among the values, the channels with their fitted PSFs
_SAMPLED = 16  # images
Values = dict[str, tuple[Any, ...]]  # of the options that were left on `auto`, one for each channel


@dataclass(frozen=True)
class Item:
    """One job of a batch. `name` is what `{name}` stands for.

    Those of one `group` are alike, and share what is shared. `layers` is as in `Membership`.
    """

    source: str
    output: str
    psf: Any
    settings: Settings
    name: str
    group: str = ""
    layers: Mapping[str, Path] | None = None


def tuned_by_group(items: Sequence[Item], listener: Listener, afresh: bool) -> dict[str, Values]:
    """Unless `afresh`, the values that one of a group's outputs holds are used again."""
    groups: dict[str, list[Item]] = {}
    for item in items:
        groups.setdefault(item.group, []).append(item)
    return {group: _tuned_once(members, listener, afresh) for group, members in groups.items()}


def _tuned_once(items: Sequence[Item], listener: Listener, afresh: bool) -> Values:
    """The camera, the solver's weights and a PSF that is fitted. Each image still gets its own background and flaws."""
    settings = items[0].settings
    asked = [name for name in PER_CHANNEL if None in getattr(settings, name)]
    if not asked and settings.psf_refine is False:
        return {}
    values, origin = (not afresh and _earlier(items, asked)) or _tuned(items, asked, listener)
    fits = {PSF: own} if (own := values.pop(PSF)) else {}
    for name, found in values.items():  # those of the user's that stand beside an `auto`
        if len(given := getattr(settings, name)) == len(found):
            values[name] = tuple(tuned if own is None else own for own, tuned in zip(given, found, strict=True))
    shown = {name: ",".join(map(_typed, own)) for name, own in values.items() if any(n is not None for n in own)}
    words = [f"{flag(name)} {text}" for name, text in shown.items()] + ["and the PSF"] * bool(fits)
    if words:
        listener(Note("tuned once", f"{origin}: {' '.join(words)}"))
    return values | fits


def _typed(value: Any) -> str:
    """A channel that passes through unchanged has no values."""
    return "auto" if value is None else str(value).removesuffix(".0")


def _earlier(items: Sequence[Item], asked: list[str]) -> tuple[Values, str] | None:
    """So that wells which were added or mended since get the settings of the others."""
    for item in items:
        with suppress(InputError, OSError, KeyError, TypeError):  # its own job names what is wrong with it
            for run in runs_at(locate(item.output)):
                if (names := run.record.tuned_once) and names in (asked, [*asked, PSF]):
                    values = {name: tuple(run.record.fingerprint[name]) for name in asked}
                    return values | {PSF: tuple(run.record.psf_fits.items()) * (PSF in names)}, f"as for {item.name}"
    return None


def _tuned(items: Sequence[Item], asked: list[str], listener: Listener) -> tuple[Values, str]:
    with tempfile.TemporaryDirectory(prefix="pisdask-") as scratch, threads_mapper(CPU_COUNT) as mapper:
        jobs = _sample(items, Path(scratch))
        fits = next(iter(jobs.values())).fitted.fitted_to(partial(_planes, list(jobs.values())))
        jobs = {name: replace(job, known_fits=fits) for name, job in jobs.items()}
        origin, values = f"on {len(jobs)} of {len(items)} images", Values({PSF: tuple(fits.items())})
        if not asked:
            return values, origin
        with warnings.catch_warnings(action="ignore"):
            _check_alike(jobs, ["PSFs"])
        first = next(iter(jobs.values()))
        shown, several = partial(in_rounds, counting(mapper), listener), len(first.requests) > 1
        calibrations = [_calibration(list(jobs.values()), n, shown(n if several else None)) for n in first.requests]
    for message in tuning_warnings(calibrations):
        warn(message)
    found = [tuned_values(calibration) for calibration in calibrations]
    unused = {"sparsity", "smoothness", "mu"} - METHODS[first.recipe.method].reads
    unused |= {"mu"} if first.recipe.mu_search else set()
    return values | {name: tuple(None if name in unused else own.get(name) for own in found) for name in asked}, origin


def _sample(items: Sequence[Item], scratch: Path) -> dict[str, Job]:
    """By name, the first image that opens in each of some equal parts of the batch."""
    jobs: dict[str, Job] = {}
    errors = []
    for part in np.array_split(np.arange(len(items)), min(_SAMPLED, len(items))):
        for number in part:
            item, settings = items[number], items[number].settings
            try:
                with warnings.catch_warnings(action="ignore"):  # its own job gives them
                    image = open_image(item.source, Selection(settings.hdu, settings.series, settings.axes))
                    job = assemble(image, item.psf, settings).staged(scratch / str(number))
                jobs[item.name] = job
                break
            except (InputError, OSError) as error:
                errors.append(error)
    if not jobs:
        raise errors[0]
    _check_alike(jobs, ["channels", "maps"])
    return jobs


def _same_psfs(one: Job, other: Job) -> bool:
    pairs = ((one.psfs[channel].kernel, other.psfs[channel].kernel) for channel in one.psfs)
    return all(a.shape == b.shape and np.allclose(a, b, 0, 1e-3 * a.max()) for a, b in pairs)


_ALIKE: dict[str, tuple[Callable[[Job, Job], bool], str]] = {
    "channels": (lambda a, b: list(a.requests) == list(b.requests), "run each kind as a batch of its own"),
    "maps": (lambda a, b: a.mosaic.decoder.names == b.mosaic.decoder.names, "give all of them the same kinds"),
    "PSFs": (_same_psfs, "give all of them one, such as a file from `pisdask psf extract`"),
}


def _check_alike(jobs: dict[str, Job], kinds: list[str]) -> None:
    (first, model), *others = jobs.items()
    for (name, job), what in itertools.product(others, kinds):
        agree, remedy = _ALIKE[what]
        if not agree(model, job):
            raise InputError(
                f"tuning once needs images that are alike, and {first} and {name} have different {what}; {remedy}, or "
                "run them from a pipeline file without --tune-once"
            )


def _planes(jobs: list[Job], channel: int) -> Planes:
    """As of one image whose planes are those of all the jobs, and all of one shape.

    A larger plane is cut into several. A smaller one is filled up with NaN, though to no more than one block of a
    sample, which so cannot miss it.
    """
    lengths = list(zip(*(job.layout.plane_shape for job in jobs), strict=True))
    shape = tuple(max(min(n), min(max(n), most)) for n, most in zip(lengths, BLOCK_SHAPES[len(lengths)], strict=True))
    cuts = [(job.layout.planes, *regions.counts(job.layout.plane_shape, shape)) for job in jobs]
    starts = [0, *itertools.accumulate(map(math.prod, cuts))]

    def read(plane: int, part: Region) -> Patch:
        job = jobs[number := bisect.bisect_right(starts, plane) - 1]
        own, *index = map(int, np.unravel_index(plane - starts[number], cuts[number]))
        firsts = (
            max(min(i * side, n - side), 0) for i, side, n in zip(index, shape, job.layout.plane_shape, strict=True)
        )
        moved = regions.placed(part, tuple(slice(first, None) for first in firsts))
        return replace(read_plane(job.mosaic.patch, job.layout, channel, own, moved), region=part, plane=shape)

    return read, starts[-1], shape


def _calibration(jobs: list[Job], channel: int, mapper: Mapper) -> Calibration:
    return calibrate(jobs[0].requests[channel], *_planes(jobs, channel), jobs[0].blurs[channel], mapper)
