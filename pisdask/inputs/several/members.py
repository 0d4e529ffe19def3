"""Each of the images, opened with its maps, and the check that all show one band in one unit."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pisdask.errors import InputError, RunError, reason
from pisdask.formats.listed_images import filled
from pisdask.formats.objects.carrier import Carrier
from pisdask.formats.opening import hold, open_image
from pisdask.images.image import Image, Selection
from pisdask.images.layout import layout_of
from pisdask.images.metadata import Metadata, card_of
from pisdask.inputs.camera.frames import frames_in
from pisdask.inputs.job import maps_of, resolve_maps
from pisdask.inputs.maps.own import with_maps
from pisdask.inputs.mosaic import DATA, Mosaic, open_mosaic, single
from pisdask.inputs.several.naming import Named, detached, for_each, psfs_for_each
from pisdask.joint.frame import Raw
from pisdask.monitor.events import Note
from pisdask.psf.readers.per_channel import ChannelPsfs
from pisdask.regions import Region, describe_shape
from pisdask.settings.schema import Settings

_BANDS = ("FILTER", "FILTER1", "FILTER2", "FILTNAM1", "PUPIL", "BAND", "FPA.FILTER")
_NO_UNIT = re.compile(r"\W|s\b")  # what may differ between two spellings of one unit
_PIXEL_UNITS = ("adu", "dn", "count", "ct")


@dataclass(frozen=True, eq=False)
class Member:
    """`settings` name its own maps. `psf` has one source, or one for each channel."""

    named: Named
    mosaic: Mosaic
    psf: list[Any]
    settings: Settings
    notes: Sequence[Note]

    @property
    def image(self) -> Image:
        return self.mosaic.image

    @property
    def axes(self) -> tuple[str, ...]:
        """The blurred ones."""
        return tuple(self.image.axes[axis] for axis in self.mosaic.layout.spatial)

    @property
    def optics(self) -> Hashable:
        """Members for which this is equal have the same PSF, unless that is measured."""
        return _optics(self.image, self.psf)

    def staged(self, folder: Path) -> "Member":
        return replace(self, mosaic=self.mosaic.staged(folder))

    def reader(self) -> "MemberReader":
        layers = tuple(replace(layer, meta=Metadata(), record=None) for layer in self.mosaic.layers)
        return MemberReader(replace(self.mosaic, layers=layers), self.named.label)


@dataclass(frozen=True, eq=False)
class MemberReader:
    """Without the metadata, which would travel with every task."""

    mosaic: Mosaic
    label: str

    @property
    def planes(self) -> int:
        return self.mosaic.layout.planes

    def raw(self, channel: int, plane: int, part: Region) -> Raw:
        decoder, region = self.mosaic.decoder, self.mosaic.layout.locate(channel, plane, part)
        try:
            block = self.mosaic.read(region)
        except Exception as error:  # each reader and codec has its own errors
            raise RunError(f"{self.label} cannot be read ({reason(error)}); mend it or leave it out") from error
        layers = decoder.layers(block)
        given = layers[DATA]
        absent = ~np.isfinite(given) & (layers["mask"] == 0 if "mask" in layers else True)
        if decoder.nodata is not None:
            absent |= given == single(decoder.nodata)
        if decoder.noise_map:  # a coadd's blank parts
            absent |= (given == 0) & ~np.isfinite(layers[decoder.noise_map])
        if "exposure" in layers:
            absent |= ~(layers["exposure"] > 0)
        clipped = given >= single(np.nan if decoder.saturation is None else decoder.saturation)
        return Raw(decoder.patch(block, region), given, absent, clipped & ~absent)


def _optics(image: Image, psf: Sequence[Any]) -> Hashable:
    meta = image.meta
    sources = (own if isinstance(own, str) else _content(own) for own in psf)
    lens = meta.numerical_aperture, meta.immersion_index, meta.magnification
    sizes = [(axis, f"{size.value:.3g}", size.unit) for axis, size in meta.spacing.items() if axis in "zyx"]
    channels = [own.model_dump(exclude={"window", "color", "name"}) for own in meta.channels]
    return *sources, image.axes, image.shape, repr((lens, sizes, channels))


def _content(psf: Any) -> Hashable:
    if isinstance(psf, Image):
        return _content(psf.read()), psf.axes, repr(psf.meta)
    return (psf.shape, psf.dtype.str, hash(psf.tobytes())) if isinstance(psf, np.ndarray) else id(psf)


def opened(named: Named, settings: Settings) -> tuple[Image, Carrier | None]:
    if isinstance(named.source, str):
        return open_image(named.source, Selection(settings.hdu, settings.series, settings.axes)), None
    held = hold(named.source, named.label, settings.hdu)
    return held.image.labelled(settings.axes), held


def open_members(
    inputs: Sequence[Named], psfs: Any, maps: Mapping[str, list[Any]], settings: Settings, seen: Callable[[Image], None]
) -> tuple[list[Member], Carrier | None]:
    """With the first one's object, if any. `seen` gets each image and map before any of its pixels is read."""
    first, kept = opened(inputs[0], settings)
    if psfs is None and all(getattr(own.source, "psf", None) is not None for own in inputs):
        psfs = [[own.source.psf] for own in inputs]
    flat = first.with_plane()
    channels = flat.length("c") if "c" in flat.axes or len(flat.shape) < 4 else layout_of(flat, 2).channels
    sources = detached(psfs_for_each(psfs, inputs, len(first.shape), channels))
    given = {name: for_each(name, values, inputs) for name, values in maps.items()}
    known: dict[Hashable, tuple[tuple[str, ...], int]] = {}
    members = []
    for number, (named, psf) in enumerate(zip(inputs, sources, strict=True)):
        try:
            image, held = opened(named, settings) if number else (first, kept)
            seen(image)
            own = {
                name: (values[number],) if name == "background" else values[number] for name, values in given.items()
            }
            own |= _own_frames(settings, named, number, len(inputs), channels)
            asked = settings.model_copy(update=own) if own else settings
            asked, brought = with_maps(held.maps, image, asked) if held and held.maps else (asked, [])
            chosen, notes = resolve_maps(image, asked)
            if (optics := _optics(image, psf)) not in known:
                read = ChannelPsfs(psf, image, chosen)
                known[optics] = read.image.axes, read.dimensions
            axes, dimensions = known[optics]
            mosaic = open_mosaic(
                image if axes == image.axes else image.renamed(axes), dimensions, chosen, maps_of(chosen)
            )
        except InputError as error:
            raise InputError(str(error) if named.label in str(error) else f"for {named.label}, {error}") from error
        for layer in mosaic.layers[1:]:
            seen(layer)
        travelling = replace(named, source=None) if held else named  # a member is sent to workers
        members.append(Member(travelling, mosaic, psf, chosen, [*brought, *notes]))
    _check_alike(members)
    return members, kept


def _own_frames(settings: Settings, named: Named, number: int, images: int, channels: int) -> dict[str, Any]:
    """Of one of the `images`. A camera's frames are for each channel, or else for each image."""
    own = {
        name: given[number : number + 1] if len(given) == images != channels else given
        for name, given in frames_in(settings).items()
    }
    return {name: tuple(filled(given, named.stem)) for name, given in own.items()}


def _unit(member: Member) -> str | None:
    """A camera's counts go by many names."""
    if not member.image.meta.unit:
        return None
    from astropy import units  # it takes half a second to import

    text = re.sub(r"(?<=[a-z]{3})s\b", "", member.image.meta.unit.strip().lower()).replace("sec", "s")
    text = re.sub(rf"\b({'|'.join(_PIXEL_UNITS)})\b", "ct", re.sub(r"\be-?(?![\w+])", "electron", text))
    parsed = units.Unit(text, parse_strict="silent")
    return _NO_UNIT.sub("", text) if isinstance(parsed, units.UnrecognizedUnit) else str(parsed)


def _check_alike(members: Sequence[Member]) -> None:
    def band(keyword: str) -> Callable[[Member], str | None]:
        return lambda own: card_of(own.image.meta, keyword)

    def form(own: Member) -> str:
        layout = own.mosaic.layout
        counts = describe_shape([n for axis, n in enumerate(layout.shape) if axis not in layout.spatial and n > 1])
        return f"{counts or 1} planes in {layout.channels} channels, blurred along {''.join(own.mosaic.space)}"

    def names(own: Member) -> str | None:
        return ", ".join(channel.name or "?" for channel in own.image.meta.channels if channel.name) or None

    def colours(own: Member) -> str | None:
        return ", ".join(f"{nm:.0f} nm" for channel in own.image.meta.channels if (nm := channel.emission_nm)) or None

    def exposures(own: Member) -> str | None:
        return own.settings.exposure.meta.unit if isinstance(own.settings.exposure, Image) else None

    apart = "combine each band by itself"
    checks: list[tuple[str, Callable[[Member], str | None], str]] = [
        ("axes", form, "combine images of one kind, or name their axes with --axes"),
        *((f"bands ({keyword})", band(keyword), apart) for keyword in _BANDS),
        ("emission", colours, apart),
        ("channels", lambda own: None if colours(own) else names(own), f"{apart}, or name the channels alike"),
        ("units", _unit, "convert them to one unit"),
        ("exposures' units", exposures, "convert them to one unit"),
    ]
    for what, value_of, remedy in checks:
        found: dict[str, Member] = {}
        for member in members:
            if value := value_of(member):
                found.setdefault(value.casefold(), member)
            if len(found) > 1:
                shown = [own.image.meta.unit if what == "units" else value_of(own) for own in found.values()]
                one, other = (f"{own.named.label} has {text}" for own, text in zip(found.values(), shown, strict=True))
                raise InputError(f"the images differ in their {what}: {one}, and {other}; {remedy}")
