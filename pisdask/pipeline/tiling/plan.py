"""Cutting the region into tiles: their halo, their size and the memory that one takes."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from dask.utils import format_bytes

from pisdask import limits, regions
from pisdask.errors import InputError, warn
from pisdask.operators.blur.varying.sums import extra_floats
from pisdask.pipeline.inputs.job import Job
from pisdask.psf.profiles import Kernel
from pisdask.psf.varying.overview import extremes
from pisdask.regions import Region, Shape, describe_shape
from pisdask.settings.model import spread
from pisdask.solvers.halo import halo_for
from pisdask.solvers.loop import METHODS
from pisdask.solvers.method import Weights
from pisdask.solvers.problem import Padding, padded_layout
from pisdask.tuning.calibration import Calibration
from pisdask.tuning.patch import Camera, Photometry
from pisdask.tuning.sky import Sky
from pisdask.tuning.weights.holdout import most_iterations

_BYTES_PER_PIXEL = 108  # of the padded grid, at the peak of a solve
_PREFERRED_SIDE = {2: 1024, 3: 256}
_PREFERRED_BYTES = 750e6
_MOST_BYTES = 8e9
_LEAST_USEFUL = 0.2  # share of the padded grid that is the tile itself
_STEP = 16


@dataclass(frozen=True)
class Plan:
    """`tile` and `halo` have a value for every axis: 1 and 0 for those that are not blurred."""

    shape: Shape
    region: Region
    tile: Shape
    halo: Shape
    task_bytes: int

    @property
    def counts(self) -> Shape:
        return tuple(math.ceil(n / side) for n, side in zip(regions.extent(self.region), self.tile, strict=True))

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def tile_at(self, index: Sequence[int]) -> Region:
        axes = zip(index, self.tile, self.region, strict=True)
        return tuple(slice(p.start + i * side, min(p.start + (i + 1) * side, p.stop)) for i, side, p in axes)

    def with_halo(self, tile: Region) -> Region:
        return regions.grown(tile, self.halo, self.shape)


def _grid_pixels(tile: Shape, halo: Shape, plane: Shape, kernels: Sequence[Kernel], padding: Padding) -> int:
    outer = tuple(min(side + 2 * depth, n) for side, depth, n in zip(tile, halo, plane, strict=True))
    return max(math.prod(padded_layout(outer, kernel, padding)[0]) for kernel in kernels)


def needed_halo(job: Job, calibrations: dict[int, Calibration] | None) -> Shape:
    halos, prior = [], METHODS[job.recipe.method].reach(job.recipe)
    kernels = {n: extremes(psf.field) if psf.field else [psf.kernel] for n, psf in job.blurs.items()}
    for channel, request, kernel in ((n, own, kernel) for n, own in job.requests.items() for kernel in kernels[n]):
        if calibrations:
            tuned = calibrations[channel].widest
            halo = halo_for(kernel, tuned.weights.smoothness, tuned.iterations, tuned.sky_photons, prior)
            halos.append((*halo[:-2], *(max(depth, tuned.flaws.padding.reach) for depth in halo[-2:])))
        else:
            halos.append(
                halo_for(
                    kernel, request.smoothness or 0.5, request.iterations or most_iterations(kernel.ndim, False), 0, prior
                )
            )
    return tuple(max(depths) for depths in zip(*halos, strict=True))


def make_plan(
    job: Job, calibrations: dict[int, Calibration] | None, room: float = math.inf, tile: Shape = (), halo: Shape = ()
) -> Plan:
    """`room` is the memory of one task. Without `calibrations`, the halo suits whatever tuning may choose.

    The automatic tile depends on `room` only where that is tight, so that the result is the same on any cluster.
    """
    layout, settings = job.layout, job.settings
    dimensions, plane = len(layout.spatial), layout.plane_shape
    wanted = tuple(regions.extent(job.region)[axis] for axis in layout.spatial)
    kernels = list({id(psf): psf.kernel for psf in job.blurs.values()}.values())
    needed = needed_halo(job, calibrations)
    given_halo = spread(halo or settings.halo, dimensions, "halo", "blurred axis")
    given_tile = spread(tile or settings.tile, dimensions, "tile", "blurred axis")
    if job.recipe.fit_background:
        given_tile = tuple(given or n for given, n in zip(given_tile, plane, strict=True))
    halo = tuple(
        min(need if given is None else given, n) for given, need, n in zip(given_halo, needed, plane, strict=True)
    )

    # Reading any part of a stored chunk holds the whole of it, packed and unpacked.
    decoding = max(
        2 * layer.dtype.itemsize * math.prod(map(min, layer.chunks, layer.shape)) for layer in job.mosaic.layers
    )
    per_pixel = _BYTES_PER_PIXEL + 8 * (len(job.mosaic.layers) - 1)
    kind = METHODS[job.recipe.method]
    per_pixel += 4 * kind.extra_planes(job.recipe, dimensions)
    padding = kind.padding(Weights(smoothness=0.5), job.recipe)
    fields = [psf.field for psf in job.blurs.values() if psf.field]
    padding = padding.varying() if fields else padding

    def size(tile: Shape) -> int:
        outer = tuple(min(side + 2 * depth, n) for side, depth, n in zip(tile, halo, plane, strict=True))
        varying = max((extra_floats(field, outer) for field in fields), default=0)
        return (per_pixel + 4 * varying) * _grid_pixels(tile, halo, plane, kernels, padding)

    def tile_of(side: int) -> Shape:
        # An axis is left whole where its halos would cost more than splitting saves.
        axes = zip(given_tile, wanted, halo, strict=True)
        return tuple(
            min(given, n) if given else n if n <= side + 2 * depth else _even(n, side) for given, n, depth in axes
        )

    def useful(tile: Shape) -> float:
        return math.prod(tile) / _grid_pixels(tile, halo, plane, kernels, padding)

    side = max(_PREFERRED_SIDE[dimensions], 4 * max(halo) // _STEP * _STEP)
    while side > _STEP and size(tile_of(side)) > min(room, _MOST_BYTES):
        side -= _STEP
    while side > _STEP and size(tile_of(side)) > _PREFERRED_BYTES and useful(tile_of(side - _STEP)) >= _LEAST_USEFUL:
        side -= _STEP
    tile = tile_of(side)
    if size(tile) > room:
        raise InputError(
            f"a tile of {describe_shape(tile)} with a halo of {describe_shape(halo)} needs {format_bytes(size(tile))}, "
            f"and a worker has {format_bytes(int(max(room, 0)))} free per thread; raise --memory-limit, use fewer "
            "--workers or --threads, or lower --tile or --halo"
        )
    if decoding > room:
        raise InputError(
            f"reading one chunk of the input takes {format_bytes(decoding)}, and a worker has "
            f"{format_bytes(int(max(room, 0)))} free per thread; raise --memory-limit, or `pisdask convert` it"
        )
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
    halo = tuple(depth * cut for depth, cut in zip(halo, split, strict=True))
    plan = Plan(layout.shape, job.region, layout.expand(tile, 1), layout.expand(halo, 0), size(tile))
    limits.TILES.check(plan.total, f"the image, cut into {describe_shape(tile)},")
    return plan


def check_room(job: Job, room: float) -> None:
    """Refuse, before any tuning, workers that could not even hold the mildest plan."""
    mildest = Calibration(Photometry(Camera()), Sky.of(1), Weights(), iterations=1)
    with warnings.catch_warnings(action="ignore"):
        make_plan(job, dict.fromkeys(job.requests, mildest), room)


def _even(length: int, side: int) -> int:
    """A side of at most `side` that leaves no sliver at the end."""
    return min(side, math.ceil(length / math.ceil(length / side) / _STEP) * _STEP)
