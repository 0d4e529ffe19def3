"""Where a run's tiles go, and how they become the output that was asked for."""

import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import zarr

import pisdask
from pisdask import job_lock, regions
from pisdask.errors import InputError
from pisdask.formats import saving
from pisdask.formats.block_runner import BlockRunner
from pisdask.formats.zarr import pyramid
from pisdask.formats.zarr import write as zarr_write
from pisdask.formats.zarr.read import ZarrPixels
from pisdask.images.beam import rebeamed
from pisdask.images.image import Image
from pisdask.inputs.job import Job
from pisdask.model.result import COVERAGE, RESIDUAL
from pisdask.pipeline.outputs.record import Record
from pisdask.pipeline.outputs.worker_access import Target
from pisdask.regions import Shape
from pisdask.settings.schema import UINT16, Settings
from pisdask.storage import flushing, ownership, places, provenance, zarr_stores
from pisdask.storage.disk_space import check_room
from pisdask.storage.publishing import InTheWayError, Site
from pisdask.storage.work_folder import PACKED, TILES, check_work_folder, work_folder

_IN_A_LEVEL = r"/(zarr\.json|\.zarray|\.zattrs|(c/)?\d+(/\d+)*)"


@dataclass(frozen=True)
class StoredRun:
    """`place` is the output itself, or the store in its work folder where tiles are `waiting`."""

    record: Record
    place: Path
    waiting: bool

    @property
    def is_spoilt(self) -> bool:
        """Whether its input changed while it ran. Nothing of it is then of use, and any job may take its place."""
        array = zarr_stores.opened(zarr_stores.finest(self.place)) if self.record.status == "incomplete" else None
        return array is not None and array.attrs.get(provenance.RUN_KEY) == provenance.SPOILT


def runs_at(path: Path) -> list[StoredRun]:
    """The run whose tiles wait beside an output, then the run that is in it."""
    found = []
    for place in (work_folder(path) / TILES, path):
        note = None if ownership.is_free(place) else ownership.note_at(place)
        if note and "run" in note and (place == path or zarr_stores.has_root(place)):
            record = Record.model_validate(note["run"], source=place)
            found.append(StoredRun(record if place == path else record.reopened(), place, place != path))
    # A run may have been killed after its export, while it was removing its tiles.
    return found[1:] if len(found) == 2 and found[0].record.id == found[1].record.id else found


def has_waiting(path: Path) -> bool:
    """Whether the tiles of an image or of a plate, which have not become the output, lie in its work folder."""
    if not zarr_stores.has_root(tiles := work_folder(path) / TILES):
        return False
    notes = (None if ownership.is_free(place) else ownership.note_at(place) for place in (tiles, path))
    waiting, there = (provenance.run_in(note or {}).get("id") for note in notes)
    return waiting not in (None, there)


class Output:
    """A new Zarr output is written in place.

    Tiles wait in the work folder for any other format, and wherever an old result must stay until they are all done.
    So they do for an output that is `packed` as uint16, since its scale follows from all of them.
    """

    def __init__(self, path: Path, source: Image, settings: Settings, batch: str | None, is_layer: bool) -> None:
        ome_version, shard = settings.ome_version, settings.shard
        saving.check_shards(path, source, zarr_write.Manner(ome_version, shard))
        self.path, self.ome_version, self.batch = path, ome_version, batch
        self.packed = settings.dtype == UINT16 and not is_layer
        self.shard = shard if saving.can_shard(path, source, ome_version) else 1
        self.pyramid = saving.is_pyramid(path, source)
        self.site = Site(path)
        self.claim, self.work, self._store = self.site.claim, self.site.work, path

    @property
    def found(self) -> str | None:
        """The identity of what was at the output when it was claimed."""
        return self.site.found

    def check(self, overwrite: bool) -> None:
        """Refuse what is in the way, whatever the job. A run that is there has yet to be compared with it."""
        check_work_folder(self.path)
        runs = runs_at(self.path)
        if overwrite or all(run.waiting for run in runs):
            try:
                saving.check_replaceable(self.path, overwrite or bool(runs))
            except InputError as error:
                waiting = f"; the tiles of a run wait for it in {self.site.work}" * any(run.waiting for run in runs)
                raise InputError(f"{error}{waiting}") from None

    def check_room(self, job: Job, keeping: bool, left: float = 1.0) -> None:
        """`left` is the share of the tiles that are not stored yet."""
        size = 4 * math.prod(regions.extent(job.region))
        final, is_store = size // (1 + self.packed), saving.is_store(self.path)
        tiles = int(size * left + final * (self.pyramid / 3 + (self.packed and is_store)))
        check_room(self.path, 0 if is_store else final, 0 if places.is_remote(self.path) else tiles, keeping)

    @contextmanager
    def claimed(self) -> Iterator[Path]:
        """Hold the work folder, and give a local one for scratch. Afterwards only tiles that still wait are left."""
        with self.site:
            yield self.site.scratch

    @property
    def _array(self) -> Path:
        return self._store / "0" if self.pyramid else self._store

    def result(self, job: Job, record: Record) -> Image:
        image = job.mosaic.image.cropped(job.region)
        settings = " ".join(f"{name}={value}".replace(", ", ",") for name, value in record.settings.items())
        history = (*image.meta.history, f"Restored by pisdask {record.versions['pisdask']}: {settings}")
        history += (f"Stored as uint16: {record.scaling}",) * bool(record.scaling)
        # The input's display range would clip the result's peaks.
        channels = tuple(channel.model_copy(update={"window": None}) for channel in image.meta.channels)
        unit = None if record.layer in (RESIDUAL, COVERAGE) else image.meta.unit
        pixels, meta = ZarrPixels(self._array), image.meta.replace(history=history, channels=channels, unit=unit)
        meta = meta.replace(fits_header=rebeamed(meta, job.beam).header)
        return replace(image, pixels=pixels, dtype=np.dtype(np.float32), meta=meta, record=record.stored())

    def tiles(self, job: Job, record: Record) -> Image:
        """The `result` in blocks of whole tiles. With a scale in the record, it is the numbers to store."""
        result = replace(self.result(job, record), chunks=zarr_stores.opened(self._array).chunks)
        return record.scaling.packed(result, job.settings.nodata) if record.scaling else result

    def _empty(self, image: Image, run: str, tile: Shape, shard: Shape) -> Path:
        draft = self.site.draft()
        if self.pyramid:
            pyramid.create_pyramid(draft, image, tile, self.ome_version, shard)
        else:
            zarr_write.create_array(draft, image, tile, shard=shard)
        zarr.open_array(draft / "0" if self.pyramid else draft, mode="r+").attrs[provenance.RUN_KEY] = run
        return draft

    def create(self, job: Job, record: Record, tile: Shape, shard: Shape) -> None:
        """An empty store, which takes the place of an unfinished run's in one step. `shard` counts tiles."""
        draft = self._empty(self.result(job, record), record.id, tile, shard)
        self.site.discard(PACKED)
        if saving.is_store(self.path) and not self.packed and self._holds_no_result(record):
            self.site.discard(TILES)
            self.site.publish(draft, record.replaces)
            self._store = self.path
        else:
            self.site.keep_tiles(draft)
            self._store = self.site.tiles

    def pack(self, job: Job, record: Record, runner: Callable[[Target], BlockRunner]) -> None:
        """Of a Zarr output: a store of the record's scale takes the place of the tiles. One that is begun is kept."""
        image, store = self.tiles(job, record), self.work / PACKED
        begun = (ownership.note_at(store) or {}).get("run", {}) if zarr_stores.has_root(store) else {}
        if (begun.get("id"), begun.get("scaling")) != (record.id, record.stored()["scaling"]):
            self.site.keep_tiles(self._empty(image, record.id, image.chunks, self.shard_of_tiles()), PACKED)
        self._store = store
        zarr_write.fill(self._array, image, runner(self.target(record)), dense=True)

    def _holds_no_result(self, record: Record) -> bool:
        if ownership.is_free(self.path):
            return True
        note = ownership.note_at(self.path) or {}
        return (
            provenance.run_in(note).get("status") == "incomplete" and ownership.identity(self.path) == record.replaces
        )

    def resume(self, run: StoredRun) -> None:
        self._store = run.place

    def target(self, record: Record) -> Target:
        return Target(self._array, record.id, pisdask.__version__, record.edition)

    def update(self, job: Job, record: Record) -> None:
        self.site.prove_run(self._store, record.id)
        note = provenance.make(self.result(job, record), checksummed=False)
        zarr.open(places.zarr_store(self._store), mode="r+").attrs[provenance.KEY] = note
        zarr_stores.flush_root(self._store)

    def tidy(self) -> None:
        """Remove tiles that no run needs, as after a kill just past the export."""
        if not has_waiting(self.path):
            self.site.discard(TILES)

    def add_levels(self, job: Job, record: Record, run_blocks: BlockRunner, earlier: bool, stale: bool) -> None:
        """Of a pyramid. What an `earlier` run made of them is kept, unless it is `stale` as its tiles were redone."""
        result = replace(self.result(job, record), dtype=zarr_stores.opened(self._array).dtype)
        if earlier:
            kept = [] if stale else pyramid.sound_levels(self._store, result.shape)
            self.site.prune(self._store, record.id, rf"(?!({'|'.join(['0', *kept])})/)\d+{_IN_A_LEVEL}")
        self.site.prove_run(self._store, record.id)
        pyramid.finish_pyramid(
            self._store, result, zarr_write.Manner(self.ome_version, self.shard, run_blocks), dense=True
        )

    def shard_of_tiles(self) -> Shape:
        """How many lie in one file of the store, along each axis."""
        return zarr_stores.shard_box_of(self._store)

    def finish(self, job: Job, record: Record, resumed: bool, extend: Callable[[Path], None] | None = None) -> None:
        """The record turns complete only once the tiles are on disk, and they go only once the output is.

        `extend` adds to the draft of a file.
        """
        if saving.is_store(self.path):
            if resumed:
                self.site.prune(self._store, record.id, zarr_stores.PARTIAL)
            self.site.prove_run(self._store, record.id)
            with job_lock.released():
                flushing.flush_all(self._store)
            self.update(job, record)
            whole = self._store
        else:
            self.site.prove_run(self._store, record.id)
            saving.write_draft(self.tiles(job, record), whole := self.site.draft())
            if extend:
                extend(whole)
        if whole != self.path:
            try:
                self.site.publish(whole, record.replaces)
            except InTheWayError as error:
                raise InTheWayError(f"{error}; the finished tiles wait in {self.site.work}") from None
            self.site.discard(TILES)

    def amend(self, extend: Callable[[Path], None]) -> None:
        """Add to a finished file by way of a copy, so that a kill leaves it whole."""
        with places.reading(self.path) as old, (draft := self.site.draft()).open("wb") as new:
            shutil.copyfileobj(old, new, 2**22)
        extend(draft)
        self.site.publish(draft, self.found)
