"""Where a run's tiles go, and how they become the output that was asked for."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import zarr

from pisdask.errors import InputError
from pisdask.formats import saving, stamp, zarr_write
from pisdask.formats.image import Image
from pisdask.formats.zarr_read import ZarrPixels
from pisdask.pipeline.job import Job
from pisdask.pipeline.record import Record
from pisdask.regions import Shape

WORK_SUFFIX = ".pisdask-work"
_MARKER = "README.txt"
_TILES = "tiles.zarr"


def tile_store(path: Path) -> Path:
    return path if saving.is_store(path) else path.with_name(path.name + WORK_SUFFIX) / _TILES


class Output:
    """A Zarr output is written in place. Any other is exported from a Zarr array in the work folder beside it."""

    def __init__(self, path: Path, source: Image, ome_version: str) -> None:
        self.path, self._version = path, ome_version
        self.work = path.with_name(path.name + WORK_SUFFIX)
        self.pyramid = saving.is_pyramid(path, source)
        self._store = tile_store(path)
        self.array = self._store / "0" if self.pyramid else self._store
        self._new_folders = [parent for parent in path.parents if not parent.exists()]

    def earlier(self, overwrite: bool) -> Record | None:
        """The record of the run that is already there, unless it is to be replaced."""
        if self.work.exists() and not (self.work / _MARKER).is_file():
            raise InputError(
                f"{self.work} is in the way and was not made by pisdask; move it, or choose another output"
            )
        saving.check_replaceable(self.path, overwrite=True)
        if overwrite:
            return None
        for place in (self._store, self.path):
            if place.exists() and (found := saving.our_stamp(place)) and found.get("run"):
                return Record.model_validate(found["run"])
        saving.check_replaceable(self.path, overwrite=False)
        return None

    def open_work(self) -> Path:
        self.work.mkdir(parents=True, exist_ok=True)
        (self.work / _MARKER).write_text(
            f"pisdask keeps its working files for {self.path.name} here until it is done.\n"
        )
        return self.work

    def close_work(self) -> None:
        """Remove the work folder, but for finished tiles that still await their export."""
        shutil.rmtree(self.work / "staged", ignore_errors=True)
        if not (self.work / _TILES).exists():
            shutil.rmtree(self.work, ignore_errors=True)
        for folder in self._new_folders:
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()

    def _result(self, job: Job, record: Record) -> Image:
        image = job.mosaic.image.cropped(job.region)
        settings = " ".join(f"{name}={value}".replace(", ", ",") for name, value in record.settings.items())
        history = (*image.meta.history, f"Restored by pisdask {record.versions['pisdask']}: {settings}")
        pixels, meta = ZarrPixels(self.array), image.meta.replace(history=history)
        return replace(image, pixels=pixels, dtype=np.dtype(np.float32), meta=meta, record=record.stored())

    def create(self, job: Job, record: Record, tile: Shape) -> None:
        with saving.replacing(self._store) as draft:
            if self.pyramid:
                zarr_write.create_pyramid(draft, self._result(job, record), tile, self._version)
            else:
                zarr_write.create_array(draft, self._result(job, record), tile)

    def finish(self, job: Job, record: Record) -> None:
        """The record turns complete last of all, so a run that is killed here finishes when repeated."""
        result = self._result(job, record)
        if self._store != self.path:
            saving.save_image(replace(result, chunks=zarr.open_array(self.array, mode="r").chunks), self.path)
            shutil.rmtree(self._store)
            return
        node = zarr.open(self._store, mode="r+")
        if self.pyramid:
            zarr_write.finish_pyramid(self._store, result, "0.4" if node.metadata.zarr_format == 2 else "0.5")
            node = zarr.open(self._store, mode="r+")
        node.attrs[stamp.KEY] = stamp.make(result)


class StoredTiles:
    """Which chunks of a Zarr array exist. `nchunks_initialized` takes quadratic time."""

    def __init__(self, array: Path) -> None:
        opened = zarr.open_array(array, mode="r")
        self._array, self._key, self._counts = array, opened.metadata.encode_chunk_key, opened.cdata_shape

    def __call__(self, index: Shape) -> bool:
        path = self._array / self._key(index)
        return path.is_file() and path.stat().st_size > 0

    def count(self) -> int:
        return sum(map(self, np.ndindex(self._counts)))
