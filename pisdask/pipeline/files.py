"""The main job, from file to file: check, calibrate, plan, run, finish."""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT
from dask.utils import format_bytes
from distributed import Client

from pisdask.errors import InputError, RunError, reason, warn
from pisdask.formats import saving, zarr_write
from pisdask.formats.image import Choice
from pisdask.formats.opening import local_path, open_image
from pisdask.monitor.events import Listener, Note, ignore
from pisdask.pipeline import cluster
from pisdask.pipeline.arrays import threads_mapper
from pisdask.pipeline.job import Job, assemble, maps_of
from pisdask.pipeline.output import Output, StoredTiles
from pisdask.pipeline.plan import Plan, make_plan
from pisdask.pipeline.psfs import is_file, sources_of
from pisdask.pipeline.record import Record, differences, fingerprint, versions
from pisdask.pipeline.run import Run
from pisdask.pipeline.settings import Settings, validated
from pisdask.pipeline.summary import Summary, as_flags, ratio, resolved_settings
from pisdask.pipeline.tile import Restorer
from pisdask.pipeline.windows import Work
from pisdask.regions import describe_shape
from pisdask.tuning.calibration import Calibration
from pisdask.tuning.search import Mapper

Location = str | os.PathLike[str]
_CHANNELS_AT_ONCE = 4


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


def raise_failures(summary: Summary) -> None:
    if summary.tiles_failed:
        raise RunError(
            f"{summary.tiles_failed} of {summary.tiles_total} tiles failed, so {summary.output} is incomplete; "
            "mend the cause and repeat the command to redo only those:\n  " + "\n  ".join(summary.failures)
        )


def execute(source: Location, target: Location, psf: Any, settings: Settings, listener: Listener) -> Summary:
    started = time.perf_counter()
    cluster.check_cluster(settings)
    image = open_image(source, Choice(settings.hdu, settings.series, settings.axes))
    files = [source, *filter(is_file, sources_of(psf)), *(m for m in maps_of(settings).values() if isinstance(m, str))]
    saving.check_output(local_path(target), map(local_path, files))
    output = Output(local_path(target), image, settings.ome_version)
    earlier = output.earlier(settings.overwrite)
    job = assemble(image, psf, settings, zarr_write.ome_layout if output.pyramid else None)
    try:
        if settings.dry_run:
            with tempfile.TemporaryDirectory(prefix="pisdask-") as folder:
                summary = _Session(job.staged(Path(folder)), output, earlier, listener).rehearse()
        else:
            try:
                summary = _Session(job.staged(output.open_work() / "staged"), output, earlier, listener).perform()
            finally:
                output.close_work()
    except OSError as error:
        raise RunError(
            f"the run stopped ({reason(error)}); mend the cause and repeat the command to carry on"
        ) from error
    return replace(summary, seconds=round(time.perf_counter() - started, 3))


class _Session:
    def __init__(self, job: Job, output: Output, earlier: Record | None, listener: Listener) -> None:
        self._job, self._output, self._earlier, self._listener = job, output, earlier, listener
        self._tuning_seconds = 0.0
        image = job.mosaic.image
        blurred = "".join(image.axes[axis] for axis in job.layout.spatial)
        sizes = f"{describe_shape(image.shape)} {image.dtype}"
        self._say("input", f"{image.format}, {sizes}, axes {' '.join(image.axes)}, blurred along {blurred}")
        for psf in {id(psf): psf for psf in job.psfs.values()}.values():
            self._say("psf", str(psf))
        self._fingerprint = fingerprint(job) if earlier or not job.settings.dry_run else {}
        if earlier and (changed := differences(earlier.fingerprint, self._fingerprint)):
            raise InputError(
                f"{output.path} holds a run that differs in {'; '.join(changed)}; "
                "add --overwrite to start afresh, or choose another output"
            )

    def _say(self, topic: str, text: str) -> None:
        self._listener(Note(topic, text))

    def _calibrate(self, mapper: Mapper) -> dict[int, Calibration]:
        job, started = self._job, time.perf_counter()
        if self._earlier:
            calibrations = self._earlier.calibrations
        else:
            pool = ThreadPoolExecutor(_CHANNELS_AT_ONCE)
            try:
                found = pool.map(lambda channel: job.calibrate(channel, mapper), job.requests)
                calibrations = dict(zip(job.requests, found, strict=True))
            except (InputError, RunError):
                raise
            except Exception as error:  # a reader's, a codec's or the cluster's own
                raise RunError(
                    f"tuning failed ({reason(error)}); check that the input is whole and readable"
                ) from error
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
        self._tuning_seconds = round(time.perf_counter() - started, 3)
        for message in {message for calibration in calibrations.values() for message in calibration.warnings}:
            warn(message)
        for channel, calibration in calibrations.items():
            self._say("settings" if len(calibrations) == 1 else f"channel {channel}", as_flags(job, calibration))
        return calibrations

    def _plan(self, calibrations: dict[int, Calibration], room: float) -> Plan:
        job = self._job
        # An earlier run's tiles are the output's chunks.
        fixed = {name: tuple(self._earlier.settings[name]) for name in ("tile", "halo")} if self._earlier else {}
        plan = make_plan(job, calibrations, room, **fixed)
        tile, halo = ([sizes[axis] for axis in job.layout.spatial] for sizes in (plan.tile, plan.halo))
        tiles = f"{plan.total} tile{'s' * (plan.total > 1)} of {describe_shape(tile)}"
        self._say("plan", f"{tiles}, halo {describe_shape(halo)}, up to {format_bytes(plan.task_bytes)} each")
        return plan

    def _summary(self, calibrations: dict[int, Calibration], plan: Plan) -> Summary:
        return Summary(
            str(self._output.path),
            plan.total,
            resolved_settings(self._job, calibrations, plan),
            tuning_seconds=self._tuning_seconds,
            tuning_solves=0.0 if self._earlier else max(calibration.solves for calibration in calibrations.values()),
        )

    def rehearse(self) -> Summary:
        settings = self._job.settings
        with threads_mapper(CPU_COUNT) as mapper:
            calibrations = self._calibrate(mapper)
        room = cluster.local_room(settings) if cluster.is_local(settings) else float("inf")
        return self._summary(calibrations, self._plan(calibrations, room))

    def perform(self) -> Summary:
        done = self._earlier
        if done and done.status == "complete":
            self._say("output", "already complete")
            total, path = done.tiles_total, str(self._output.path)
            return Summary(path, total, done.settings, tiles_skipped=total, flux_ratio=done.flux_ratio)
        with cluster.connected(self._job.settings) as client:
            self._say("dashboard", str(client.dashboard_link))
            summary, record = self._restore(client)
        if not summary.tiles_failed:
            self._output.finish(
                self._job, record.model_copy(update={"status": "complete", "flux_ratio": summary.flux_ratio})
            )
        return summary

    def _restore(self, client: Client) -> tuple[Summary, Record]:
        job, output = self._job, self._output
        calibrations = self._calibrate(cluster.ClusterMapper(client))
        plan = self._plan(calibrations, cluster.cluster_room(client))
        summary = self._summary(calibrations, plan)
        record = self._earlier or Record(
            status="incomplete",
            fingerprint=self._fingerprint,
            settings=summary.settings,
            calibrations=calibrations,
            tiles_total=plan.total,
            versions=versions(),
        )
        if not self._earlier:
            output.create(job, record, plan.tile)
        kernels = {channel: psf.kernel for channel, psf in job.psfs.items()}
        work = Work(
            job.mosaic, plan, Restorer(job.mosaic.decoder, job.settings.method, kernels, calibrations), output.array
        )
        tally = Run(client, work, StoredTiles(output.array), self._listener).execute()
        summary = replace(
            summary, tiles_computed=tally.computed, tiles_skipped=tally.skipped, tiles_failed=tally.failed
        )
        return replace(summary, flux_ratio=ratio(tally.after, tally.before), failures=tally.failures), record
