"""The layers and the catalogue of a file run. They are made from the same tiles, and are published before the image."""

import json
import math
from collections.abc import Callable, Iterable
from hashlib import blake2b
from pathlib import Path
from typing import Any

import pisdask
from pisdask import regions
from pisdask.errors import InputError, warn
from pisdask.formats.block_runner import BlockRunner
from pisdask.formats.saving import FITS_ENDINGS
from pisdask.inputs.job import Job
from pisdask.pipeline.catalogue.rows import row_type
from pisdask.pipeline.catalogue.shelf import Shelf
from pisdask.pipeline.catalogue.table_file import TableFile
from pisdask.pipeline.outputs.destination import Output, has_waiting, runs_at
from pisdask.pipeline.outputs.earlier import Start
from pisdask.pipeline.outputs.layers import Extension, Sibling, beside
from pisdask.pipeline.outputs.record import Record, differences
from pisdask.pipeline.outputs.worker_access import Target
from pisdask.pipeline.tiling.plan import Plan
from pisdask.regions import Shape
from pisdask.settings.schema import LAYER_NAMES
from pisdask.solvers.edition import EDITION
from pisdask.storage import places
from pisdask.storage.disk_space import check_room
from pisdask.storage.places import locate
from pisdask.storage.work_folder import SOURCES, WAITING


def sibling_paths(output: Path, layers: Iterable[str]) -> dict[str, Path]:
    return {} if output.suffix.lower() in FITS_ENDINGS else {name: beside(output, name) for name in layers}


def _mark(fingerprint: dict[str, Any]) -> str:
    """The same for every run of a job. It starts with a letter, so no spreadsheet takes it for a number."""
    job = [EDITION, {name: value for name, value in fingerprint.items() if name != "files"}]
    return "j" + blake2b(json.dumps(job, sort_keys=True).encode(), digest_size=5).hexdigest()


class Extras:
    """Making it changes nothing, and refuses what is in the way. `siblings` are the outputs of the layers beside it."""

    def __init__(
        self, job: Job, output: Output, siblings: dict[str, Output], fingerprint: dict[str, Any], start: Start
    ) -> None:
        self._job, self._output, self._mark, settings = job, output, _mark(fingerprint), job.settings
        earlier = start.run.record if start.run else None
        finished = bool(earlier and earlier.status == "complete")
        self._layers = [
            Sibling(name, siblings[name], job, fingerprint, earlier)
            if name in siblings
            else Extension(name, output, job, earlier, finished)
            for name in settings.layers
        ]
        self._pending = [layer for layer in self._layers if layer.pending]
        self._extensions = [layer for layer in self._pending if isinstance(layer, Extension)]
        self._table = None
        self.shelf: Shelf | None = None
        if settings.catalogue is not None:
            self._table = TableFile(locate(settings.catalogue), self._mark, not earlier, settings.overwrite)
        if earlier and self.pending and earlier.edition != EDITION:
            raise InputError(
                f"{output.path} is from the solver of pisdask {earlier.versions['pisdask']}, which new layers and "
                "sources would not match; add --overwrite to restore it again, or choose another output"
            )
        if self._extensions:
            size = 4 * math.prod(regions.extent(job.region))
            tiles = sum(size for layer in self._extensions if not layer.shard) + size * (not earlier)
            local = not places.is_remote(output.path)
            check_room(output.path, size * (1 + len(self._layers)), tiles * local, finished)
        if not earlier:
            self._warn_of_stale(fingerprint)

    def _warn_of_stale(self, fingerprint: dict[str, Any]) -> None:
        unasked = (name for name in LAYER_NAMES if name not in self._job.settings.layers)
        for name, path in sibling_paths(self._output.path, unasked).items():
            try:
                runs = runs_at(path)
            except (InputError, OSError):  # then it is none of this run's business
                continue
            old = runs[-1].record if runs else None
            if (
                old
                and old.layer
                and (old.edition != EDITION or differences(old.fingerprint, fingerprint | {"layer": name}))
            ):
                warn(f"{path} is of an earlier run and will not fit this one; add --layers {name}, or delete it")

    @property
    def layers(self) -> tuple[str, ...]:
        """Those that are still to be made."""
        return tuple(layer.name for layer in self._pending)

    @property
    def listing(self) -> bool:
        return self._table is not None and self._table.rows is None

    @property
    def pending(self) -> bool:
        return bool(self.layers) or self.listing

    @property
    def shard(self) -> Shape | None:
        """Of a layer that an earlier run began."""
        return next((layer.shard for layer in self._pending if layer.shard), None)

    def begin(self, record: Record, tile: Shape, shard: Shape) -> dict[str, Target]:
        """Each layer's array, with the `shard` of all the others. The `shelf` is there afterwards, if one is needed."""
        if self.listing:
            kind = row_type(self._job.layout)
            self.shelf = Shelf(self._output.work / SOURCES, record.id, pisdask.__version__, record.edition, kind)
            if not self.shelf.is_there():
                self._output.site.discard(SOURCES)
                self.shelf.create()
        return {layer.name: layer.begin(record, tile, shard) for layer in self._pending}

    def finish(
        self, record: Record, plan: Plan, runner: Callable[[Target], BlockRunner], targets: dict[str, Target]
    ) -> None:
        """All but the extensions. `runner` gives what writes the blocks beside a target."""
        for layer in self._pending:
            layer.finish(record, runner(targets[layer.name]))
        if self._table and self.shelf:
            self._table.write(self._job, plan, self.shelf)

    def appender(self, record: Record) -> Callable[[Path], None] | None:
        """Adds the extensions to a draft of the FITS file, if there are any."""

        def append(draft: Path) -> None:
            for layer in self._extensions:
                layer.append_to(draft, record, self._mark)

        return append if self._extensions else None

    def tidy(self) -> None:
        """Once the output is complete."""
        if not has_waiting(self._output.path):
            for name in self._output.site.entries() & WAITING:
                self._output.site.discard(name)

    def summary(self) -> dict[str, Any]:
        table = self._table
        listed = {"catalogue": str(table.path), "catalogue_rows": table.rows} if table else {}
        return {"layers": {layer.name: layer.place for layer in self._layers}} | listed
