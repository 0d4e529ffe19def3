"""A restoration's inputs, checked and put together before any work."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.sky import Sky
from pisdask.calibration.survey import Mapper
from pisdask.errors import InputError
from pisdask.formats.opening import as_image
from pisdask.formats.reader_parts.optics import describe_optics
from pisdask.images.beam import rebeamed
from pisdask.images.image import Image
from pisdask.images.layout import Layout
from pisdask.inputs.camera.frames import camera_files
from pisdask.inputs.fitted_psfs import FittedPsfs, checks_of, read_plane
from pisdask.inputs.maps.bits import resolved_bits
from pisdask.inputs.maps.census import count_bad_pixels
from pisdask.inputs.maps.own import with_own_maps
from pisdask.inputs.maps.uncertainty import NOISE_MAPS
from pisdask.inputs.mosaic import Mosaic, open_mosaic
from pisdask.inputs.recipes import MOST_ITERATIONS, ignored, recipe_of, resolution_in_pixels
from pisdask.inputs.region_option import parse_region
from pisdask.inputs.several.origins import Origins
from pisdask.inputs.wishes import aims_of, remarks, with_beam
from pisdask.measurement.aims import Aims
from pisdask.measurement.psf_fit.check import CheckedTuning
from pisdask.model.result import COVERAGE
from pisdask.monitor.events import Note
from pisdask.psf.blind.fitted import Fitted
from pisdask.psf.prepare import Psf
from pisdask.psf.readers.per_channel import ChannelPsfs, along_axes
from pisdask.regions import Region
from pisdask.settings.schema import CAMERA_NUMBERS, MAP_NAMES, NONE, Settings, flag, spread
from pisdask.settings.values import is_map
from pisdask.solvers.loop import METHODS
from pisdask.solvers.method import Recipe, Weights
from pisdask.tuning.channel import ChannelTuning, frames_of
from pisdask.tuning.request import Request

PER_CHANNEL = (
    "iterations",
    "sparsity",
    "smoothness",
    "points",
    "point_size",
    "point_share",
    "diffuse",
    "mu",
    "gain",
    "offset",
    "read_noise",
)
_MOST_WHOLE = 2**23  # voxels; with the margins of a widefield PSF, more would not fit into a worker


@dataclass(frozen=True)
class Job:
    settings: Settings
    recipe: Recipe
    mosaic: Mosaic
    region: Region
    requests: dict[int, Request]  # by channel, for those inside the region
    psf_sources: ChannelPsfs
    wishes: Aims
    notes: tuple[Note, ...] = ()  # on what was chosen for the user
    known_fits: Mapping[int, Fitted] = field(default_factory=dict)  # of an earlier run, or of a whole batch
    origins: Origins | None = None  # of an input that is made from several

    @property
    def layout(self) -> Layout:
        return self.mosaic.layout

    @cached_property
    def fitted(self) -> FittedPsfs:
        return FittedPsfs(self.psf_sources, self.mosaic, list(self.requests), self.settings, self.known_fits)

    @property
    def psfs(self) -> dict[int, Psf]:
        return self.fitted.psfs

    @cached_property
    def blurs(self) -> dict[int, Psf]:
        """The PSFs as the method applies them. A widefield PSF is split into core and haze, where that pays."""
        if METHODS[self.recipe.method].prefers_whole_psf and math.prod(self.layout.plane_shape) <= _MOST_WHOLE:
            return self.psfs
        parts = {psf: psf.in_parts(self.layout.plane_shape) for psf in set(self.psfs.values())}
        return {channel: parts[psf] for channel, psf in self.psfs.items()}

    @cached_property
    def aims(self) -> Aims:
        if self.wishes.linked and (passed := [channel for channel, psf in self.psfs.items() if psf.unchanged]):
            raise InputError(
                f"--link-channels cannot include channel {passed[0]}, which passes through unchanged; leave that "
                "channel out with --region, or give it a PSF"
            )
        return with_beam(self.wishes, self.blurs.values())

    @property
    def beam(self) -> dict[str, float]:
        """The FWHM of a point in the result, in pixels by axis. Empty unless that is the same for all points."""
        widths = self.aims.beam if self.aims.keep_noise else self.recipe.resolution
        return {self.mosaic.image.axes[axis]: width for axis, width in zip(self.layout.spatial, widths, strict=False)}

    def remarks(self) -> list[Note]:
        """On a fitted PSF, the resolution, the error and a radio map's beam."""
        found = [*self.fitted.remarks(), *remarks(self.aims, self.blurs.values(), given=bool(self.wishes.beam))]
        return found + [Note("beam", text) for text in [rebeamed(self.mosaic.image.meta, self.beam).note] if text]

    @property
    def bands(self) -> int:
        """The channels in one tile."""
        return len(self.requests) if self.wishes.linked else 1

    def check_maps(self) -> list[Note]:
        """Refuse a map that leaves nothing to restore, and say what each leaves out. It reads, so stage first."""
        found = self.origins.notes if self.origins else count_bad_pixels(self.mosaic, self.region, self.settings)
        return [*self.notes, *self.mosaic.decoder.frames.notes, *found]

    def staged(self, folder: Path) -> "Job":
        return replace(self, mosaic=self.mosaic.staged(folder))

    def calibrate(self, channel: int, mapper: Mapper) -> Calibration:
        read = partial(read_plane, self.mosaic.patch, self.layout, channel)
        return self.tuning(channel)(read, mapper)

    def tuning(self, channel: int) -> ChannelTuning:
        frames = frames_of(self.layout, self.mosaic.image.axes)
        request = self.requests[channel]
        if self.origins:  # each image's padding and stripes are already left out
            checks = replace(request.checks, padding=False, stripes=False, known=self.origins.coadd.noise(channel))
            request = replace(request, checks=checks)
        parts = request, self.blurs[channel], self.layout, frames
        softening = along_axes(self.settings.softening, self.mosaic, list(self.requests), "softening", 0.0)[channel]
        return CheckedTuning(*parts, None if channel in self.fitted.fits else self.psfs[channel], softening)


def maps_of(settings: Settings) -> dict[str, Any]:
    """The files or arrays that go with the image."""
    images = [background for background in settings.background if is_map(background)]
    if images and len(settings.background) > 1:
        raise InputError("--background has an image and further values; give one image that holds all channels")
    named = {name: getattr(settings, name) for name in MAP_NAMES} | {"background": images[0] if images else None}
    maps = {name: source for name, source in named.items() if source is not None}
    maps = {name: source for name, source in maps.items() if not (isinstance(source, str) and source == NONE)}
    if len(noise := [flag(name) for name in NOISE_MAPS if name in maps]) > 1:
        raise InputError(f"{' and '.join(noise)} each say how noisy the pixels are; give one of them")
    return maps


def map_files(settings: Settings) -> list[str]:
    """All that are read besides the image and the PSF."""
    return [source for source in maps_of(settings).values() if isinstance(source, str)] + camera_files(settings)


def resolve_maps(image: Image, settings: Settings) -> tuple[Settings, list[Note]]:
    """The settings with the file's own maps and the mask's bad bits spelled out."""
    settings, notes = with_own_maps(image, settings)
    source = maps_of(settings).get("mask")
    if source is None:
        if settings.mask_bits is not None:
            raise InputError("--mask-bits needs a mask, and the input brings none; give one with --mask")
        return settings, notes
    mask = as_image(source, "--mask")
    if mask.hdu is not None and (mask.pixels.file(), mask.hdu) == (image.pixels.file(), image.hdu):
        raise InputError(f"--mask {source} is the input image itself; name the mask's extension, as in file.fits[DQ]")
    return settings.model_copy(update={"mask_bits": resolved_bits(settings.mask_bits, mask)}), notes


def assemble(image: Image, psf: Any, settings: Settings, arrange: Callable[[Image], Image] | None = None) -> Job:
    """`arrange` puts the axes in the order that the output's format needs."""
    if COVERAGE in settings.layers:
        raise InputError("--layers coverage counts the images of `pisdask combine`; leave it out for a single one")
    settings, notes = resolve_maps(image, settings)
    if optics := describe_optics(image.meta):
        notes = [Note("optics", optics), *notes]
    sources = ChannelPsfs(psf, image, settings, METHODS[settings.method].needs_one_psf)
    mosaic = open_mosaic(sources.image, sources.dimensions, settings, maps_of(settings))
    return job_on(mosaic, sources, settings, notes, arrange)


def job_on(
    mosaic: Mosaic,
    sources: ChannelPsfs,
    settings: Settings,
    notes: Sequence[Note],
    arrange: Callable[[Image], Image] | None,
) -> Job:
    recipe, region = recipe_of(settings), parse_region(settings.region, mosaic.image)
    if arrange:
        mosaic, region = mosaic.arranged(arrange, region)
    channels = mosaic.layout.channels_in(region)
    if settings.resolution and not settings.keep_noise and "resolution" in METHODS[recipe.method].reads:
        recipe = replace(recipe, resolution=resolution_in_pixels(settings.resolution, mosaic))
    for name in ("tile", "halo"):
        spread(getattr(settings, name), sources.dimensions, name, "blurred axis")

    def by_channel(name: str) -> dict[int, Any]:
        values = getattr(settings, name)
        numbers = range(mosaic.layout.channels) if len(values) == mosaic.layout.channels else channels
        return dict(zip(numbers, spread(values, len(numbers), name, "channel"), strict=True))

    values, backgrounds = {name: by_channel(name) for name in PER_CHANNEL}, by_channel("background")
    for name in CAMERA_NUMBERS:
        values[name] = {n: mosaic.decoder.frames.number(name, n, own) for n, own in values[name].items()}
    for name, unused in asdict(Weights()).items():
        if name in values and name not in METHODS[recipe.method].reads:
            if any(values[name].values()):
                ignored(name, recipe.method)
            values[name] = dict.fromkeys(channels, unused)
    if recipe.stop:
        values["iterations"] = {channel: count or MOST_ITERATIONS for channel, count in values["iterations"].items()}
    requests = {
        channel: Request(
            recipe,
            **{name: values[name][channel] for name in PER_CHANNEL},
            sky=_sky(backgrounds[channel]),
            checks=checks_of(settings),
        )
        for channel in channels
    }
    sources.check(mosaic, channels)
    if any(along_axes(settings.softening, mosaic, channels, "softening", 0.0).values()) and recipe.method != "pis":
        ignored("softening", recipe.method)
    wishes = aims_of(settings, recipe, mosaic, len(channels))
    return Job(settings, recipe, mosaic, region, requests, sources, wishes, tuple(notes))


def _sky(background: Any) -> Sky | None:
    if background is None:
        return None
    if is_map(background):
        return Sky.of(0)  # the patches bring the image
    return Sky.parse(background) if isinstance(background, str) else Sky(((background,),))
