"""A checked job on its way to its output: calibrate, plan, run, finish."""

import math
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from dask.system import CPU_COUNT
from dask.utils import format_bytes

import pisdask
from pisdask.cluster import starting
from pisdask.cluster.waiting import Watch
from pisdask.errors import InputError, RunError, reason, warn
from pisdask.monitor.dashboard import Board
from pisdask.monitor.events import Listener, Note
from pisdask.monitor.progress import Tracker
from pisdask.monitor.tile_map import TileMap
from pisdask.pipeline.from_array import threads_mapper
from pisdask.pipeline.inputs.job import Job
from pisdask.pipeline.inputs.maps.own import map_choices
from pisdask.pipeline.outputs.history import recorder
from pisdask.pipeline.outputs.record import Record, differences, fingerprint, versions
from pisdask.pipeline.outputs.store import Output, StoredTiles
from pisdask.pipeline.outputs.summary import Summary, as_flags, ratio, resolved_settings
from pisdask.pipeline.tiling.feeding import Feeder
from pisdask.pipeline.tiling.plan import Plan, check_room, make_plan
from pisdask.pipeline.tiling.tile import Restorer
from pisdask.pipeline.tiling.windows import Work
from pisdask.regions import describe_shape
from pisdask.tuning.calibration import Calibration
from pisdask.tuning.search import Mapper

_CHANNELS_AT_ONCE = 4


class Stages:
    def __init__(self, job: Job, output: Output, listener: Listener) -> None:
        self._job, self._output, self._listener = job, output, listener
        self._tuning_seconds = 0.0
        image = job.mosaic.image
        blurred = "".join(image.axes[axis] for axis in job.layout.spatial)
        sizes = f"{describe_shape(image.shape)} {image.dtype}"
        self._say("input", f"{image.format}, {sizes}, axes {' '.join(image.axes)}, blurred along {blurred}")
        for note in job.check_maps():
            listener(note)
        for psf in {id(psf): psf for psf in job.psfs.values()}.values():
            self._say("psf", str(psf))
        earlier = output.earlier(job.settings.overwrite)
        self._fingerprint = fingerprint(job) if earlier or not job.settings.dry_run else {}
        self._earlier = self._to_continue(earlier) if earlier else None

    def _to_continue(self, earlier: Record) -> Record | None:
        changed = differences(earlier.fingerprint, self._fingerprint)
        unfinished, began = earlier.status == "incomplete", earlier.versions["pisdask"]
        if self._job.settings.overwrite:
            # Repeating an interrupted command carries on, even if that command says to overwrite.
            return earlier if earlier.overwrote and unfinished and not changed else None
        if changed:
            raise InputError(
                f"{self._output.path} holds a run that differs in {'; '.join(changed)}; "
                "add --overwrite to start afresh, or choose another output"
            )
        if unfinished and began != pisdask.__version__:
            warn(f"this run was begun by pisdask {began}, whose tiles may differ slightly from the new ones")
        return earlier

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
            resolved_settings(self._job, calibrations, plan.tile, plan.halo) | map_choices(self._job.settings),
            tuning_seconds=self._tuning_seconds,
            tuning_solves=0.0 if self._earlier else max(calibration.solves for calibration in calibrations.values()),
        )

    def rehearse(self) -> Summary:
        with threads_mapper(CPU_COUNT) as mapper:
            calibrations = self._calibrate(mapper)
        return self._summary(calibrations, self._plan(calibrations, starting.task_room(self._job.settings)))

    def perform(self, connect: starting.Connect, sources: dict[str, Any]) -> Summary:
        done, job, output = self._earlier, self._job, self._output
        if done and done.status == "complete":
            output.discard_tiles()
            self._say("output", "already complete")
            total = done.tiles_total
            return Summary(str(output.path), total, done.settings, tiles_skipped=total, flux_ratio=done.flux_ratio)
        if not done:
            check_room(job, starting.task_room(job.settings))
        with connect(job.settings, output.claim.check) as watch:
            self._say("dashboard", str(watch.client.dashboard_link))
            board = Board(watch.client, str(output.path))
            self._say("tile map", board.address or "not available, as the scheduler cannot serve pisdask's page")
            watch.await_workers()
            watch.vet(job.mosaic.check_visible)
            summary, record = self._restore(watch, board, sources)
        if not summary.tiles_failed:
            output.claim.check()
            finished = record.model_copy(update={"status": "complete", "flux_ratio": summary.flux_ratio})
            output.finish(job, finished, resumed=bool(done))
        return summary

    def _restore(self, watch: Watch, board: Board, sources: dict[str, Any]) -> tuple[Summary, Record]:
        job, output, settings = self._job, self._output, self._job.settings
        calibrations = self._calibrate(watch.map)
        plan = self._plan(calibrations, starting.task_room(settings, watch))
        summary = self._summary(calibrations, plan)
        record = self._earlier or Record(
            id=uuid.uuid4().hex,
            status="incomplete",
            overwrote=settings.overwrite,
            fingerprint=self._fingerprint,
            settings=summary.settings,
            calibrations=calibrations,
            tiles_total=plan.total,
            versions=versions(),
            sources=sources,
            seconds={"tuning": self._tuning_seconds},
        )
        if not self._earlier:
            output.claim.check()
            output.create(job, record, plan.tile)
        target = output.target(record)
        work = Work(job.mosaic, plan, Restorer.of(job, calibrations), target)
        is_stored = StoredTiles(target.path) if self._earlier else lambda _: False
        tiles = TileMap(plan.counts, job.layout.spatial[-2:])
        tiles.recall(record.fits)
        with recorder(settings.history, resumed=bool(self._earlier)) as keep_history:
            tracker = Tracker(
                math.prod(plan.tile),
                tiles,
                board,
                self._listener,
                lambda *now: output.update(job, _advanced(record, *now)),
            )
            feeder = Feeder(watch, work, is_stored, tracker, keep_history)
            tally = feeder.execute((settings.workers or 0) * (settings.threads or 1))
        record = _advanced(record, tiles, tracker.seconds)
        summary = replace(
            summary, tiles_computed=tally.computed, tiles_skipped=tally.skipped, tiles_failed=tally.failed
        )
        return replace(summary, flux_ratio=ratio(tally.after, tally.before), failures=tally.failures), record


def _advanced(record: Record, tiles: TileMap, seconds: float) -> Record:
    """`record` is as this run found or began it."""
    times = record.seconds | {"tiles": round(record.seconds.get("tiles", 0) + seconds, 3)}
    return record.model_copy(update={"fits": tiles.fits, "seconds": times})
