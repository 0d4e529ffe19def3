"""Writing modelled and measured PSFs to files."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pisdask.errors import InputError
from pisdask.formats import saving
from pisdask.formats.file_names import file_of
from pisdask.formats.image import Choice, Image, Pixels, from_array
from pisdask.formats.metadata import Metadata
from pisdask.formats.opening import open_image
from pisdask.formats.places import locate
from pisdask.monitor.events import Listener
from pisdask.pipeline.inputs.job import maps_of, resolve_maps
from pisdask.pipeline.inputs.maps.census import count_bad_pixels
from pisdask.pipeline.inputs.mosaic import Mosaic, open_mosaic
from pisdask.pipeline.inputs.psfs.prepared import PsfSources
from pisdask.pipeline.inputs.psfs.readers.from_stars import measure, measured_dimensions
from pisdask.pipeline.inputs.region import parse_region
from pisdask.psf import models
from pisdask.psf.prepare import Psf
from pisdask.settings.model import Settings, spread
from pisdask.settings.values import AUTO, is_file


def _target(output: str, inputs: Sequence[str], settings: Settings) -> Path:
    path = locate(output)
    saving.check_output(path, map(file_of, inputs))
    saving.check_replaceable(path, settings.overwrite)
    return path


def write_model(spec: str, output: str, like: str | None, settings: Settings) -> list[str]:
    """Returns a description of each channel's PSF."""
    if spec.lower() == AUTO:
        raise InputError("auto is measured from an image; use `pisdask psf extract INPUT OUTPUT`")
    target = _target(output, [name for name in (like, spec) if name and is_file(name)], settings)
    if like:
        image = open_image(like, Choice(settings.hdu, settings.series, settings.axes))
    else:
        image = Image(Pixels(), (1, 1, 1), np.dtype(np.float32), ("dim_0", "y", "x"), (1, 1, 1))
    sources = PsfSources(spec, image, settings)
    mosaic = open_mosaic(sources.image, sources.dimensions, settings, {})
    psfs = list(sources.prepared(mosaic, range(mosaic.layout.channels)).values())
    if len(set(psfs)) == 1:
        psfs = psfs[:1]
    spacing = mosaic.image.meta.spacing | (models.pixel_sizes(spec) if models.is_model(spec) else {})
    return _save(psfs, mosaic, Metadata(spacing=spacing), target, settings.overwrite)


def write_measured(source: str, output: str, size: str | None, settings: Settings, listener: Listener) -> list[str]:
    image = open_image(source, Choice(settings.hdu, settings.series, settings.axes))
    target = _target(output, [source, *maps_of(settings).values()], settings)
    if size is not None and not re.fullmatch(r"([3-9]|[1-9]\d\d?)(,([3-9]|[1-9]\d\d?))*", size):
        raise InputError(f"--size is {size!r}; give lengths from 3 to 999, such as 25 or 31,15,15")
    settings, notes = resolve_maps(image, settings)
    mosaic = open_mosaic(image, measured_dimensions(image), settings, maps_of(settings))
    lengths = spread(tuple(map(int, size.split(","))), len(mosaic.layout.spatial), "size", "axis") if size else None
    with TemporaryDirectory(prefix="pisdask-") as folder:
        mosaic, region = mosaic.staged(Path(folder)), parse_region(settings.region, mosaic.image)
        for note in (*notes, *count_bad_pixels(mosaic, region, settings)):
            listener(note)
        mosaic = mosaic.cropped(region)
        psfs = [measure(mosaic, channel, lengths) for channel in range(mosaic.layout.channels)]
    return _save(psfs, mosaic, Metadata(spacing=mosaic.image.meta.spacing), target, settings.overwrite)


def _save(psfs: Sequence[Psf], mosaic: Mosaic, meta: Metadata, target: Path, overwrite: bool) -> list[str]:
    space = mosaic.space
    shape = np.max([psf.kernel.shape for psf in psfs], 0)
    stack = np.array(
        [np.pad(psf.kernel, [(n // 2,) * 2 for n in shape - psf.kernel.shape]) for psf in psfs], np.float32
    )
    image = from_array(stack).renamed(("c", *space)).arranged(("c", *space) if len(psfs) > 1 else space)
    meta = meta.replace(spacing={axis: size for axis, size in meta.spacing.items() if axis in space})
    saving.save_image(replace(image, meta=meta), target, overwrite=overwrite)
    return [str(psf) for psf in psfs]
