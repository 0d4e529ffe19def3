"""From what `--psf` names to one prepared kernel per channel."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from pisdask import regions
from pisdask.errors import InputError, warn
from pisdask.formats.image import Image
from pisdask.pipeline.inputs.mosaic import Mosaic
from pisdask.pipeline.inputs.psfs.bands import with_channels
from pisdask.pipeline.inputs.psfs.measuring import refine
from pisdask.pipeline.inputs.psfs.named import sources_of
from pisdask.pipeline.inputs.psfs.readers import table
from pisdask.pipeline.inputs.psfs.readers.source import Source
from pisdask.psf.prepare import Psf, RawPsf, prepared
from pisdask.psf.varying.field import Field
from pisdask.psf.varying.prepare import extent_of, prepared_field
from pisdask.regions import Region
from pisdask.settings.model import Settings, spread
from pisdask.solvers.loop import METHODS


class PsfSources:
    """The PSFs of a run, each evaluated once. `image` is the given one, with the channel axis that they reveal."""

    def __init__(self, psf: Any, image: Image, settings: Settings) -> None:
        self.given = sources_of(psf)
        self._recenter, self._refine = settings.psf_recenter, settings.psf_refine
        self._method = settings.method
        self._made: dict[tuple[Source, Hashable], Psf] = {}
        self._sources: list[Source] = []
        specs: dict[str, list[Source]] = {}
        for named in self.given:
            if isinstance(named, str) and named in specs:
                self._sources += specs[named]
                continue
            reading = table.read(named, image, settings)
            self._sources += reading.sources
            image = reading.image
            if isinstance(named, str):
                specs[named] = reading.sources
        dimensions = {source.dimensions for source in self._sources}
        if len(dimensions) > 1:
            raise InputError("--psf mixes 2-D and 3-D PSFs; give all channels the same number of axes")
        if settings.psf_origin and not any(source.on_detector for source in self._sources):
            warn("--psf-origin has no effect, as the PSF is no grid and no PSFEx model")
        if self._refine and all(source.reads_image for source in self._sources):
            warn("--psf-refine has no effect on --psf auto, which is measured from the same sources")
        self.dimensions, self.count = dimensions.pop(), len(self._sources)
        self.image = with_channels(image, self.dimensions, len(self._sources))

    def check(self, mosaic: Mosaic, channels: Sequence[int]) -> None:
        """Prepare those that need no pixel of the image, so that a bad one is refused before any work."""
        for channel, source in self._by_channel(mosaic, channels).items():
            if not source.reads_image:
                self._prepared(source, mosaic, channel)

    def prepared(self, mosaic: Mosaic, channels: Sequence[int]) -> dict[int, Psf]:
        psfs = {}
        for channel, source in self._by_channel(mosaic, channels).items():
            psf = self._prepared(source, mosaic, channel)
            psfs[channel] = refine(psf, mosaic, channel) if self._refine and not source.reads_image else psf
        return psfs

    def _by_channel(self, mosaic: Mosaic, channels: Sequence[int]) -> dict[int, Source]:
        """There may be a PSF for every channel of the file, or only for those being restored."""
        numbers = range(mosaic.layout.channels) if len(self._sources) == mosaic.layout.channels else channels
        sources = dict(zip(numbers, spread(tuple(self._sources), len(numbers), "psf", "channel"), strict=True))
        return {channel: sources[channel] for channel in channels}

    def _prepared(self, source: Source, mosaic: Mosaic, channel: int) -> Psf:
        if (key := (source, source.variant(mosaic, channel))) not in self._made:
            raw = source.kernel(mosaic, channel)
            if isinstance(raw.values, Field):
                psf = prepared_field(raw, _needed(raw.values, mosaic), self._recenter)
            else:
                psf = prepared(raw, self._recenter)
            self._made[key] = replace(self._for_method(psf, raw) if psf.field else psf, own=source.reads_image)
        return self._made[key]

    def _for_method(self, psf: Psf, raw: RawPsf) -> Psf:
        """A grid that was asked for is never averaged. A variation that was only found, or follows from `ns=`, is."""
        if not METHODS[self._method].needs_one_psf:
            return psf
        problem = f"{raw.name} varies across the image, and --method {self._method} can take only one PSF"
        if raw.origin in ("pixels", "effective"):
            raise InputError(f"{problem}; use pis or rl, or write the PSF of one place with `pisdask psf --at`")
        warn(f"{problem}, so it gets the mean; pis and rl follow the variation")
        return replace(psf, field=None)


def _needed(field: Field, mosaic: Mosaic) -> Region:
    """A single pixel stands in where there is no image, and then all of the field is kept."""
    shape = mosaic.layout.plane_shape
    return regions.whole(shape) if max(shape) > 1 else extent_of(field)
