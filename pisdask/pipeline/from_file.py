"""The main job, from file to file: checking its files and claiming its output."""

import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from pisdask.cluster import starting
from pisdask.errors import InputError, RunError, reason
from pisdask.formats import saving
from pisdask.formats.file_names import file_of
from pisdask.formats.opening import open_image
from pisdask.formats.zarr.pyramid import ome_layout
from pisdask.images.image import Image, Selection
from pisdask.inputs.input_watch import InputWatch
from pisdask.inputs.job import Job, assemble, map_files
from pisdask.inputs.maps.own import as_it_was
from pisdask.monitor.events import Listener, Note
from pisdask.pipeline.catalogue.table_file import check_catalogue
from pisdask.pipeline.common_tuning import PSF
from pisdask.pipeline.outputs.destination import Output, has_waiting, runs_at
from pisdask.pipeline.outputs.extras import sibling_paths
from pisdask.pipeline.outputs.history import check_history
from pisdask.pipeline.outputs.older_releases import chose_no_maps
from pisdask.pipeline.outputs.record import file_marks, sources
from pisdask.pipeline.outputs.summary import Summary
from pisdask.pipeline.stages import Stages
from pisdask.pipeline.uint16.agreeing import Agreement
from pisdask.psf.blind.fitted import Fitted
from pisdask.psf.readers.base import is_file
from pisdask.psf.readers.per_channel import sources_of
from pisdask.settings.schema import Settings
from pisdask.solvers.edition import EDITION
from pisdask.storage.places import Location, locate


@dataclass(frozen=True)
class Membership:
    """What a job has from its batch.

    `common` has the values, for each channel, that were tuned once for all. `batch` names a batch that overwrites its
    outputs, and is the same when that is interrupted and repeated. `layers` is given for a plate's field, and says
    where its layers go. `scales` is for uint16 outputs that share theirs.
    """

    common: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    batch: str | None = None
    layers: Mapping[str, Path] | None = None
    scales: Agreement | None = None


ALONE = Membership()


def raise_failures(summary: Summary) -> None:
    if summary.tiles_failed:
        path = locate(summary.output)
        runs = runs_at(path)
        kept = has_waiting(path) and saving.occupied(path)
        outcome = f"the old {summary.output} stays" if kept else f"{summary.output} is incomplete"
        if runs and runs[0].record.status == "complete" and not summary.fields:
            outcome = f"{summary.output} still lacks its layers or its catalogue"
        raise RunError(
            f"{summary.tiles_failed} of {summary.tiles_total} tiles failed, so {outcome}; "
            "mend the cause and repeat the command to redo only those:\n  " + "\n  ".join(summary.failures)
        )


def _as_compared(settings: Settings, output: Output) -> Settings:
    """The settings under which the job can be compared with the run at its output.

    An older release may have used fewer of the input's own maps, or other bits of its mask.
    """
    runs = [] if settings.overwrite else runs_at(output.path)
    if not runs or not (runs[0].record.edition < EDITION or chose_no_maps(runs[0].record)):
        return settings
    then = runs[0].record.fingerprint
    return as_it_was(settings, then["pixels"], str(then.get("mask_bits") or "") or None)


def _only_news(listener: Listener) -> Listener:
    return lambda event: (
        None if isinstance(event, Note) and event.topic in ("input", "psf", "fitted") else listener(event)
    )


def files_read(source: Location, psf: Any, settings: Settings) -> list[Path]:
    return list(map(file_of, [source, *filter(is_file, sources_of(psf)), *map_files(settings)]))


def checked_outputs(
    target: Path, image: Image, files: Sequence[Location], settings: Settings, member: Membership = ALONE
) -> tuple[Output, dict[str, Output]]:
    """The output and those of its layers, once nothing that the run writes is in the way of the `files` it reads."""
    read = list(dict.fromkeys(map(file_of, files)))

    def checked(path: Path) -> Output:
        if member.layers is None:  # a plate has checked its own name
            saving.check_output(path, read)
        output = Output(path, image, settings, member.batch, is_layer=path != target)
        output.check(settings.overwrite)  # a refusal must come before anything is created
        return output

    output = checked(target)
    siblings = {name: checked(own) for name, own in (member.layers or sibling_paths(target, settings.layers)).items()}
    written = [output.path, *(own.path for own in siblings.values()), *map(locate, filter(None, [settings.report]))]
    if settings.catalogue is not None:
        check_catalogue(locate(settings.catalogue), read, written)
        written.append(locate(settings.catalogue))
    check_history(settings.history, written)
    return output, siblings


@contextmanager
def stopping() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"the run stopped ({reason(error)}); mend the cause and repeat the command to carry on"
        ) from error


def execute(
    source: Location,
    target: Location,
    psf: Any,
    settings: Settings,
    listener: Listener,
    connect: starting.Connect = starting.connected,
    afterwards: Callable[[Job, Path], None] | None = None,
    member: Membership = ALONE,
) -> Summary:
    """`afterwards` gets the job and its complete output, while a staged input is still there."""
    values = dict(member.common)
    shared: Mapping[int, Fitted] = dict(values.pop(PSF, ()))
    settings = settings.model_copy(update=values)
    started = time.perf_counter()
    starting.check_cluster(settings)
    image = open_image(source, Selection(settings.hdu, settings.series, settings.axes))
    (inputs := InputWatch()).add(image)
    output, siblings = checked_outputs(locate(target), image, files_read(source, psf, settings), settings, member)
    earlier = [] if settings.overwrite else runs_at(output.path)
    known = shared or next((run.record.psf_fits for run in earlier if not run.is_spoilt), {})

    def job_of(settings: Settings) -> Job:
        return replace(assemble(image, psf, settings, ome_layout if output.pyramid else None), known_fits=known)

    compared = _as_compared(settings, output)
    job = job_of(compared)
    for layer in job.mosaic.layers[1:]:
        inputs.add(layer)
    if any(len(own) != len(job.requests) for own in values.values()):
        raise InputError(f"{source} has other channels than those that were tuned once; run it in a batch of its own")
    with ExitStack() as stack:
        with stopping():
            if settings.dry_run:
                scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pisdask-")))
            else:
                scratch, *_ = [stack.enter_context(own.claimed()) for own in (output, *siblings.values())]
            job, marks = job.staged(scratch / "staged"), partial(file_marks, job)
            stages = Stages(job, output, siblings, listener, marks, inputs)
            if compared is not settings and stages.start.run is None:  # it is redone as a new run would be
                job = job_of(settings)
                job, marks = job.staged(scratch / "restaged"), partial(file_marks, job)
                stages = Stages(job, output, siblings, _only_news(listener), marks, inputs, stages.start)
            about = {"sources": sources(job, source), "tuned_once": list(member.common)}
            summary = stages.rehearse() if settings.dry_run else stages.perform(connect, about, member.scales)
        summary = replace(summary, seconds=round(time.perf_counter() - started, 3))
        waits = member.scales and member.scales.keeps_waiting(output.path)
        if afterwards and not (settings.dry_run or summary.tiles_failed or waits):
            afterwards(job, output.path)
    return summary
