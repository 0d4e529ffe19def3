"""Where the error and the residuals go: into a FITS output as extensions, and beside any other as files like it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import zarr

from pisdask.errors import InputError
from pisdask.formats.block_runner import BlockRunner
from pisdask.formats.file_names import joined
from pisdask.formats.zarr import write as zarr_write
from pisdask.formats.zarr.read import ZarrPixels
from pisdask.inputs.job import Job
from pisdask.monitor.events import ignore
from pisdask.pipeline.outputs.destination import Output
from pisdask.pipeline.outputs.earlier import Start, decide
from pisdask.pipeline.outputs.record import Record
from pisdask.pipeline.outputs.worker_access import Target
from pisdask.regions import Shape
from pisdask.storage import provenance, zarr_stores
from pisdask.storage.work_folder import layer_tiles


def beside(path: Path, layer: str) -> Path:
    """`sharp.ome.zarr` has its error in `sharp-error.ome.zarr`."""
    return path.parent / re.sub(r"(\.ome)?\.\w+$", rf"-{layer}\g<0>", path.name, count=1, flags=re.IGNORECASE)


class Sibling:
    """An output of its own, which holds the main one's record and the name of its layer.

    It is `pending` unless it is whole and of the run `earlier`. `shard` is that of the tiles that it has of that run.
    """

    def __init__(
        self, name: str, output: Output, job: Job, fingerprint: dict[str, Any], earlier: Record | None
    ) -> None:
        self.name, self.place, self._output, self._job = name, str(output.path), output, job
        start = decide(job, output, fingerprint | {"layer": name}, ignore)
        self._start = start if not start.run or (earlier and start.run.record.id == earlier.id) else Start(None, True)
        if self._start.levels_only and (run := self._start.run):
            self._start = Start(replace(run, record=run.record.reopened()), True)
        run = self._start.run
        self.pending = not (run and run.record.status == "complete")
        self.shard = zarr_stores.shard_box_of(run.place) if run and self.pending else None

    def _own(self, record: Record, status: str) -> Record:
        replaces = self._output.found if self._start.replaces else None
        own: dict[str, Any] = {
            "status": status,
            "replaces": replaces,
            "overwrote": self._job.settings.overwrite,
            "fits": [],
            "scaling": None,
        }
        return record.model_copy(update=own | {"fingerprint": record.fingerprint | {"layer": self.name}})

    def begin(self, record: Record, tile: Shape, shard: Shape) -> Target:
        own = self._own(record, "incomplete")
        if self._start.run and self.shard == shard:
            self._output.resume(self._start.run)
            self._output.update(self._job, own)
        else:
            self._start = Start(None, self._start.replaces)
            self._output.create(self._job, own, tile, shard)
        return self._output.target(own)

    def finish(self, record: Record, run_blocks: BlockRunner) -> None:
        own, resumed = self._own(record, "complete"), self._start.run is not None
        if self._output.pyramid:
            self._output.add_levels(self._job, own, run_blocks, resumed, stale=True)
        self._output.finish(self._job, own, resumed)


class Extension:
    """As a `Sibling`. Its tiles wait in the work folder of the FITS file, which is `finished` if it is to stay."""

    def __init__(self, name: str, output: Output, job: Job, earlier: Record | None, finished: bool) -> None:
        from pisdask.formats.fits import layers  # astropy takes half a second to import

        self.name, self.place, self._output, self._job = name, joined(output.path, layers.NAMES[name]), output, job
        self._store, found = output.work / layer_tiles(name), layers.parts(output.path)[0] if finished else []
        there = [part for part in found if part.name == layers.NAMES[name]]
        if any(part.checksum is None for part in there):
            raise InputError(f"{self.place} was not written by pisdask, so it stays; leave {name} out of --layers")
        array = zarr_stores.opened(self._store) if earlier else None
        ours = earlier and array is not None and array.attrs.get(provenance.RUN_KEY) == earlier.id
        self.pending, self.shard = not there, zarr_stores.shard_box_of(self._store) if ours and not there else None

    def begin(self, record: Record, tile: Shape, shard: Shape) -> Target:
        if self.shard != shard:
            draft = self._output.site.draft()
            zarr_write.create_array(draft, self._output.result(self._job, record), tile, has_note=False, shard=shard)
            zarr.open_array(draft, mode="r+").attrs[provenance.RUN_KEY] = record.id
            self._output.site.keep_tiles(draft, self._store.name)
        return replace(self._output.target(record), path=self._store)

    def finish(self, record: Record, run_blocks: BlockRunner) -> None:
        """It is written with its file."""

    def append_to(self, draft: Path, record: Record, mark: str) -> None:
        from pisdask.formats.fits import layers

        tiles = {"pixels": ZarrPixels(self._store), "chunks": zarr_stores.opened(self._store).chunks}
        layers.append(draft, self.name, replace(self._output.result(self._job, record), **tiles), mark)
