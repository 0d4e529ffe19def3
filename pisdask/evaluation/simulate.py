"""Writing a simulated observation and its truth, chunk by chunk."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy  # loads its slow subpackages on first use
from dask.system import CPU_COUNT

from pisdask import regions
from pisdask.errors import InputError
from pisdask.evaluation.scenes import draw
from pisdask.formats import saving, zarr_write
from pisdask.formats.image import Image, Pixels
from pisdask.pipeline.from_array import threads_mapper
from pisdask.pipeline.inputs.mosaic import open_mosaic
from pisdask.pipeline.inputs.psfs.prepared import PsfSources
from pisdask.psf.profiles import Kernel
from pisdask.regions import Region, Shape
from pisdask.settings.model import Settings
from pisdask.settings.values import AUTO

_CHUNK = {2: (512, 512), 3: (64, 128, 128)}


@dataclass(frozen=True)
class Simulation:
    """`peak` is the photons per pixel of a bright object before the blur, and `background` those of blank sky."""

    shape: Shape
    scene: str = "stars"
    psf: str = "gaussian:sigma=2"
    peak: float = 200.0
    background: float = 5.0
    seed: int = 0
    channels: int = 1


def simulate(simulation: Simulation, observed: Path, truth: Path, overwrite: bool = False) -> None:
    shape = simulation.shape
    if observed == truth:
        raise InputError(f"the observation and its truth would both be {truth}; choose another --truth")
    for path, other in ((observed, truth), (truth, observed)):
        saving.check_output(path, [other])
        if not saving.is_store(path) or path.name.lower().endswith(".ome.zarr"):
            raise InputError(
                f"{path} is no plain Zarr name; end it in .zarr, and use `pisdask convert` for other formats"
            )
        saving.check_replaceable(path, overwrite)
    chunks = tuple(map(min, _CHUNK[len(shape)], shape))
    clean = Image(Pixels(), shape, np.dtype(np.float32), ("z", "y", "x")[-len(shape) :], chunks)
    kernel = _kernel(simulation.psf, clean)
    if several := simulation.channels > 1:
        clean = replace(clean, shape=(simulation.channels, *shape), axes=("c", *clean.axes), chunks=(1, *chunks))
    with ExitStack() as stack:
        counts_draft, truth_draft = (stack.enter_context(saving.replacing(path)) for path in (observed, truth))
        zarr_write.create_array(counts_draft, replace(clean, dtype=np.dtype(np.uint32)), clean.chunks)
        zarr_write.create_array(truth_draft, clean, clean.chunks)

        def write(channel: int, region: Region) -> None:
            # The scene goes on beyond the image, so light enters from outside as it does on a real detector.
            outer = tuple(slice(p.start - n // 2, p.stop + n // 2) for p, n in zip(region, kernel.shape, strict=True))
            scene = simulation.peak / (1 + channel) * draw(simulation.scene, outer, simulation.seed + channel)
            mean = np.maximum(scipy.signal.fftconvolve(scene, kernel, "valid"), 0) + simulation.background
            rng = np.random.default_rng([simulation.seed, 1 + channel, *(part.start for part in region)])
            sharp = scene[regions.within(region, outer)] + simulation.background
            place = (slice(channel, channel + 1), *region) if several else region
            for draft, block in (
                (counts_draft, rng.poisson(mean).astype(np.uint32)),
                (truth_draft, sharp.astype(np.float32)),
            ):
                zarr_write.write_block(draft, place, block.reshape(regions.extent(place)))

        mapper = stack.enter_context(threads_mapper(CPU_COUNT))
        for batch in regions.grid(shape, regions.block_shape(shape, chunks, 2**26)):
            places = [regions.placed(chunk, batch) for chunk in regions.grid(regions.extent(batch), chunks)]
            for channel in range(simulation.channels):
                mapper(partial(write, channel), places)


def _kernel(psf: str, image: Image) -> Kernel:
    if psf.lower() == AUTO:
        raise InputError("--psf auto measures an image, and none exists yet; give a file or a model")
    sources = PsfSources(psf, image, Settings())
    kernel = sources.prepared(open_mosaic(image, sources.dimensions, Settings(), {}), [0])[0].kernel
    return kernel if kernel.ndim == len(image.shape) else kernel[None]
