"""The main job, from file to file: checking its files and claiming its output."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from pisdask.cluster import starting
from pisdask.errors import RunError, reason
from pisdask.formats import saving, zarr_write
from pisdask.formats.file_names import file_of
from pisdask.formats.image import Choice
from pisdask.formats.opening import open_image
from pisdask.formats.places import Location, locate
from pisdask.monitor.events import Listener
from pisdask.pipeline.inputs.job import Job, assemble, maps_of
from pisdask.pipeline.inputs.maps.own import as_it_was
from pisdask.pipeline.inputs.psfs.named import sources_of
from pisdask.pipeline.outputs.history import check_history
from pisdask.pipeline.outputs.record import sources
from pisdask.pipeline.outputs.store import Output
from pisdask.pipeline.outputs.summary import Summary
from pisdask.pipeline.stages import Stages
from pisdask.settings.model import Settings
from pisdask.settings.values import is_file


def raise_failures(summary: Summary) -> None:
    if summary.tiles_failed:
        raise RunError(
            f"{summary.tiles_failed} of {summary.tiles_total} tiles failed, so {summary.output} is incomplete; "
            "mend the cause and repeat the command to redo only those:\n  " + "\n  ".join(summary.failures)
        )


def execute(
    source: Location,
    target: Location,
    psf: Any,
    settings: Settings,
    listener: Listener,
    connect: starting.Connect = starting.connected,
    afterwards: Callable[[Job, Path], None] | None = None,
) -> Summary:
    """`afterwards` gets the job and its complete output, while a staged input is still there."""
    started = time.perf_counter()
    starting.check_cluster(settings)
    image = open_image(source, Choice(settings.hdu, settings.series, settings.axes))
    files = [source, *filter(is_file, sources_of(psf)), *(m for m in maps_of(settings).values() if isinstance(m, str))]
    saving.check_output(locate(target), map(file_of, files))
    output = Output(locate(target), image, settings.ome_version)
    earlier = output.earlier(settings.overwrite)  # a refusal must come before anything is created
    if earlier and not settings.overwrite and "mask_bits" not in earlier.fingerprint:  # 0.2.0 chose no maps or bits
        settings = as_it_was(settings, earlier.fingerprint["pixels"])
    check_history(settings.history)
    job = assemble(image, psf, settings, zarr_write.ome_layout if output.pyramid else None)
    with ExitStack() as stack:
        try:
            if settings.dry_run:
                job = job.staged(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pisdask-"))))
                summary = Stages(job, output, listener).rehearse()
            else:
                stack.enter_context(output.claimed())
                job = job.staged(output.scratch / "staged")
                summary = Stages(job, output, listener).perform(connect, sources(job, source))
        except OSError as error:
            raise RunError(
                f"the run stopped ({reason(error)}); mend the cause and repeat the command to carry on"
            ) from error
        summary = replace(summary, seconds=round(time.perf_counter() - started, 3))
        if afterwards and not (settings.dry_run or summary.tiles_failed):
            afterwards(job, output.path)
    return summary
