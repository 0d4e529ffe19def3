"""Writing a simulated observation with its truth, maps and PSF, chunk by chunk."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from dask.system import CPU_COUNT

from pisdask import limits, regions
from pisdask.errors import InputError
from pisdask.evaluation.observation import Simulation, effective_psf, observe
from pisdask.formats import saving
from pisdask.formats.file_names import file_of
from pisdask.formats.zarr import write as zarr_write
from pisdask.images.image import Image, Pixels, from_array
from pisdask.inputs.mosaic import open_mosaic
from pisdask.pipeline.from_array import threads_mapper
from pisdask.psf.readers.base import is_file
from pisdask.psf.readers.per_channel import ChannelPsfs
from pisdask.psf.varying import grid_file
from pisdask.psf.varying.field import Field
from pisdask.regions import Region
from pisdask.settings.schema import Settings
from pisdask.settings.values import AUTO

_CHUNK = {2: (512, 512), 3: (64, 128, 128)}


def beside(observed: Path, name: str) -> Path:
    return observed.with_name(f"{observed.stem}-{name}{observed.suffix}")


def simulate(simulation: Simulation, observed: Path, truth: Path, overwrite: bool = False) -> dict[str, Path]:
    """Returns where each layer went, and the effective PSF of resampled data."""
    shape = simulation.shape
    limits.AXIS_LENGTH.check(max(shape), "--shape")
    limits.PIXELS.check(simulation.channels * math.prod(shape), "--shape")
    names = [*simulation.layers, *(["psf"] if simulation.flaws.resample else [])]
    paths = {name: beside(observed, name) for name in names} | {"observed": observed, "truth": truth}
    _check_paths(paths, [file_of(simulation.psf)] if is_file(simulation.psf) else [], overwrite)
    chunks = tuple(map(min, _CHUNK[len(shape)], shape))
    image = Image(Pixels(), shape, np.dtype(np.float32), ("z", "y", "x")[-len(shape) :], chunks)
    field = _field(simulation.psf, image)
    if several := simulation.channels > 1:
        image = replace(image, shape=(simulation.channels, *shape), axes=("c", *image.axes), chunks=(1, *chunks))
    with ExitStack() as stack:
        drafts = {name: stack.enter_context(saving.replacing(path, overwrite)) for name, path in paths.items()}
        for name, dtype in simulation.layers.items():
            zarr_write.create_array(drafts[name], replace(image, dtype=dtype), image.chunks)
        if "psf" in drafts:
            kernels = np.array([effective_psf(kernel, simulation.flaws) for kernel in field.stack])
            psf = from_array(kernels[0]).renamed(image.axes[-len(shape) :])
            psf = grid_file.as_image([field.with_stack(kernels)]) if len(kernels) > 1 else psf
            zarr_write.write_zarr(psf, drafts["psf"])

        def write(channel: int, region: Region) -> None:
            place = (slice(channel, channel + 1), *region) if several else region
            for name, block in observe(simulation, field, channel, region).items():
                zarr_write.write_block(drafts[name], place, block.reshape(regions.extent(place)))

        mapper = stack.enter_context(threads_mapper(CPU_COUNT))
        for batch in regions.grid(shape, regions.block_shape(shape, chunks, 2**26)):
            places = [regions.placed(chunk, batch) for chunk in regions.grid(regions.extent(batch), chunks)]
            for channel in range(simulation.channels):
                mapper(partial(write, channel), places)
    return paths


def _check_paths(paths: dict[str, Path], inputs: list[Path], overwrite: bool) -> None:
    for name, path in paths.items():
        if name != "truth" and path == paths["truth"]:
            what = "observation" if name == "observed" else name
            raise InputError(f"the {what} and its truth would both be {path}; choose another --truth")
    for path in paths.values():
        saving.check_output(path, [*inputs, *(other for other in paths.values() if other != path)])
        if not saving.is_store(path) or path.name.lower().endswith(".ome.zarr"):
            raise InputError(
                f"{path} is no plain Zarr name; end it in .zarr, and use `pisdask convert` for other formats"
            )
        saving.check_replaceable(path, overwrite)


def _field(psf: str, image: Image) -> Field:
    if psf.lower() == AUTO:
        raise InputError("--psf auto measures an image, and none exists yet; give a file or a model")
    sources = ChannelPsfs(psf, image, Settings())
    own = sources.prepared(open_mosaic(image, sources.dimensions, Settings(), {}), [0], 0)
    field = own.field or Field.of(own.kernel)
    return (
        field if field.ndim == len(image.shape) else Field(field.kernels[None, :, :, None], (np.zeros(1), *field.nodes))
    )
