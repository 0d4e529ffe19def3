"""Where a run's tiles go, and how they become the output that was asked for."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import zarr

import pisdask
from pisdask.errors import InputError
from pisdask.formats import places, saving, stamp, zarr_write
from pisdask.formats.image import Image
from pisdask.formats.zarr_read import ZarrPixels
from pisdask.pipeline.inputs.job import Job
from pisdask.pipeline.outputs.claim import Claim
from pisdask.pipeline.outputs.record import Record
from pisdask.pipeline.outputs.worker_access import Target
from pisdask.regions import Shape

WORK_SUFFIX = ".pisdask-work"
_MARKER = "pisdask.txt"
_TILES = "tiles.zarr"


def tile_store(path: Path) -> Path:
    return path if saving.is_store(path) else path.with_name(path.name + WORK_SUFFIX) / _TILES


def _record_in(place: Path) -> Record | None:
    found = saving.our_stamp(place) if place.exists() else None
    return Record.model_validate(found["run"]) if found and found.get("run") else None


class Output:
    """A Zarr output is written in place. Any other is exported from a Zarr array in the work folder beside it."""

    def __init__(self, path: Path, source: Image, ome_version: str) -> None:
        self.path, self._version = path, ome_version
        self.pyramid = saving.is_pyramid(path, source)
        self._work, self._store = path.with_name(path.name + WORK_SUFFIX), tile_store(path)
        self._array = self._store / "0" if self.pyramid else self._store
        self.scratch = self._work / "scratch"
        self.claim = Claim(self._work / "claim.json", path)

    def earlier(self, overwrite: bool) -> Record | None:
        """The record of the run that is already there. Raises if something else is, unless that may be replaced."""
        work = self._work
        if work.exists() and not (work.is_dir() and ((work / _MARKER).is_file() or not any(work.iterdir()))):
            raise InputError(f"{work} is in the way and was not made by pisdask; move it, or choose another output")
        saving.check_replaceable(self.path, overwrite=True)
        tiles = _record_in(self._store)
        exported = tiles if self._store == self.path else _record_in(self.path)
        # A run may have been killed after its export, while it was removing its tiles.
        if record := (exported if exported and (not tiles or tiles.id == exported.id) else tiles):
            return record
        saving.check_replaceable(self.path, overwrite)
        return None

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the work folder. Afterwards it is gone, but for tiles that still await their export."""
        new_folders = [] if places.is_remote(self.path) else [p for p in self.path.parents if not p.exists()]
        places.make_folder(self._work)
        with ExitStack() as stack:
            stack.callback(self._remove_empty, new_folders)
            (self._work / _MARKER).write_text("pisdask keeps its working files here until the run is done.\n")
            stack.enter_context(self.claim)
            if places.is_remote(self.path):
                self.scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pisdask-")))
            else:
                places.remove(self.scratch)  # what a killed run left
                stack.callback(lambda: None if self.claim.lost else places.remove(self.scratch))
            yield

    def _remove_empty(self, folders: list[Path]) -> None:
        with suppress(OSError):
            if all(entry.name == _MARKER for entry in self._work.iterdir()):
                places.remove(self._work)
            for folder in folders:
                folder.rmdir()

    def _result(self, job: Job, record: Record) -> Image:
        image = job.mosaic.image.cropped(job.region)
        settings = " ".join(f"{name}={value}".replace(", ", ",") for name, value in record.settings.items())
        history = (*image.meta.history, f"Restored by pisdask {record.versions['pisdask']}: {settings}")
        pixels, meta = ZarrPixels(self._array), image.meta.replace(history=history)
        return replace(image, pixels=pixels, dtype=np.dtype(np.float32), meta=meta, record=record.stored())

    def create(self, job: Job, record: Record, tile: Shape) -> None:
        with saving.replacing(self._store, self.scratch) as draft:
            if self.pyramid:
                zarr_write.create_pyramid(draft, self._result(job, record), tile, self._version)
            else:
                zarr_write.create_array(draft, self._result(job, record), tile)
            zarr.open_array(draft / "0" if self.pyramid else draft, mode="r+").attrs[stamp.RUN_KEY] = record.id

    def target(self, record: Record) -> Target:
        return Target(self._array, record.id, pisdask.__version__)

    def update(self, job: Job, record: Record) -> None:
        self.claim.check()
        zarr.open(places.zarr_store(self._store), mode="r+").attrs[stamp.KEY] = stamp.make(self._result(job, record))

    def discard_tiles(self) -> None:
        if self._store != self.path:
            places.remove(self._store)

    def finish(self, job: Job, record: Record, resumed: bool) -> None:
        """The record turns complete last of all, so a run that is killed here finishes when repeated."""
        result = self._result(job, record)
        if self._store != self.path:
            chunks = zarr.open_array(places.zarr_store(self._array), mode="r").chunks
            saving.save_image(replace(result, chunks=chunks), self.path, scratch=self.scratch)
            self.discard_tiles()
            return
        if resumed and not places.is_remote(self.path):
            for unfinished in self.path.rglob("*.partial"):
                unfinished.unlink(missing_ok=True)
        if self.pyramid:
            zarr_write.finish_pyramid(self._store, result)
        self.update(job, record)


class StoredTiles:
    """Which chunks of a Zarr array exist. `nchunks_initialized` takes quadratic time."""

    def __init__(self, array: Path) -> None:
        opened = zarr.open_array(places.zarr_store(array, read_only=True), mode="r")
        self._array, self._key, self._counts = array, opened.metadata.encode_chunk_key, opened.cdata_shape

    @cached_property
    def _listed(self) -> set[str]:
        """One listing, since asking an object store about each of a million keys would take hours."""
        system, name = places.file_system(self._array)
        return {
            key.removeprefix(name).strip("/") for key, facts in system.find(name, detail=True).items() if facts["size"]
        }

    def __call__(self, index: Shape) -> bool:
        if places.is_remote(self._array):
            return self._key(index) in self._listed
        path = self._array / self._key(index)
        return path.is_file() and path.stat().st_size > 0

    def count(self) -> int:
        return sum(map(self, np.ndindex(self._counts)))
