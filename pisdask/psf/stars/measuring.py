"""Reading a bounded part of a channel, for what its stars or beads say of the PSF."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.errors import InputError
from pisdask.images import sampling
from pisdask.images.layout import LaidOut
from pisdask.psf.prepare import Psf
from pisdask.psf.stars.cutouts import Star, isolated
from pisdask.psf.stars.extract import MEASURED, Sample
from pisdask.psf.stars.finder import find_blindly
from pisdask.psf.stars.variation import Variation
from pisdask.psf.varying.prepare_field import settled
from pisdask.regions import Region, Shape

_SAMPLE_PIXELS = 2**24
_SAMPLE_BLOCK = {2: (1024, 1024), 3: (128, 256, 256)}  # deep in 3-D, since a bead must lie whole in one
_SWEEP_PIXELS, _SWEEP_STARS = 2**28, 2**15  # a few minutes of one core, for a mosaic that takes hours
_SWEEP_BLOCK = {2: (256, 256), 3: (128, 128, 128)}


def measure(mosaic: LaidOut, channel: int, size: Shape | None = None, single: bool = False) -> Psf:
    """Where a sample proves that the PSF varies, the whole plane is then swept for stars, a block at a time.

    It is the image's `own` only if its sources pass for points.
    """
    patches, origins = wide_sample(mosaic, channel)
    sample, shape = Sample.of(patches, size, origins), mosaic.layout.plane_shape
    del patches
    variation = Variation(sample.stars, sample.width, mosaic.space.index("z") if len(shape) == 3 else None, single)
    if variation.proven and (len(origins) > 1 or math.prod(shape) > _SAMPLE_PIXELS):
        variation.add(_swept(mosaic, channel, sample))
    if not variation.proven:
        kernel, used = variation.mean()
        return Psf(kernel, (f"{MEASURED} {used} of {sample.sources} sources",), own=variation.is_of_points)
    psf = settled(variation.field(shape), regions.whole(shape), [f"{MEASURED} {variation.used} sources"])
    return replace(psf, own=True)


def shows_points(patches: Sequence[Floats], origins: Sequence[Shape]) -> bool:
    try:
        sample = Sample.of(patches, None, origins)
    except InputError:
        return False
    return Variation(sample.stars, sample.width, None, single=False).is_of_points


def _read(mosaic: LaidOut, channel: int, plane: int, part: Region) -> tuple[Floats, Shape]:
    return mosaic.values(mosaic.layout.locate(channel, plane, part)), tuple(own.start for own in part)


def wide_sample(mosaic: LaidOut, channel: int) -> tuple[list[Floats], list[Shape]]:
    """Patches, and where they start."""
    layout = mosaic.layout
    blocks = sampling.blocks(layout.planes, layout.plane_shape, _SAMPLE_BLOCK[len(layout.spatial)])
    count = max(1, _SAMPLE_PIXELS // math.prod(regions.extent(blocks[0][1])))
    taken = [
        _read(mosaic, channel, *blocks[i]) for i in sorted(np.random.default_rng(0).permutation(len(blocks))[:count])
    ]
    return [patch for patch, _ in taken], [origin for _, origin in taken]


def _swept(mosaic: LaidOut, channel: int, sample: Sample) -> Iterator[list[Star]]:
    """The brightest stars of each block. The blocks cover the middle plane, or lie evenly spread over it."""
    shape, radii = mosaic.layout.plane_shape, np.array(sample.stars[0].stamp.shape) // 2
    sides = np.minimum(np.maximum(_SWEEP_BLOCK[len(shape)], 8 * radii), shape)
    counts = np.ceil(shape / sides).astype(int)
    while math.prod(counts.tolist()) > max(_SWEEP_PIXELS // math.prod(sides.tolist()), 1):
        counts[np.where(counts > 1, counts / shape, 0).argmax()] -= 1
    starts = [np.linspace(0, n - side, count).astype(int) for n, side, count in zip(shape, sides, counts, strict=True)]
    for index in np.ndindex(*counts):
        block = tuple(
            slice(int(line[i]), int(line[i] + side)) for line, i, side in zip(starts, index, sides, strict=True)
        )
        patch, origin = _read(mosaic, channel, mosaic.layout.planes // 2, regions.grown(block, radii.tolist(), shape))
        if np.isfinite(patch).any():
            most = _SWEEP_STARS // math.prod(counts.tolist())
            yield isolated(find_blindly(patch, sample.width), sample.width, radii, origin, most)
