"""Writing modelled and measured PSFs to files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pisdask.errors import InputError
from pisdask.formats import saving
from pisdask.formats.file_names import file_of
from pisdask.formats.opening import open_image
from pisdask.images.image import Image, Pixels, Selection, from_array
from pisdask.images.layout import as_plane
from pisdask.inputs.fitted_psfs import FittedPsfs
from pisdask.inputs.job import map_files, maps_of, resolve_maps
from pisdask.inputs.maps.census import count_bad_pixels
from pisdask.inputs.mosaic import Mosaic, open_mosaic
from pisdask.inputs.region_option import parse_region
from pisdask.monitor.events import Listener, Note
from pisdask.psf import geometry
from pisdask.psf.parametric import registry
from pisdask.psf.prepare import Psf
from pisdask.psf.readers.base import is_file
from pisdask.psf.readers.from_stars import measured_dimensions
from pisdask.psf.readers.per_channel import ChannelPsfs
from pisdask.psf.stars.measuring import measure
from pisdask.psf.varying import grid_file
from pisdask.psf.varying.field import Field
from pisdask.settings.schema import Settings, spread
from pisdask.settings.values import AUTO
from pisdask.storage.places import locate
from pisdask.units import Size


@dataclass(frozen=True)
class Written:
    """One PSF, or one for each channel, and the names of their axes."""

    psfs: Sequence[Psf]
    axes: tuple[str, ...]
    notes: Sequence[Note] = ()


def _target(output: str, inputs: Sequence[str], settings: Settings) -> Path:
    path = locate(output)
    saving.check_output(path, map(file_of, inputs))
    saving.check_replaceable(path, settings.overwrite)
    return path


def write_model(spec: str, output: str, like: str | None, at: str | None, settings: Settings) -> Written:
    """`at` names the one place whose PSF is wanted."""
    if spec.lower() == AUTO and not like:
        raise InputError("auto is found from an image; name it with --like, or use `pisdask psf extract INPUT OUTPUT`")
    target = _target(output, [name for name in (like, spec) if name and is_file(name)], settings)
    if settings.psf_refine and not like:
        raise InputError("--psf-refine needs an image to fit the PSF to; name it with --like")
    if like:
        image = open_image(like, Selection(settings.hdu, settings.series, settings.axes))
    else:
        image = Image(Pixels(), (1, 1, 1), np.dtype(np.float32), ("dim_0", "y", "x"), (1, 1, 1))
        settings = settings.model_copy(update={"psf_refine": False})
    sources = ChannelPsfs(spec, image, settings)
    mosaic = open_mosaic(sources.image, sources.dimensions, settings, {})
    found = FittedPsfs(sources, mosaic, range(mosaic.layout.channels if like else sources.count), settings, {})
    with TemporaryDirectory(prefix="pisdask-") as folder:
        if found.wanted:  # on the pixels that a run would use
            settings = resolve_maps(image, settings)[0]
            readable = open_mosaic(sources.image, sources.dimensions, settings, maps_of(settings))
            found = replace(found, mosaic=readable.staged(Path(folder)))
        psfs = list(found.psfs.values())
    if len(set(psfs)) == 1:
        psfs = psfs[:1]
    if at is not None:
        psfs = [_at(psf, _place(at, mosaic.space), at) for psf in psfs]
    spacing = _spacing(mosaic) | (registry.pixel_sizes(spec) if registry.is_model(spec) else {})
    return replace(_save(psfs, mosaic, spacing, target, settings.overwrite), notes=found.remarks())


def _place(text: str, space: Sequence[str]) -> list[float]:
    try:
        place = dict(zip("xyz", map(float, reversed(text.split(","))), strict=False))
    except ValueError:
        place = {}
    if text.count(",") != len(space) - 1 or not place or not np.isfinite(list(place.values())).all():
        raise InputError(f"--at is {text!r}; give a position in pixels as {','.join('zyx'[-len(space) :])}")
    return [place[axis] for axis in space]


def _at(psf: Psf, place: Sequence[float], text: str) -> Psf:
    return Psf(psf.field.at(place), (*psf.notes, f"at {text}")) if psf.field else psf


def write_measured(
    source: str, output: str, size: str | None, settings: Settings, single: bool, listener: Listener
) -> Written:
    """Positions are those of `source`, whatever the region. `single` asks for one PSF even where it varies."""
    image = open_image(source, Selection(settings.hdu, settings.series, settings.axes))
    target = _target(output, [source, *map_files(settings)], settings)
    if size is not None and not re.fullmatch(r"([3-9]|[1-9]\d\d?)(,([3-9]|[1-9]\d\d?))*", size):
        raise InputError(f"--size is {size!r}; give lengths from 3 to 999, such as 25 or 31,15,15")
    settings, notes = resolve_maps(image, settings)
    mosaic = open_mosaic(image, measured_dimensions(image, str(size).count(",") == 2), settings, maps_of(settings))
    lengths = spread(tuple(map(int, size.split(","))), len(mosaic.layout.spatial), "size", "axis") if size else None
    with TemporaryDirectory(prefix="pisdask-") as folder:
        mosaic, region = mosaic.staged(Path(folder)), parse_region(settings.region, mosaic.image)
        for note in (*notes, *count_bad_pixels(mosaic, region, settings)):
            listener(note)
        mosaic = mosaic.cropped(region)
        psfs = [measure(mosaic, channel, lengths, single) for channel in range(mosaic.layout.channels)]
    corner = [-region[axis].start for axis in mosaic.layout.spatial]
    psfs = [replace(psf, field=psf.field and psf.field.seen_from(corner)) for psf in psfs]
    return _save(psfs, mosaic, _spacing(mosaic), target, settings.overwrite)


def _spacing(mosaic: Mosaic) -> dict[str, Size]:
    return as_plane(mosaic.image, len(mosaic.space)).meta.spacing


def _save(psfs: Sequence[Psf], mosaic: Mosaic, sizes: dict[str, Size], target: Path, overwrite: bool) -> Written:
    space = mosaic.space
    if any(psf.field for psf in psfs):
        order = [space.index(axis) for axis in "zyx"[-len(space) :]]
        image = grid_file.as_image([(psf.field or Field.of(psf.kernel)).transposed(order) for psf in psfs])
    else:
        stack = geometry.stacked([psf.kernel for psf in psfs]).astype(np.float32)
        image = from_array(stack).renamed(("c", *space)).arranged(("c", *space) if len(psfs) > 1 else space)
    spacing = {axis: size for axis, size in sizes.items() if axis in space}
    saving.save_image(replace(image, meta=image.meta.replace(spacing=spacing)), target, overwrite=overwrite)
    return Written(psfs, space)
