"""Windows of a file run, as one task of the cluster: it skips the tiles that are stored, and writes the others."""

import math
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import floordiv
from socket import gethostname
from typing import Any

import cloudpickle
import numpy as np

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.cluster.tasks import is_abandoned
from pisdask.errors import RunError, reason
from pisdask.inputs.mosaic import Mosaic
from pisdask.model.result import IMAGE
from pisdask.operators.simd.threads import helped
from pisdask.pipeline.catalogue.shelf import Shelf
from pisdask.pipeline.outputs.worker_access import Target, UnfitWorkerError
from pisdask.pipeline.tiling.input_units import Account
from pisdask.pipeline.tiling.plan import Plan
from pisdask.pipeline.tiling.tile import Outcome, Read, Restored, Restorer
from pisdask.pipeline.tiling.windows import restore_window
from pisdask.regions import Region, Shape, indices
from pisdask.storage.disk_space import NO_SPACE


@dataclass(frozen=True, eq=False)
class Work:
    """What the tasks of a run share. `targets` has an array for each plane, whose chunks are the plan's tiles."""

    mosaic: Mosaic
    plan: Plan
    restorer: Restorer
    targets: dict[str, Target]
    shelf: Shelf | None  # for the sources, if they are listed
    shard: Shape  # the box of tiles in one file of each array
    resumed: bool = False  # so that some tiles may be stored already
    threads: int = 1  # for each tile, where there are too few to keep the cluster busy
    window: Shape = ()  # the box of tiles that a task may hold at once; by default all of its own

    @property
    def first(self) -> Target | Shelf:
        """Of the places that it writes to."""
        return next(filter(None, (*self.targets.values(), self.shelf)))

    @cached_property
    def _pickled(self) -> bytes:
        return bytes(cloudpickle.dumps(partial(Work, **vars(self))))

    def __reduce__(self) -> tuple[Any, ...]:
        """Every task carries it, but it is pickled only once."""
        return _unpickled, (self._pickled,)


def _unpickled(pickled: bytes) -> Any:
    return pickle.loads(pickled)()


@dataclass
class Harvest:
    """The tiles that a window wrote, those that it found stored, and why it left the others, if it did."""

    computed: dict[Shape, Outcome] = field(default_factory=dict)
    skipped: dict[Shape, Outcome] = field(default_factory=dict)
    cause: str = ""


class WindowTask:
    """For the tiles whose indices lie in `box`."""

    def __init__(self, work: Work, box: Region) -> None:
        edges = work.plan.edges(tuple(part.start for part in box), tuple(part.stop - 1 for part in box))
        covered = work.plan.with_halo(tuple(slice(line[0], line[-1]) for line in edges))
        near = work.restorer.near(covered)
        self.work, self.box = work if near is work.restorer else replace(work, restorer=near), box

    def __call__(self) -> Harvest:
        """Raises only what must end the whole run."""
        work, harvest = self.work, Harvest()
        writer = _ShardWriter(work, harvest)
        try:
            if work.resumed:
                harvest.skipped.update((i, found) for i in indices(self.box) if (found := self._stored(i)))
            try:
                for wanted in _by_window((i for i in indices(self.box) if i not in harvest.skipped), work.window):
                    restore_window(work.plan, wanted, self._read, len(work.mosaic.layers), self._restore, writer.add)
            finally:
                if not is_abandoned():
                    writer.flush()
        except UnfitWorkerError as error:
            fatal = str(error)
        except Exception as error:  # whatever it is, the other tiles go on
            if not (isinstance(error, OSError) and error.errno in NO_SPACE):
                return replace(harvest, cause=reason(error))
            fatal = f"no space is left for {work.first.path} ({error.strerror}); free some and repeat the command"
        else:
            return harvest
        raise UnfitWorkerError(fatal)  # out here it has no causes, and Zarr's could not be sent

    def _stored(self, index: Shape) -> Outcome | None:
        work, plan = self.work, self.work.plan
        tile = plan.tile_at(index)
        if work.shelf and work.shelf.stored(index) is None:
            return None
        planes = {}
        for name, target in work.targets.items():
            if (plane := target.stored(regions.within(tile, plan.region))) is None:
                return None
            planes[name] = plane
        # A shard is written whole, with NaN for a tile that failed.
        blank = max(work.shard) > 1 and any(np.isnan(plane).all() for plane in planes.values())
        if not (blank or IMAGE in planes):
            return Outcome(Account())
        block = self._read(outer := plan.with_halo(tile))
        if blank and np.isfinite(block[0][regions.within(tile, outer)]).any():
            return None
        return Outcome(work.restorer.account(block, outer, tile, planes[IMAGE]) if IMAGE in planes else Account())

    def _read(self, region: Region) -> Floats:
        try:
            return self.work.mosaic.read(region)
        except Exception as error:  # each reader and codec has its own errors
            self.work.first.opened()
            try:
                self.work.mosaic.check_visible()
            except OSError:
                advice = "put it on storage that all workers share"
                raise UnfitWorkerError(
                    f"a worker on {gethostname()} cannot see the input ({reason(error)}); {advice}"
                ) from None
            inside = regions.describe_region(regions.grown(region, [0] * len(region), self.work.plan.shape))
            raise RunError(f"the input is unreadable within [{inside}] ({reason(error)})") from None

    def _restore(self, block: Floats, outer: Region, tile: Region, read: Read) -> Restored:
        if is_abandoned():
            raise RunError("its run has ended")
        return helped(self.work.threads, self.work.restorer, block, outer, tile, read)


def _by_window(tiles: Iterable[Shape], window: Shape) -> Iterable[list[Shape]]:
    groups: dict[Shape, list[Shape]] = {}
    for index in tiles:
        groups.setdefault(tuple(map(floordiv, index, window)), []).append(index)
    return groups.values()


class _ShardWriter:
    """Holds restored tiles until their shard is complete, and enters them in the `harvest` once that is written."""

    def __init__(self, work: Work, harvest: Harvest) -> None:
        self._work, self._harvest = work, harvest
        self._waiting: dict[Shape, dict[Shape, Restored]] = {}  # by shard and by tile

    def add(self, tile: Restored) -> None:
        work, index = self._work, self._work.plan.index_of(tile.region)
        shard = tuple(i // n for i, n in zip(index, work.shard, strict=True))
        self._waiting.setdefault(shard, {})[index] = tile
        if len(self._waiting[shard]) == math.prod(regions.extent(regions.cell(shard, work.shard, work.plan.counts))):
            self._write(shard)

    def flush(self) -> None:
        for shard in list(self._waiting):
            self._write(shard)

    def _write(self, shard: Shape) -> None:
        """The whole of it, with what it holds already of the tiles that were not restored here."""
        work, plan, tiles = self._work, self._work.plan, self._waiting.pop(shard)
        sides = [n * side for n, side in zip(work.shard, plan.tile, strict=True)]
        region = regions.cell(shard, sides, regions.extent(plan.region))
        for index, tile in tiles.items():
            if work.shelf and tile.rows is not None:
                work.shelf.write(index, tile.rows)
        for name, target in work.targets.items():
            block = np.empty(regions.extent(region), np.float32)
            for index in indices(regions.cell(shard, work.shard, plan.counts)):
                place = regions.within(plan.tile_at(index), plan.region)
                values = tiles[index].planes.pop(name) if index in tiles else target.stored(place)
                block[regions.within(place, region)] = np.nan if values is None else values
            target.write(region, block)
        self._harvest.computed |= {index: tile.outcome for index, tile in tiles.items()}
