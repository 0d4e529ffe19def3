"""The main job, from file to file: checking its files and claiming its output."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from pisdask.errors import RunError, reason
from pisdask.formats import saving, zarr_write
from pisdask.formats.image import Choice
from pisdask.formats.opening import open_image
from pisdask.formats.places import Location, locate
from pisdask.monitor.events import Listener, ignore
from pisdask.monitor.report import check_report
from pisdask.pipeline import cluster
from pisdask.pipeline.job import Job, assemble, maps_of
from pisdask.pipeline.output import Output
from pisdask.pipeline.psfs import is_file, sources_of
from pisdask.pipeline.record import sources
from pisdask.pipeline.review import report_on
from pisdask.pipeline.session import Session
from pisdask.pipeline.settings import Settings, validated
from pisdask.pipeline.summary import Summary


def restore_file(input: Location, output: Location, psf: Any, **options: Any) -> Summary:
    """Restore one file into another on a Dask cluster, as `pisdask restore` does, without printing.

    Args:
        input: A Zarr or OME-Zarr store, or a FITS, TIFF or .npy file.
        output: Its ending picks the format. An unfinished output of the same call is continued.
        psf: As for `restore`.
        **options: The options of `pisdask restore`, with `_` for `-`.

    Raises:
        InputError: An argument cannot be used. Nothing was written.
        RunError: The run failed; its finished tiles are kept.
    """
    summary = execute(input, output, psf, validated(options), ignore)
    raise_failures(summary)
    return summary


def _as_given(job: Job, source: Location) -> dict[str, Any]:
    """The run's files by their full names, and its arrays themselves."""
    named = sources(job, source)
    psfs = [
        name if isinstance(psf, str) else psf for name, psf in zip(named["psf"], job.psf_sources.given, strict=True)
    ]
    return maps_of(job.settings) | named | {"psf": psfs}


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
    connect: cluster.Connect = cluster.connected,
) -> Summary:
    started = time.perf_counter()
    cluster.check_cluster(settings)
    image = open_image(source, Choice(settings.hdu, settings.series, settings.axes))
    files = [source, *filter(is_file, sources_of(psf)), *(m for m in maps_of(settings).values() if isinstance(m, str))]
    saving.check_output(locate(target), map(locate, files))
    if settings.report:
        check_report(locate(settings.report))
    output = Output(locate(target), image, settings.ome_version)
    output.earlier(settings.overwrite)  # a refusal must come before anything is created
    job = assemble(image, psf, settings, zarr_write.ome_layout if output.pyramid else None)
    try:
        if settings.dry_run:
            with tempfile.TemporaryDirectory(prefix="pisdask-") as folder:
                summary = Session(job.staged(Path(folder)), output, listener).rehearse()
        else:
            with output.claimed():
                summary = Session(job.staged(output.scratch / "staged"), output, listener).perform(
                    connect, sources(job, source)
                )
    except OSError as error:
        raise RunError(
            f"the run stopped ({reason(error)}); mend the cause and repeat the command to carry on"
        ) from error
    summary = replace(summary, seconds=round(time.perf_counter() - started, 3))
    if settings.report and not (settings.dry_run or summary.tiles_failed):
        report_on(output.path, locate(settings.report), _as_given(job, source))
    return summary
