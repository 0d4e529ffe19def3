"""The Dask graph of a bounded window of tiles. One graph for a whole mosaic would fill the scheduler's memory."""

import itertools
import math
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from socket import gethostname
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import Task, TaskRef, convert_legacy_graph, cull
from dask.array.overlap import map_overlap

from pisdask import regions
from pisdask.errors import RunError, reason
from pisdask.operators.simd.compiled import Floats
from pisdask.operators.simd.threads import helped
from pisdask.pipeline.inputs.mosaic import Mosaic
from pisdask.pipeline.outputs.worker_access import Target, UnfitWorkerError
from pisdask.pipeline.tiling.plan import Plan
from pisdask.pipeline.tiling.tile import Outcome, Restorer
from pisdask.regions import Region, Shape

_FUSED_BYTES = 2**26


@contextmanager
def _without_causes() -> Iterator[None]:
    """Dask sends an exception with its causes, and Zarr's cannot be unpickled, which would hide our message."""
    try:
        yield
    except RunError as error:
        error.__context__ = None
        raise


@dataclass(frozen=True, eq=False)
class Work:
    """What the tasks of a run share. `target` is the output array, whose chunks are the plan's tiles."""

    mosaic: Mosaic
    plan: Plan
    restorer: Restorer
    target: Target
    threads: int = 1  # for each tile, where there are too few to keep the cluster busy

    @property
    def tile_bytes(self) -> int:
        return 4 * len(self.mosaic.layers) * math.prod(self.plan.tile)

    @_without_causes()
    def stored_outcome(self, index: Shape) -> Outcome | None:
        """Of a tile that an earlier run wrote, or None if the chunk fails its checksum."""
        tile = self.plan.tile_at(index)
        array = self.target.opened()
        try:
            result = array[regions.within(tile, self.plan.region)]
        except Exception:  # each codec has its own error for a damaged chunk
            return None
        outer = self.plan.with_halo(tile)
        return Outcome(self.restorer.account(self.mosaic.read(outer), outer, tile, result))


def windows(plan: Plan, tiles: int) -> Iterator[Region]:
    """Boxes of about `tiles` tile indices, as square as possible so that their rings are small."""
    # map_overlap takes a halo only from adjacent chunks, so a tile smaller than its halo has a window of its own.
    most = [1 if side < depth else n for side, depth, n in zip(plan.tile, plan.halo, plan.counts, strict=True)]
    box = [1] * len(most)
    while math.prod(box) < tiles and (growable := [axis for axis, n in enumerate(box) if n < most[axis]]):
        box[min(growable, key=lambda axis: (not plan.halo[axis], box[axis], -axis))] += 1
    return regions.grid(plan.counts, box)


def indices(window: Region) -> Iterator[Shape]:
    return itertools.product(*(range(part.start, part.stop) for part in window))


class Window:
    """The window's tiles as chunks, inside a ring of chunks that are read but not restored.

    The input is read straight into these chunks, so its own chunking does not matter.
    """

    def __init__(self, work: Work, window: Region) -> None:
        plan = work.plan
        first, last = (plan.tile_at(index) for index in zip(*((p.start, p.stop - 1) for p in window), strict=True))
        covered = plan.with_halo(tuple(slice(low.start, high.stop) for low, high in zip(first, last, strict=True)))
        self._work = replace(work, restorer=work.restorer.near(covered))
        self._edges: list[list[int]] = []
        for part, side, depth, region in zip(window, plan.tile, plan.halo, plan.region, strict=True):
            starts = [region.start + i * side for i in range(part.start, part.stop)]
            stop = max(min(starts[-1] + side, region.stop), starts[-1] + depth)  # no chunk may be thinner than the halo
            self._edges.append([starts[0] - depth, *starts, stop, stop + depth] if depth else [*starts, stop])
        self._first = [part.start - bool(depth) for part, depth in zip(window, plan.halo, strict=True)]

    def _chunk(self, block_id: Shape) -> Region:
        return tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(self._edges, block_id[1:], strict=True))

    @_without_causes()
    def _read(self, block_id: Shape) -> Floats:
        return self._region(self._chunk(block_id))

    def _region(self, region: Region) -> Floats:
        try:
            return self._work.mosaic.read(region)
        except Exception as error:  # each reader and codec has its own errors
            self._work.target.opened()
            try:
                self._work.mosaic.check_visible()
            except OSError:
                advice = "put it on storage that all workers share"
                raise UnfitWorkerError(
                    f"a worker on {gethostname()} cannot see the input ({reason(error)}); {advice}"
                ) from None
            inside = regions.describe_region(regions.grown(region, [0] * len(region), self._work.plan.shape))
            raise RunError(f"the input is unreadable within [{inside}] ({reason(error)})") from None

    @_without_causes()
    def _restore(self, block: Floats, block_id: Shape) -> "_Finished":
        work, plan = self._work, self._work.plan
        tile = plan.tile_at([first + i for first, i in zip(self._first, block_id[1:], strict=True)])
        held = tuple(
            slice(p.start - depth, p.stop + depth) for p, depth in zip(self._chunk(block_id), plan.halo, strict=True)
        )
        outer = plan.with_halo(tile)
        result = helped(work.threads, work.restorer, block[:, *regions.within(outer, held)], outer, tile, self._region)
        return _Finished(regions.within(tile, plan.region), result.values, result.outcome)

    def tasks(self, wanted: Collection[Shape]) -> tuple[dict[Any, Any], dict[Shape, Any]]:
        """A graph, and each wanted tile's key in it. That task writes the tile, and gives its `Outcome`."""
        chunks = ((len(self._work.mosaic.layers),), *(tuple(np.diff(edges).tolist()) for edges in self._edges))
        # Names must differ between runs, since Dask takes equal names for equal results.
        unique = uuid.uuid4().hex
        source = da.map_blocks(
            self._read, chunks=chunks, meta=np.empty((0,) * len(chunks), np.float32), name=f"read-{unique}"
        )
        restored = map_overlap(
            self._restore,
            source,
            depth=dict(enumerate((0, *self._work.plan.halo))),
            boundary="none",
            trim=False,
            allow_rechunk=False,
            chunks=(1,) * source.ndim,
            meta=np.empty((0,) * source.ndim, object),
            name=f"restore-{unique}",
        )
        keys = {i: (restored.name, 0, *(at - first for at, first in zip(i, self._first, strict=True))) for i in wanted}
        graph = cull(convert_legacy_graph(dict(restored.dask)), list(keys.values()))
        split = sum(map(bool, self._work.plan.halo))
        if 3**split * self._work.tile_bytes <= _FUSED_BYTES:
            graph = _fused(graph, keys.values(), source.name)
        writes = {index: (f"write-{unique}", *key[1:]) for index, key in keys.items()}
        graph |= {key: Task(key, partial(_write, self._work.target), TaskRef(keys[i])) for i, key in writes.items()}
        return graph, writes


def restoring_key(key: Any) -> Any:
    """Of the task that restores the tile which the task `key` writes."""
    return (key[0].replace("write", "restore"), *key[1:])


@dataclass(frozen=True, eq=False)
class _Finished:
    place: Region
    values: Floats
    outcome: Outcome

    def __sizeof__(self) -> int:
        """Tells Dask to write the tile where it was restored."""
        return self.values.nbytes


@_without_causes()
def _write(target: Target, finished: _Finished) -> Outcome:
    target.write(finished.place, finished.values)
    return finished.outcome


def _fused(graph: dict[Any, Any], keys: Collection[Any], reads: str) -> dict[Any, Any]:
    """One task for each tile's slicing, joining and restoring, which leaves the scheduler a quarter of the tasks.

    The task then needs its neighbours' whole chunks, so this suits only chunks of moderate size.
    """
    fused = {key: task for key, task in graph.items() if key[0] == reads}
    for key in keys:
        parts, waiting = {}, [key]
        while waiting:
            if (part := waiting.pop()) not in parts and part[0] != reads:
                parts[part] = graph[part]
                waiting += graph[part].dependencies
        fused[key] = Task.fuse(*parts.values(), key=key)
    return fused
