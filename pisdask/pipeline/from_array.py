"""Restoring arrays, without a cluster of our own."""

import logging
import os
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from psutil import virtual_memory

from pisdask import regions
from pisdask.array_kinds import Kind, is_dask, kind_of, sealed
from pisdask.arrays import Floats
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.survey import Mapper
from pisdask.cluster.partition import guided_boxes
from pisdask.errors import InputError, warn
from pisdask.formats.objects.carrier import Carrier
from pisdask.formats.opening import hold
from pisdask.images import axes
from pisdask.inputs.job import Job, assemble
from pisdask.inputs.maps.own import with_maps
from pisdask.inputs.quantities import only_plain, without_units
from pisdask.model.result import IMAGE
from pisdask.monitor.events import Listener, Progress, ignore
from pisdask.monitor.notebook import progress_in_notebook
from pisdask.monitor.tuning_rounds import counting, in_rounds
from pisdask.operators.simd.threads import helped
from pisdask.pipeline.catalogue.rows import Table
from pisdask.pipeline.outputs.history import check_history, recorder
from pisdask.pipeline.outputs.poor_fit import Setup, judge, lost_sources, tuning_warnings
from pisdask.pipeline.tiling.input_units import Account
from pisdask.pipeline.tiling.plan import Plan, make_plan
from pisdask.pipeline.tiling.tile import Outcome, Restored, Restorer
from pisdask.pipeline.tiling.windows import largest_window, restore_window
from pisdask.regions import Region, Shape
from pisdask.settings.schema import NONE, OPTIONS, Settings, validated

_LOG = logging.getLogger("pisdask")
_FOR_FILES = {name for name, option in OPTIONS.items() if option.group in ("Cluster", "Run")} | {"hdu", "series"}
_FOR_FILES -= {"workers", "threads"}


def restore(image: Any, psf: Any = None, **options: Any) -> Any:
    """Deconvolve and denoise `image`, modelled as `Poisson(psf * f + background)`.

    Args:
        image: A NumPy or Dask array in any linear units; it is left unchanged. The PSF blurs its last 2 or 3 axes,
            unless `axes` names them otherwise. A `CCDData`, `NDData`, `Quantity`, HDU, `HDUList` or `DataArray` brings
            its mask, errors, unit and coordinates.
        psf: A 2-D or 3-D array centred at `n // 2`, one of those objects, a `PsfGrid`, a file, a model such as
            `"gaussian:sigma=2"`, `"auto"`, or a list with one of these per channel. By default an `NDData`'s `psf`.
        **options: The options of `pisdask restore`, with `_` for `-`. `workers` times `threads` is the number of
            threads used for a NumPy array, one per core by default. `history` may be a dictionary, which gets each
            tile's index with an array of its objective, at the start and after every step.

    Returns:
        `f + background` as float32, in the shape and units of `image`. It is a lazy Dask array if `image` is one, and
        else a NumPy array. What was found in that, such as padding and outliers, goes to the logger `pisdask` at the
        level INFO.

    Raises:
        InputError: An argument cannot be used; the message says why.
    """
    with progress_in_notebook() as listener:
        held, settings = held_with(image, options, "restore")
        if settings.layers or settings.catalogue is not None:
            raise InputError("restore returns only the image; for layers and sources, use measure or restore_file")
        # Its result has no mask, so NaN marks the pixels that were masked, as for a masked array.
        if settings.mask_bits is None and not (isinstance(settings.mask, str) and settings.mask == NONE):
            held.mask_as_gaps()
        was_taken = kind_of(image) in (Kind.NDDATA, Kind.XARRAY) and not settings.axes
        job = (_by_name_or_place if was_taken else array_job)(held, psf, settings)
        if is_dask(image):
            from pisdask.pipeline.from_dask import restore_lazily  # dask.array is slow to import

            return restore_lazily(job)
        return restored_now(job, listener).planes[IMAGE]


def held_with(image: Any, options: Mapping[str, Any], caller: str) -> tuple[Carrier, Settings]:
    """The image, and the settings in its unit."""
    settings = validated(only_plain(options))
    if isinstance(image, str | os.PathLike):
        raise InputError(f"{caller} takes an array; for a file, use restore_file(input, output, psf)")
    check_for_arrays(settings, "restore_file", ["hdu"] * (kind_of(sealed(image)) is Kind.HDUS))
    held = hold(image, "the image", settings.hdu)
    return held, validated(without_units(options, held.image.meta.unit))


def array_job(held: Carrier, psf: Any, settings: Settings, listing: bool = False) -> Job:
    settings, notes = with_maps(held.maps, image := held.image.labelled(settings.axes), settings)
    job = assemble(image, held.psf if psf is None else psf, settings)
    return logged(replace(job, wishes=replace(job.wishes, listing=listing), notes=(*notes, *job.notes)))


def _by_name_or_place(held: Carrier, psf: Any, settings: Settings) -> Job:
    """Release 0.3 did not read the names of axes, so a call that they rule out still works as it did."""
    try:
        return array_job(held, psf, settings)
    except InputError as error:
        names, bare = held.image.axes, axes.named([None] * len(held.image.axes))
        if names[-2:] != ("y", "x") or names[:-2] == bare[:-2]:
            raise
        held.image = held.image.renamed((*bare[:-2], "y", "x"))
        try:
            job = array_job(held, psf, settings)
        except InputError:
            raise error from None
        warn(f"the names of the image's axes are ignored, since with them {error}")
        return job


def check_for_arrays(settings: Settings, other: str, allowed: Collection[str] = ()) -> None:
    """`other` is the function for files."""
    for name in sorted(_FOR_FILES - {*allowed}):
        if getattr(settings, name) != Settings.model_fields[name].default:
            raise InputError(f"{name} applies to files and their cluster; leave it out, or use {other}")
    check_history(settings.history)


def threads_of(settings: Settings) -> int:
    return (settings.workers or 1) * (settings.threads or 1) if settings.workers or settings.threads else CPU_COUNT


def logged(job: Job) -> Job:
    for note in job.check_maps():
        _LOG.info("%s: %s", note.topic, note.text)
    if _LOG.isEnabledFor(logging.INFO):
        for own in dict.fromkeys(job.psfs.values()):
            _LOG.info("psf: %s", own)
        for note in job.remarks():
            _LOG.info("%s: %s", note.topic, note.text)
    return job


@contextmanager
def threads_mapper(threads: int) -> Iterator[Mapper]:
    pool = ThreadPoolExecutor(threads)

    def mapper(function: Callable[[Any], Any], items: Sequence[Any], /) -> list[Any]:
        each = partial(helped, threads // max(len(items), 1), function)
        return list((pool.map if threads > 1 and len(items) > 1 else map)(each, items))

    try:
        yield mapper
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(eq=False)
class InMemory:
    """A job's results. `rows` and `outcomes` are by tile."""

    calibrations: dict[int, Calibration]
    plan: Plan
    planes: dict[str, Floats]
    rows: dict[Shape, Table] = field(default_factory=dict)
    outcomes: dict[Shape, Outcome] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def restored_now(job: Job, listener: Listener = ignore) -> InMemory:
    threads = threads_of(settings := job.settings)
    with threads_mapper(threads) as mapper:
        shown, several = partial(in_rounds, counting(mapper), listener), len(job.requests) > 1
        calibrations = {n: job.calibrate(n, shown(n if several else None)) for n in job.requests}
    for topic, text in dict.fromkeys(note for calibration in calibrations.values() for note in calibration.notes):
        _LOG.info("%s: %s", topic, text)
    for message in tuning_warnings(calibrations.values()):
        warn(message)
    planes = {name: np.empty(regions.extent(job.region), np.float32) for name in (IMAGE, *job.aims.layers)}
    _tiles_on_threads(job, made := InMemory(calibrations, make_plan(job, calibrations), planes), threads, listener)
    outcomes = made.outcomes
    with recorder(settings.history) as record:
        for index in sorted(outcomes):
            record(index, outcomes[index].history)
    total, fits = sum((own.account for own in outcomes.values()), Account()), [own.fit for own in outcomes.values()]
    if total.outliers:
        _LOG.info("outliers: %d pixels were filled in", total.outliers)
    lost_sources(total.lost)
    made.warnings += judge(fits, total.causes, calibrations.values(), Setup.of(job), partial(_LOG.info, "%s: %s"))
    return made


def _tiles_on_threads(job: Job, made: InMemory, threads: int, listener: Listener) -> None:
    plan, restorer, ended = made.plan, Restorer.of(job, made.calibrations), threading.Event()
    layers, memory = len(job.mosaic.layers), virtual_memory().available
    at_once = max(1, min(threads, plan.total, memory // plan.task_bytes))
    listener(Progress(plan.total, 0, 0, 0))

    def store(tile: Restored) -> None:
        if ended.is_set():  # by an error or an interrupt, which should not wait for the rest of this window
            raise CancelledError
        for name, plane in made.planes.items():
            plane[regions.within(tile.region, job.region)] = tile.planes[name]
        made.outcomes[index := plan.index_of(tile.region)] = tile.outcome
        if tile.rows is not None:
            made.rows[index] = tile.rows
        listener(Progress(plan.total, len(made.outcomes), 0, 0))

    def run(box: Region) -> None:
        restore = partial(helped, threads // at_once, restorer)
        restore_window(plan, list(regions.indices(box)), job.mosaic.read, layers, restore, store)

    largest = largest_window(plan, layers, memory / at_once, (1,) * len(plan.tile))
    with threads_mapper(at_once) as mapper:
        try:
            mapper(run, list(guided_boxes(plan.counts, largest, lambda: at_once)))
        finally:
            ended.set()
