"""`combine`: several images are aligned, and the one that they amount to is restored as any other."""

import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT

from pisdask.calibration.survey import Mapper
from pisdask.cluster import starting
from pisdask.errors import InputError, gathered, warn
from pisdask.formats.zarr.pyramid import ome_layout
from pisdask.inputs.input_watch import InputWatch
from pisdask.inputs.job import Job
from pisdask.inputs.quantities import only_plain, without_units
from pisdask.inputs.several.combination import Combination
from pisdask.inputs.several.members import opened
from pisdask.inputs.several.naming import named_inputs
from pisdask.joint.matching.alignment import in_batches
from pisdask.model.result import IMAGE
from pisdask.monitor.events import Listener
from pisdask.monitor.notebook import progress_in_notebook
from pisdask.monitor.tuning_rounds import counting, in_rounds
from pisdask.pipeline.cluster_tuning import on_workers
from pisdask.pipeline.from_array import check_for_arrays, logged, restored_now, threads_mapper, threads_of
from pisdask.pipeline.from_file import checked_outputs, stopping
from pisdask.pipeline.measuring import given_back, measured, restoration
from pisdask.pipeline.outputs.destination import runs_at
from pisdask.pipeline.outputs.earlier import differing
from pisdask.pipeline.outputs.extras import sibling_paths
from pisdask.pipeline.outputs.record import differences, file_marks
from pisdask.pipeline.outputs.summary import Summary
from pisdask.pipeline.outputs.worker_access import vetted
from pisdask.pipeline.stages import Stages, guard
from pisdask.settings.combining import parted
from pisdask.solvers.edition import EDITION
from pisdask.storage.places import Location, locate

_REHEARSED_PAIRS = 256


def combine(images: Any, psfs: Any = None, offsets: Any = None, **options: Any) -> Any:
    """Restore one scene from several exposures, views or fields, each modelled as `Poisson(t psf * f + background)`.

    Args:
        images: Files or what `restore` takes, a pattern, or one file with several stage positions.
        psfs: As for `restore`: one for all images, or a list with one for each.
        offsets: Roughly where each image's first pixel lies, in pixels along the blurred axes. By default that comes
            from their WCS, coordinates or stage positions, and else all are taken to show one field.
        **options: The options of `pisdask combine`, with `_` for `-`. A map may be a list with one for each image.

    Returns:
        `f + background` as float32, in the units and with the background of the first image. It lies on that image's
        grid, extended to hold the others, and is NaN where none sees it. It is an object of the first one's
        kind, as in a `Measurement`, and a NumPy array for a file. If `layers` names any, it is a `Measurement`.

    Raises:
        InputError: An argument cannot be used; the message says why.
    """
    settings, *_ = parts = parted(_in_their_unit(images, options | {"offsets": offsets}))
    check_for_arrays(settings, "combine_files", ("hdu", "series"))
    if settings.catalogue is not None:
        raise InputError("catalogue applies to files; use combine_files, or give layers and write the result's sources")
    with gathered() as told, progress_in_notebook() as shown, tempfile.TemporaryDirectory(prefix="pisdask-") as folder:
        (combination := Combination(images, psfs, parts)).stage(Path(folder))
        notes, held = combination.notes(), combination.held
        with threads_mapper(threads_of(settings)) as here:
            job = _aligned(combination.job(mapper := in_rounds(counting(here), shown)), mapper)
        job = logged(replace(job, wishes=replace(job.wishes, listing=bool(settings.layers)), notes=tuple(notes)))
        result = restoration(job, made := restored_now(job, shown), combination.members[0].settings)
        return measured(job, made, held, result, told) if settings.layers else given_back(held, result)[IMAGE]


def _in_their_unit(images: Any, options: Mapping[str, Any]) -> Mapping[str, Any]:
    if len(plain := only_plain(options)) == len(options):
        return options
    with gathered(held_back=True):  # it is opened again
        first, _ = opened(named_inputs(images, settings := parted(plain)[0])[0], settings)
    return without_units(options, first.meta.unit)


def _aligned(job: Job, mapper: Mapper | None) -> Job:
    """Warns of what the alignment found. With a `mapper`, a small mosaic's blocks are made at once, side by side."""
    assert job.origins
    for message in job.origins.warnings:
        warn(message)
    if mapper:
        in_batches(mapper, job.origins.coadd.keep, job.origins.coadd.kept_blocks())
    return job


def execute_several(
    inputs: Any,
    target: Location,
    psfs: Any,
    options: Mapping[str, Any],
    listener: Listener,
    afterwards: Callable[[Job, Path], None] | None = None,
) -> Summary:
    """As `execute` is for one input."""
    started, path = time.perf_counter(), locate(target)
    settings, *_ = parts = parted(options)
    starting.check_cluster(settings)
    written = [path, *sibling_paths(path, settings.layers).values(), locate(settings.catalogue or path)]
    combination = Combination(inputs, psfs, parts, (watched := InputWatch()).add, written)
    output, siblings = checked_outputs(path, combination.grid.image, combination.identity.files, settings)
    with ExitStack() as stack, stopping():
        cluster = stack.enter_context(starting.SharedCluster())
        if settings.dry_run:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pisdask-")))
        else:
            scratch, *_ = [stack.enter_context(own.claimed()) for own in (output, *siblings.values())]
        combination.stage(scratch / "staged")
        runs = [run.record for run in runs_at(path) if not run.is_spoilt]
        known = next((own for own in runs if combination.has_aligned(own.alignment)), None)
        if runs and not (known or settings.overwrite):
            old = {name: own for name, own in runs[0].fingerprint.items() if name in combination.identity.fingerprint}
            raise differing(path, differences(old, combination.identity.fingerprint) or ["the options for its images"])
        for note in combination.notes():
            listener(note)
        if known and settings.overwrite and (known.status == "complete" or known.edition != EDITION):
            known = None
        (blocks := scratch / "blocks").mkdir(parents=True, exist_ok=True)
        job_of = partial(combination.job, folder=blocks, arrange=ome_layout if output.pyramid else None)
        if known or settings.dry_run:
            with threads_mapper(CPU_COUNT) as here:
                mapper = in_rounds(counting(here), listener)
                job = job_of(mapper, known.alignment if known else None, most_pairs=_REHEARSED_PAIRS)
                job = replace(_aligned(job, None), known_fits=known.psf_fits if known else {})
        else:
            with cluster.connected(settings, partial(guard, output, watched)) as watch:
                watch.await_workers()
                watch.vet(combination.members[0].reader().mosaic.check_visible)
                mapper = vetted(in_rounds(partial(on_workers, watch), listener))
                job = _aligned(job_of(mapper), mapper)
        stages = Stages(job, output, siblings, listener, partial(file_marks, job), watched)
        about = {"sources": combination.identity.sources, "alignment": job.origins and job.origins.coadd.alignment}
        summary = stages.rehearse() if settings.dry_run else stages.perform(cluster.connected, about)
        summary = replace(summary, seconds=round(time.perf_counter() - started, 3))
        if afterwards and not (settings.dry_run or summary.tiles_failed):
            cluster.close()
            afterwards(job, path)
    return summary
