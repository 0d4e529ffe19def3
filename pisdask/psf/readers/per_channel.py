"""From what `--psf` names to one prepared kernel per channel."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pisdask import regions
from pisdask.array_kinds import Kind, kind_of, sealed
from pisdask.errors import InputError, warn
from pisdask.images.image import Image
from pisdask.images.layout import LaidOut
from pisdask.psf import geometry
from pisdask.psf.blind.fitted import Fitted
from pisdask.psf.parametric.spec import MissingValueError
from pisdask.psf.prepare import Psf, RawPsf, prepared
from pisdask.psf.readers import from_grid, from_model, from_pixels, from_prepared, from_psfex, from_stars, unchanged
from pisdask.psf.readers.bands import with_channels
from pisdask.psf.readers.base import PsfInput, Reading
from pisdask.psf.readers.unchanged import Unchanged, is_transmitted, passing
from pisdask.psf.varying.field import Field
from pisdask.psf.varying.prepare_field import extent_of, prepared_field, settled
from pisdask.psf.varying.psf_grid import PsfGrid
from pisdask.regions import Region
from pisdask.settings.schema import NONE, ByAxis, Settings, flag, spread

T = TypeVar("T")
# Each gives None for what is not its kind. All that is left is an array or a file.
READERS: tuple[Callable[[Any, Image, Settings], Reading | None], ...] = (
    unchanged.read,
    from_model.read,
    from_stars.read,
    from_grid.read,
    from_prepared.read,
)


class ChannelPsfs:
    """The PSFs of a run, each evaluated once. `image` is the given one, with the channel axis that they reveal.

    `one_psf` says that the run's method cannot follow a PSF that varies.
    """

    def __init__(self, psf: Any, image: Image, settings: Settings, one_psf: bool = False) -> None:
        self.given = sources_of(psf)
        self._recenter, self._stretches = settings.psf_recenter, settings.psf_stretch
        self._method, self._one_psf = settings.method, one_psf
        self._made: dict[tuple[PsfInput, Hashable], Psf] = {}
        self._stretched: dict[tuple[Psf, tuple[float, ...]], Psf] = {}
        self._models: dict[tuple[str, bool], PsfInput] = {}
        self._sources: list[PsfInput] = []
        self._names: dict[PsfInput, str] = {}
        self._passed: dict[int, Unchanged] = {}  # the channels that were found to be so
        specs: dict[str, list[PsfInput]] = {}
        for named in self.given:
            if isinstance(named, str) and named in specs:
                self._sources += specs[named]
                continue
            reading = _read(named, image, settings)
            self._sources += reading.sources
            self._names |= dict.fromkeys(reading.sources, named if isinstance(named, str) else "array")
            image = reading.image
            if isinstance(named, str):
                specs[named] = reading.sources
        if not (dimensions := {source.dimensions for source in self._sources if not isinstance(source, Unchanged)}):
            raise InputError("--psf none leaves no channel to restore; give some a PSF, or copy with `pisdask convert`")
        if len(dimensions) > 1:
            raise InputError("--psf mixes 2-D and 3-D PSFs; give all channels the same number of axes")
        if settings.psf_origin and not any(source.on_detector for source in self._sources):
            warn("--psf-origin has no effect, as the PSF is no grid and no PSFEx model")
        if settings.psf_refine is not None and all(source.reads_image for source in self._sources):
            warn(f"--{'no-' * (not settings.psf_refine)}psf-refine has no effect on --psf auto, which is always fitted")
        if any(self._stretches) and any(source.reads_image for source in self._sources):
            raise InputError("--psf-stretch needs a file or a model as --psf, not auto; leave one of them out")
        self.dimensions, self.count = dimensions.pop(), len(self._sources)
        self.image = with_channels(image, self.dimensions, len(self._sources))

    def check(self, mosaic: LaidOut, channels: Sequence[int]) -> None:
        """Prepare those that need no pixel of the image, so that a bad one is refused before any work."""
        sources, lacking = self.sources(mosaic, channels), {}
        for channel in (channel for channel, source in sources.items() if not source.reads_image):
            try:
                self.prepared(mosaic, channels, channel)
            except MissingValueError as error:
                lacking[channel] = error
        if lacking and (self.count > 1 or all(n in lacking or isinstance(sources[n], Unchanged) for n in channels)):
            channel, first = next(iter(lacking.items()))
            raise InputError(f"{f'for channel {channel}, ' * (mosaic.layout.channels > 1)}{first}") from None
        self._passed |= {channel: Unchanged(passing(mosaic, channel, str(why))) for channel, why in lacking.items()}

    def sources(self, mosaic: LaidOut, channels: Sequence[int]) -> dict[int, PsfInput]:
        """Transmitted light is not restored beside fluorescence, unless it was given a PSF of its own."""
        lit = [channel for channel in channels if not is_transmitted(mosaic, channel)]
        if lit and self.count in (1, len(lit)):
            for channel in set(channels) - {*lit, *self._passed}:
                why = "it shows transmitted light, which no PSF of fluorescence describes"
                self._passed[channel] = Unchanged(passing(mosaic, channel, why))
        restored = lit if len(lit) == self.count else channels
        found = _by_channel(tuple(self._sources), mosaic, restored, "psf") | self._passed
        return {channel: found[channel] for channel in channels}

    def name_of(self, source: PsfInput) -> str:
        return self._names.get(source, NONE)

    def stretches(self, mosaic: LaidOut, channels: Sequence[int]) -> dict[int, tuple[float, ...]]:
        """Of `--psf-stretch`, along the mosaic's axes. Empty without it."""
        return along_axes(self._stretches, mosaic, channels, "psf_stretch", 1.0)

    def prepared(self, mosaic: LaidOut, channels: Sequence[int], channel: int, fitted: Fitted | None = None) -> Psf:
        """Of one of the `channels`, as it was given or as it was `fitted`."""
        source, stretch = self.sources(mosaic, channels)[channel], self.stretches(mosaic, channels)[channel]
        if isinstance(source, Unchanged) or (fitted and fitted.unchanged):
            why = source.why if isinstance(source, Unchanged) else fitted.note if fitted else ""
            return Psf(np.ones((1,) * self.dimensions), (why,) * bool(why), unchanged=True)
        before = (
            self._prepared(source, mosaic, channel).notes if fitted and fitted.spec and not source.reads_image else ()
        )
        if fitted and fitted.spec:
            key = fitted.spec, source.reads_image  # a given model has had its warnings
            source, stretch = self._models.setdefault(key, from_model.FromModel(key[0], self.dimensions, key[1])), ()
        psf, stretch = self._prepared(source, mosaic, channel), (fitted and fitted.stretch) or stretch
        if stretch and set(stretch) != {1}:
            if (psf, stretch) not in self._stretched:
                field, image = psf.field or Field.of(psf.kernel), regions.whole(mosaic.layout.plane_shape)
                stack = geometry.stretched(field.stack, np.array(stretch))
                self._stretched[psf, stretch] = settled(field.with_stack(stack), image, psf.notes)
            psf = self._stretched[psf, stretch]
        return (
            replace(psf, notes=(*(before or psf.notes), fitted.note), own=fitted.own) if fitted and fitted.note else psf
        )

    def _prepared(self, source: PsfInput, mosaic: LaidOut, channel: int) -> Psf:
        if (key := (source, source.variant(mosaic, channel))) not in self._made:
            raw = source.kernel(mosaic, channel)
            if isinstance(raw.values, Field):
                psf = prepared_field(raw, _needed(raw.values, mosaic), self._recenter)
            else:
                psf = prepared(raw, self._recenter)
            self._made[key] = replace(self._for_method(psf, raw) if psf.field else psf, own=raw.own)
        return self._made[key]

    def _for_method(self, psf: Psf, raw: RawPsf) -> Psf:
        """A grid that was asked for is never averaged. A variation that was only found, or follows from `ns=`, is."""
        if not self._one_psf:
            return psf
        problem = f"{raw.name} varies across the image, and --method {self._method} can take only one PSF"
        if raw.origin in ("pixels", "effective"):
            raise InputError(f"{problem}; use pis or rl, or write the PSF of one place with `pisdask psf --at`")
        warn(f"{problem}, so it gets the mean; pis and rl follow the variation")
        return replace(psf, field=None)


def _by_channel(values: tuple[T, ...], mosaic: LaidOut, channels: Sequence[int], name: str) -> dict[int, T]:
    """There may be one for every channel of the file, or only for those being restored."""
    numbers = range(mosaic.layout.channels) if 1 < len(values) == mosaic.layout.channels else channels
    found = dict(zip(numbers, spread(values, len(numbers), name, "channel"), strict=True))
    return {channel: found[channel] for channel in channels}


def along_axes(
    values: ByAxis, mosaic: LaidOut, channels: Sequence[int], name: str, neutral: float
) -> dict[int, tuple[float, ...]]:
    """An option's numbers for z, y and x, in the mosaic's order. One stands for y and x, and `auto` is empty."""
    found = {}
    for channel, own in _by_channel(values, mosaic, channels, name).items():
        if len(own := own or ()) > len(mosaic.space):
            raise InputError(f"{flag(name)} has {len(own)} numbers for a 2-D PSF; give one, or two for y and x")
        named = dict(zip("xyz", reversed(own * 2 if len(own) == 1 else own), strict=False))
        found[channel] = tuple(named.get(axis, neutral) for axis in mosaic.space) if own else ()
    return found


def _needed(field: Field, mosaic: LaidOut) -> Region:
    """A single pixel stands in where there is no image, and then all of the field is kept."""
    shape = mosaic.layout.plane_shape
    return regions.whole(shape) if max(shape) > 1 else extent_of(field)


def sources_of(psf: Any) -> list[Any]:
    """A list of files, specs or arrays is one PSF per channel; nested lists of numbers are one array."""
    several = isinstance(psf := sealed(psf), list | tuple) and all(
        isinstance(p, str | os.PathLike | PsfGrid | Psf) or _is_array(p) for p in psf
    )
    several = several and not all(isinstance(p, list) for p in psf)
    if psf is None or (isinstance(psf, list | tuple) and not psf):
        raise InputError("--psf is missing; give a file, a model such as gaussian:sigma=2, or auto")
    return [os.fspath(source) if isinstance(source, os.PathLike) else source for source in (psf if several else [psf])]


def _is_array(value: Any) -> bool:
    try:
        return isinstance(value, Image) or kind_of(value) in (Kind.HDU, Kind.HDUS, Kind.NDDATA) or np.ndim(value) >= 2
    except ValueError:  # ragged lists, which their reader refuses
        return False


def _read(named: Any, image: Image, settings: Settings) -> Reading:
    for reader in READERS:
        if reading := reader(named, image, settings):
            return reading
    name = f"the PSF {named}" if isinstance(named, str) else "the PSF"
    try:
        psf = from_pixels.opened(named)
    except InputError:  # a table is no image
        if reading := from_psfex.read(named, name, image, settings):
            return reading
        raise
    return from_grid.read_image(psf, name, image, settings) or from_pixels.read(psf, name, image, settings)
