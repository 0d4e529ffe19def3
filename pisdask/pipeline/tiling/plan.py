"""Cutting the region into tiles, and refusing or warning of a cut that would not work well."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from dask.utils import format_bytes

from pisdask import limits, regions
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.patch import Camera, Photometry
from pisdask.calibration.sky import Sky
from pisdask.errors import InputError, warn
from pisdask.inputs.job import Job
from pisdask.pipeline.tiling.sizes import GENEROUS_BYTES, TileSizing, needed_halo
from pisdask.regions import Region, Shape, describe_shape
from pisdask.settings.schema import spread
from pisdask.solvers.method import Weights

_WASTEFUL = (0.5, 120)  # the share, and the seconds on one core, from which halos are warned of


@dataclass(frozen=True)
class Plan:
    """`tile` and `halo` have a value for every axis: 1 and 0 for those that are not blurred.

    Linked channels all lie in one tile.

    `reach` is like `halo`, and includes all that stray light comes from. `seconds` estimates the work on one core.
    """

    shape: Shape
    region: Region
    tile: Shape
    halo: Shape
    task_bytes: int
    reach: Shape = ()
    halo_share: float = 0.0
    seconds: float = 0.0

    @property
    def counts(self) -> Shape:
        return regions.counts(regions.extent(self.region), self.tile)

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def tile_at(self, index: Sequence[int]) -> Region:
        axes = zip(index, self.tile, self.region, strict=True)
        return tuple(slice(p.start + i * side, min(p.start + (i + 1) * side, p.stop)) for i, side, p in axes)

    def index_of(self, tile: Region) -> Shape:
        return tuple((own.start - p.start) // side for own, p, side in zip(tile, self.region, self.tile, strict=True))

    def edges(self, first: Shape, last: Shape) -> tuple[Shape, ...]:
        """Along each axis, the boundaries of the tiles from the index `first` to `last`."""
        axes = zip(self.tile_at(first), self.tile_at(last), self.tile, strict=True)
        return tuple((*range(low.start, high.stop, side), high.stop) for low, high, side in axes)

    def with_halo(self, tile: Region) -> Region:
        return regions.grown(tile, self.halo, self.shape)


def make_plan(
    job: Job, calibrations: dict[int, Calibration] | None, room: float = math.inf, tile: Shape = (), halo: Shape = ()
) -> Plan:
    """`room` is the memory of one task. Without `calibrations`, the halo suits whatever tuning may choose.

    The automatic tile depends on `room` only where that is tight, so that the result is the same on any cluster.
    """
    layout, settings = job.layout, job.settings
    dimensions, plane = len(layout.spatial), layout.plane_shape
    needed = needed_halo(job, calibrations)
    given_halo = spread(halo or settings.halo, dimensions, "halo", "blurred axis")
    given_tile = spread(tile or settings.tile, dimensions, "tile", "blurred axis")
    if job.recipe.fit_background:
        given_tile = tuple(given or n for given, n in zip(given_tile, plane, strict=True))
    halo = tuple(
        min(need if given is None else given, n) for given, need, n in zip(given_halo, needed, plane, strict=True)
    )
    sizes = TileSizing(job, calibrations, halo)
    tile = sizes.chosen(given_tile, room)
    _check_memory(job, tile, halo, sizes.memory(tile), room)
    split = [side < n for side, n in zip(tile, plane, strict=True)]
    if any(cut and depth < min(need, n) / 2 for cut, depth, need, n in zip(split, halo, needed, plane, strict=True)):
        warn(f"--halo {describe_shape(halo)} may leave seams; auto would use {describe_shape(needed)}")
    if job.recipe.fit_background and any(split):
        raise InputError(
            f"--fit-background needs each plane in one tile, and these are cut into {describe_shape(tile)}; raise "
            "--tile, or leave it out to have the background fitted once for all tiles"
        )
    if job.recipe.mu_search and any(split):
        warn("with --mu-search each tile takes its own steps, which leaves seams; raise --tile, or leave it out")
    halo, reach = (
        layout.expand(tuple(min(depth, n) * cut for depth, n, cut in zip(depths, plane, split, strict=True)), 0)
        for depths in (halo, sizes.effort.reach)
    )
    own = tuple(halo[axis] for axis in layout.spatial)
    share, seconds = sizes.effort.halo_share(tile, own), sizes.effort.seconds(tile, own)
    linked = layout.channel_axes * job.aims.linked
    sides = tuple(
        p.stop - p.start if i in linked else n
        for i, (p, n) in enumerate(zip(job.region, layout.expand(tile, 1), strict=True))
    )
    plan = Plan(layout.shape, job.region, sides, halo, sizes.memory(tile), reach, share, seconds)
    limits.TILES.check(plan.total, f"the image, cut into {describe_shape(tile)},")
    if calibrations and plan.total > 1 and share > _WASTEFUL[0] and share * seconds > _WASTEFUL[1]:
        remedy = "raise --tile" if any(given_tile) else "raise --memory-limit, or use fewer --workers"
        remedy = remedy if any(given_tile) or room < GENEROUS_BYTES else "raise --tile, as far as memory allows"
        warn(f"tiles of {describe_shape(tile)} spend {share:.0%} of the work on their halos; {remedy}")
    return plan


def _check_memory(job: Job, tile: Shape, halo: Shape, needed: int, room: float) -> None:
    free = f"a worker has {format_bytes(int(min(max(room, 0), 1e18)))} free per thread"
    if needed > room:
        raise InputError(
            f"a tile of {describe_shape(tile)} with a halo of {describe_shape(halo)} needs {format_bytes(needed)}, "
            f"and {free}; raise --memory-limit, use fewer --workers or --threads, or lower --tile or --halo"
        )
    # Reading any part of a stored chunk holds the whole of it, packed and unpacked.
    decoding = max(
        2 * layer.dtype.itemsize * math.prod(map(min, layer.chunks, layer.shape)) for layer in job.mosaic.layers
    )
    if decoding > room:
        raise InputError(
            f"reading one chunk of the input takes {format_bytes(decoding)}, and {free}; raise --memory-limit, or "
            "`pisdask convert` it"
        )


def check_room(job: Job, room: float) -> Plan:
    """Refuse, before any tuning, workers that could not even hold the mildest plan, which is returned."""
    mildest = Calibration(Photometry(Camera()), Sky.of(1), Weights(), iterations=1)
    with warnings.catch_warnings(action="ignore"):
        return make_plan(job, dict.fromkeys(job.requests, mildest), room)
