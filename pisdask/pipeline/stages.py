"""A checked job on its way to its output: calibrate, plan, run, finish."""

import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from dask.system import CPU_COUNT
from dask.utils import format_bytes

from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.survey import Mapper
from pisdask.cluster import starting
from pisdask.cluster.waiting import Watch
from pisdask.errors import warn
from pisdask.inputs.input_watch import InputWatch
from pisdask.inputs.job import Job
from pisdask.inputs.maps.own import map_choices
from pisdask.measurement.causes import merged
from pisdask.model.result import IMAGE
from pisdask.monitor.dashboard import Board
from pisdask.monitor.events import Listener, Note
from pisdask.monitor.progress import Tracker
from pisdask.monitor.tile_map import TileMap
from pisdask.monitor.tuning_rounds import CountingRun, counting
from pisdask.pipeline.cluster_tuning import of_all_channels, on_workers, tuned_on
from pisdask.pipeline.from_array import threads_mapper
from pisdask.pipeline.outputs.destination import Output, runs_at
from pisdask.pipeline.outputs.earlier import Start, decide
from pisdask.pipeline.outputs.extras import Extras
from pisdask.pipeline.outputs.history import has_history, recorder
from pisdask.pipeline.outputs.on_cluster import OnCluster
from pisdask.pipeline.outputs.poor_fit import Setup, judge, lost_sources, tuning_warnings, typical
from pisdask.pipeline.outputs.record import Record, fingerprint, pixel_digests, versions
from pisdask.pipeline.outputs.summary import Summary, as_flags, ratio, resolved_settings
from pisdask.pipeline.outputs.worker_access import Target
from pisdask.pipeline.tiling.effort import slowness
from pisdask.pipeline.tiling.feeding import Feeder, Tally
from pisdask.pipeline.tiling.plan import Plan, check_room, make_plan
from pisdask.pipeline.tiling.sizes import needed_halo
from pisdask.pipeline.tiling.tile import Restorer
from pisdask.pipeline.tiling.window_task import Work
from pisdask.pipeline.tiling.windows import largest_window, shard_of
from pisdask.pipeline.uint16.agreeing import Agreement, noises_of
from pisdask.pipeline.uint16.choice import doubts, notes_on
from pisdask.regions import Shape, describe_shape, extent
from pisdask.solvers.edition import EDITION
from pisdask.storage.plate_paths import is_store
from pisdask.storage.zarr_stores import StoredChunks


class Stages:
    """`siblings` are the outputs of the layers that lie beside it, and `files` gives the marks of the job's files.

    `inputs` has seen those files. `start` is for a job whose start has been decided already.
    """

    def __init__(
        self,
        job: Job,
        output: Output,
        siblings: dict[str, Output],
        listener: Listener,
        files: Callable[[], Any],
        inputs: InputWatch,
        start: Start | None = None,
    ) -> None:
        self._job, self._output, self._listener, self._inputs = job, output, listener, inputs
        self._tuning_seconds, self._images = 0.0, job.origins.rows if job.origins else []
        image = job.mosaic.image
        blurred = "".join(image.axes[axis] for axis in job.layout.spatial)
        sizes = f"{describe_shape(image.shape)} {image.dtype}"
        self._say("input", f"{image.format}, {sizes}, axes {' '.join(image.axes)}, blurred along {blurred}")
        for note in job.check_maps():
            listener(note)
        for psf in {id(psf): psf for psf in job.psfs.values()}.values():
            self._say("psf", str(psf))
        for haze in {psf.haze: None for psf in job.blurs.values() if psf.haze}:
            self._say("haze", str(haze))
        for note in job.remarks():
            listener(note)
        needed = not job.settings.dry_run or runs_at(output.path) or job.aims.layers or job.aims.listing
        self._fingerprint = fingerprint(job) | {"files": files()} if needed else {}
        self.start = start or decide(job, output, self._fingerprint, listener)
        self._earlier = self.start.run.record if self.start.run else None
        self._extras = Extras(job, output, siblings, self._fingerprint, self.start)

    def _say(self, topic: str, text: str) -> None:
        self._listener(Note(topic, text))

    def _judged(self, summary: Summary, record: Record) -> Summary:
        fits = [fit for row in record.fits for fit in row]
        if record.padding:
            share = f"{100 * record.padding / math.prod(extent(self._job.region)):.3g}%"
            self._say("padding", f"{share} of the pixels hold no data, and came back as they were")
        if record.outliers:
            found = f"{record.outliers} hot, dead or hit pixel{'s were' if record.outliers > 1 else ' was'} filled in"
            if self._job.origins:
                found = f"in {record.outliers} of the pixels, an outlier or what only one image shows was left out"
            self._say("outliers", f"{found}; --outliers keep takes them as data")
        tuned = record.calibrations.values()
        poor = judge(fits, record.causes, tuned, Setup.of(self._job), self._say)
        poor += lost_sources(record.lost_sources)
        summary = replace(summary, **self._extras.summary(), images=self._images)
        poor += self._job.origins.warnings if self._job.origins else []
        if scales := record.scaling.channels if record.scaling else []:
            for note in notes_on(scales):
                self._listener(note)
            for message in (lost := list(doubts(scales, noises_of(self._job, record)))):
                warn(message)
            summary, poor = replace(summary, scaling=[own.model_dump() for own in scales]), poor + lost
        counted = replace(summary, flux_ratio=record.flux_ratio, outliers=record.outliers, padding=record.padding)
        return replace(counted, fit=typical(fits), warnings=tuning_warnings(tuned) + poor)

    def _calibrate(self, tune: Callable[[int, Mapper], Calibration], run: CountingRun) -> dict[int, Calibration]:
        job, started = self._job, time.perf_counter()
        calibrations = self._earlier.calibrations if self._earlier else of_all_channels(job, tune, run, self._listener)
        self._tuning_seconds = round(time.perf_counter() - started, 3)
        for message in tuning_warnings(calibrations.values()):
            warn(message)
        for channel, calibration in calibrations.items():
            for topic, text in calibration.notes:
                self._say(topic, text if len(calibrations) == 1 else f"channel {channel}: {text}")
            self._say("settings" if len(calibrations) == 1 else f"channel {channel}", as_flags(job, calibration))
        return calibrations

    def _plan(self, calibrations: dict[int, Calibration], room: float, threads: int) -> Plan:
        job = self._job
        # An earlier run's tiles are the output's chunks.
        fixed = {name: tuple(self._earlier.settings[name]) for name in ("tile", "halo")} if self._earlier else {}
        if fixed and self._extras.pending and not any(job.settings.halo):  # they may need more than the image did
            fixed["halo"] = tuple(map(max, fixed["halo"], needed_halo(job, calibrations)))
        plan = make_plan(job, calibrations, room, **fixed)
        tile, halo = ([sizes[axis] for axis in job.layout.spatial] for sizes in (plan.tile, plan.halo))
        tiles = f"{plan.total} tile{'s' * (plan.total > 1)} of {describe_shape(tile)}"
        self._say("plan", f"{tiles}, halo {describe_shape(halo)}, up to {format_bytes(plan.task_bytes)} each")
        work = f"about {_roughly(plan.seconds * slowness() / max(threads, 1))} on {threads} core{'s' * (threads > 1)}"
        self._say("work", f"{work}, {plan.halo_share:.0%} of it on halos")
        return plan

    def _summary(self, calibrations: dict[int, Calibration], plan: Plan) -> Summary:
        return Summary(
            str(self._output.path),
            plan.total,
            resolved_settings(self._job, calibrations, plan.tile, plan.halo) | map_choices(self._job.settings),
            tuning_seconds=self._tuning_seconds,
            tuning_solves=0.0 if self._earlier else max(calibration.solves for calibration in calibrations.values()),
            warnings=tuning_warnings(calibrations.values()),
            psf_fitted=self._job.fitted.options(),
            images=self._images,
        )

    def rehearse(self) -> Summary:
        with threads_mapper(CPU_COUNT) as mapper:
            calibrations = self._calibrate(self._job.calibrate, counting(mapper))
        if self._output.packed:
            self._say("scale", "uint16, by a scale that follows from the finished tiles")
        workers, threads, _ = starting.own_shape(settings := self._job.settings)
        return self._summary(calibrations, self._plan(calibrations, starting.task_room(settings), workers * threads))

    def perform(self, connect: starting.Connect, about: dict[str, Any], scales: Agreement | None = None) -> Summary:
        """`about` has further fields for a new run's record. `scales` may keep a uint16 output waiting."""
        done, job, output, scales = self._earlier, self._job, self._output, scales or Agreement()
        if self.start.run:
            output.resume(self.start.run)
        if done and done.status == "complete":
            if done.scaling:
                scales.adopt(done.scaling)
            return self._judged(self._revisit(connect, done), done)
        tiles = done.tiles_total if done else check_room(job, starting.task_room(job.settings)).total
        with connect(job.settings, partial(guard, self._output, self._inputs)) as watch:
            summary, record = self._restore(watch, self._board(watch, tiles), about)
            if (output.pyramid or output.packed) and not summary.tiles_failed:
                output.update(job, record := record.model_copy(update={"tiles_failed": 0}))
                if output.packed:
                    record = self._packed(watch, record, scales)
                else:
                    self._add_levels(watch, record, stale=bool(summary.tiles_computed))
        if summary.tiles_failed:
            with suppress(OSError):  # which may well be why the tiles failed
                output.update(job, record.model_copy(update={"tiles_failed": summary.tiles_failed}))
        elif not scales.keeps_waiting(output.path):
            finished = record.model_copy(update={"status": "complete", "tiles_failed": 0})
            output.finish(job, finished, bool(done), self._extras.appender(finished))
            self._extras.tidy()
        return self._judged(summary, record)

    def _packed(self, watch: Watch, record: Record, scales: Agreement) -> Record:
        """With its scale, unless it must wait for that. A Zarr output is then written by the workers."""
        job, output = self._job, self._output
        run_blocks = self._on_cluster(watch, output.target(record), "range")
        scaling = scales.scaling(output.path, output.tiles(job, record), job, record, run_blocks)
        record = record.model_copy(update={"scaling": scaling})
        if scaling and is_store(output.path):
            output.pack(job, record, partial(self._on_cluster, watch, name="uint16"))
            if output.pyramid:
                self._add_levels(watch, record, stale=False)
        return record

    def _revisit(self, connect: starting.Connect, done: Record) -> Summary:
        """Of a finished image, which stays as it is. It may lack its coarser levels, its layers or its catalogue."""
        job, output, extras = self._job, self._output, self._extras
        summary = Summary(str(output.path), done.tiles_total, done.settings, tiles_skipped=done.tiles_total)
        summary = replace(summary, psf_fitted=job.fitted.options() if done.psf_fits else {})
        if self.start.levels_only:
            with connect(job.settings, output.claim.check) as watch:
                self._add_levels(watch, done, stale=False)
            output.finish(job, done, resumed=True)
        output.tidy()
        self._say("output", "mended" if self.start.levels_only else "already complete")
        if job.settings.history is not None and not has_history(job.settings.history):
            warn("--history is not written, as the image is not restored again; add --overwrite for that")
        for message in tuning_warnings(done.calibrations.values()):
            self._say("warning", message)
        if extras.pending:
            self._say("output", f"adding {' and '.join([*extras.layers, *['sources'] * extras.listing])}")
            with connect(job.settings, partial(guard, self._output, self._inputs)) as watch:
                board, room = self._board(watch, done.tiles_total), starting.task_room(job.settings, watch)
                plan = self._plan(done.calibrations, room, watch.threads)
                shard = extras.shard or shard_of(plan, self._planes, room, output.shard)
                summary = _counted(summary, self._tiles(watch, board, plan, done, shard, None)[0])
            if not summary.tiles_failed and (append := extras.appender(done)):
                output.amend(append)
        if not summary.tiles_failed:
            extras.tidy()
        return summary

    def _board(self, watch: Watch, tiles: int) -> Board:
        """Once workers are there that can read the input."""
        self._say("dashboard", str(watch.client.dashboard_link))
        board = Board(watch.client, str(self._output.path))
        self._say("tile map", board.address or "not available, as the scheduler cannot serve pisdask's page")
        watch.await_workers()
        watch.vet(self._job.mosaic.check_visible)
        watch.demand = tiles
        return board

    @property
    def _planes(self) -> int:
        """That a window holds of each tile, besides its image."""
        return len(self._job.mosaic.layers) + len(self._extras.layers)

    def _on_cluster(self, watch: Watch, target: Target, name: str = "pyramid") -> OnCluster:
        return OnCluster(watch, name, target.opened, self._listener)

    def _add_levels(self, watch: Watch, record: Record, stale: bool) -> None:
        run_blocks = self._on_cluster(watch, self._output.target(record))
        self._output.add_levels(self._job, record, run_blocks, bool(self._earlier), stale)

    def _restore(self, watch: Watch, board: Board, about: dict[str, Any]) -> tuple[Summary, Record]:
        job, output, settings = self._job, self._output, self._job.settings
        calibrations = self._calibrate(partial(tuned_on, watch, job), partial(on_workers, watch))
        plan = self._plan(calibrations, room := starting.task_room(settings, watch), watch.threads)
        summary = self._summary(calibrations, plan)
        record = self._earlier or Record(
            id=uuid.uuid4().hex,
            status="incomplete",
            edition=EDITION,
            overwrote=settings.overwrite,
            fingerprint=self._fingerprint,
            settings=summary.settings,
            calibrations=calibrations,
            psf_fits=job.fitted.fits,
            tiles_total=plan.total,
            versions=versions(),
            seconds={"tuning": self._tuning_seconds},
            **about,
        )
        replaces = output.found if self.start.replaces else None
        record = record.model_copy(update={"fingerprint": self._fingerprint, "replaces": replaces})
        record = record.model_copy(update={"batch": output.batch}) if output.batch else record
        if self._earlier:
            output.update(job, record)
        else:
            output.create(job, record, plan.tile, shard_of(plan, self._planes, room, output.shard))
        tally, record = self._tiles(watch, board, plan, record, output.shard_of_tiles(), output.target(record))
        return _counted(summary, tally), record

    def _tiles(
        self, watch: Watch, board: Board, plan: Plan, record: Record, shard: Shape, image: Target | None
    ) -> tuple[Tally, Record]:
        """Write the `image` unless that is finished, and the extras. Those are then published, if no tile failed."""
        job, extras, tiles = self._job, self._extras, TileMap(plan.counts, self._job.layout.spatial[-2:])
        layers = extras.begin(record, plan.tile, shard)
        tiles.recall(record.fits)
        resumed = bool(self._earlier) and (image is None or any(StoredChunks(image.path)))
        aims = replace(job.aims, layers=extras.layers, listing=extras.listing)
        restorer, targets = replace(Restorer.of(job, record.calibrations), aims=aims), {IMAGE: image} if image else {}
        threads, room = watch.own_threads // plan.total, starting.task_room(job.settings, watch)
        work = Work(job.mosaic, plan, restorer, targets | layers, extras.shelf, shard, resumed, threads)

        def save(tiles: TileMap, seconds: float) -> None:
            if image:
                self._output.update(job, _advanced(record, tiles, seconds))

        def spoil() -> None:
            for place in filter(None, (*work.targets.values(), work.shelf)):
                place.spoil()

        with (
            recorder(job.settings.history if image else None, resumed) as keep_history,
            self._inputs.unchanged(lambda: pixel_digests(job) == self._fingerprint["pixels"], spoil),
        ):
            tracker = Tracker(math.prod(plan.tile), tiles, board, self._listener, save)
            tally = Feeder(
                watch, work, largest_window(plan, self._planes, room, shard), tracker, keep_history
            ).execute()
        if image:
            total = tally.account
            counted: dict[str, Any] = {"flux_ratio": ratio(total.after, total.before), "outliers": total.outliers}
            counted |= {"padding": total.padding, "lost_sources": max(total.lost, record.lost_sources)}
            counted |= {"causes": merged(record.causes, total.causes)}
            record = _advanced(record, tiles, tracker.seconds).model_copy(update=counted)
        if not tally.failed:
            extras.finish(record, plan, partial(self._on_cluster, watch), layers)
        return tally, record


def guard(output: Output, inputs: InputWatch) -> None:
    """Raises once another command has taken the output, or an input has changed."""
    output.claim.check()
    inputs.glance()


def _counted(summary: Summary, tally: Tally) -> Summary:
    summary = replace(summary, tiles_computed=tally.computed, tiles_skipped=tally.skipped)
    return replace(summary, tiles_failed=tally.failed, failures=tally.failures)


def _roughly(seconds: float) -> str:
    unit, name = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    count = float(f"{seconds / unit:.2g}")
    return f"{round(count) if count >= 2 else max(round(count, 1), 0.2):g} {name}"  # no run's tasks are quicker


def _advanced(record: Record, tiles: TileMap, seconds: float) -> Record:
    """`record` is as this run found or began it."""
    times = record.seconds | {"tiles": round(record.seconds.get("tiles", 0) + seconds, 3)}
    return record.model_copy(update={"fits": tiles.fits, "seconds": times})
