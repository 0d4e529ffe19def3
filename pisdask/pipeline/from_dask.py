"""A lazy restoration of a Dask array: tuning is a task of the graph, on which every tile depends."""

import itertools
import math
import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import delayed

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.patch import Patch
from pisdask.errors import InputError
from pisdask.images.image import Image
from pisdask.inputs.fitted_psfs import read_plane
from pisdask.inputs.job import Job
from pisdask.inputs.mosaic import Decoder, single
from pisdask.model.result import IMAGE
from pisdask.pipeline.lazy_verdict import JudgedRestorer, warn_the_caller
from pisdask.pipeline.outputs.poor_fit import Setup, tuning_warnings
from pisdask.pipeline.tiling.overlap import Tiles
from pisdask.pipeline.tiling.plan import make_plan
from pisdask.pipeline.tiling.tile import Restorer
from pisdask.regions import Region, Shape
from pisdask.tuning.channel import ChannelTuning, in_turn


def restore_lazily(job: Job) -> Any:
    if job.settings.history is not None:
        raise InputError("history cannot be kept for a lazy result; restore a NumPy array, or use restore_file")
    layout, plan = job.layout, make_plan(job, None)
    # A task cannot read a Dask array, so the overlap must hold all that a tile reaches for.
    outer = regions.grown(job.region, plan.reach, plan.shape)
    tiles = Tiles(tuple(map(_edges, outer, plan.tile, plan.reach)), outer, plan.halo, plan.reach)
    layers = da.stack([da.broadcast_to(_lazy(layer, plan.tile), layout.shape) for layer in job.mosaic.layers])
    calibrations = {channel: _calibration(job, channel, layers) for channel in job.requests}
    count = math.prod(len(line) - 1 for line in tiles.edges)
    untuned = JudgedRestorer(Restorer.of(job, {}), Setup.of(job), uuid.uuid4().hex, count)
    restorer = delayed(partial(_with_calibrations, untuned))(calibrations)
    restored = tiles.restored(layers[:, *tiles.covered].rechunk((-1, *tiles.chunks)), restorer)
    return tiles.plane(restored, IMAGE)[regions.within(job.region, outer)]


def _with_calibrations(untuned: JudgedRestorer, calibrations: dict[int, Calibration]) -> JudgedRestorer:
    return replace(untuned, restorer=replace(untuned.restorer, calibrations=calibrations))


def _edges(part: slice, side: int, depth: int) -> Shape:
    """Of tiles that are all as thick as the overlap, since a Dask array has nothing beyond its ends."""
    starts = range(part.start, part.stop, max(side, depth))
    return *(start for start in starts if start == part.start or part.stop - start >= depth), part.stop


def _lazy(layer: Image, tile: Shape) -> Any:
    array = layer.pixels.lazy()
    if array is None:
        chunks = da.core.normalize_chunks(tuple(map(min, tile, layer.shape)), layer.shape)
        array = da.map_blocks(partial(_read, layer), chunks=chunks, meta=np.empty((0,) * len(chunks), layer.dtype))
    return array.map_blocks(single, meta=np.empty((0,) * array.ndim, np.float32))


def _read(layer: Image, block_info: dict[Any, Any]) -> Any:
    return layer.read(tuple(itertools.starmap(slice, block_info[None]["array-location"])))


def _calibration(job: Job, channel: int, layers: Any) -> Any:
    tuning = job.tuning(channel)
    places = [job.layout.locate(channel, *block) for block in tuning.blocks()]
    tune = partial(_tune, job.mosaic.decoder, tuning, channel, places)
    return delayed(tune, name=f"tune-{tokenize(tune, layers)}")([layers[:, *place] for place in places])


def _tune(
    decoder: Decoder, tuning: ChannelTuning, channel: int, places: Sequence[Region], blocks: Sequence[Floats]
) -> Calibration:
    def patch(region: Region) -> Patch:
        for place, block in zip(places, blocks, strict=True):
            if all(p.start <= r.start and r.stop <= p.stop for p, r in zip(place, region, strict=True)):
                return decoder.patch(block[:, *regions.within(region, place)], region)
        raise LookupError(f"{region} lies outside the surveyed blocks")

    calibration = tuning(partial(read_plane, patch, decoder.layout, channel), in_turn, attempts=1)
    for message in tuning_warnings([calibration]):
        warn_the_caller(message)
    return calibration
