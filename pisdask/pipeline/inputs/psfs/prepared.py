"""From what `--psf` names to one prepared kernel per channel."""

from collections.abc import Hashable, Sequence
from typing import Any

from pisdask.errors import InputError
from pisdask.formats.image import Image
from pisdask.pipeline.inputs.mosaic import Mosaic
from pisdask.pipeline.inputs.psfs.bands import with_channels
from pisdask.pipeline.inputs.psfs.named import sources_of
from pisdask.pipeline.inputs.psfs.readers import table
from pisdask.pipeline.inputs.psfs.readers.source import Source
from pisdask.psf.prepare import Psf, prepared
from pisdask.settings.model import Settings, spread


class PsfSources:
    """The PSFs of a run, each evaluated once. `image` is the given one, with the channel axis that they reveal."""

    def __init__(self, psf: Any, image: Image, settings: Settings) -> None:
        self.given = sources_of(psf)
        self._recenter = settings.psf_recenter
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
        self.dimensions = dimensions.pop()
        self.image = with_channels(image, self.dimensions, len(self._sources))

    def check(self, mosaic: Mosaic, channels: Sequence[int]) -> None:
        """Prepare those that need no pixel of the image, so that a bad one is refused before any work."""
        for channel, source in self._by_channel(mosaic, channels).items():
            if not source.reads_image:
                self._prepared(source, mosaic, channel)

    def prepared(self, mosaic: Mosaic, channels: Sequence[int]) -> dict[int, Psf]:
        sources = self._by_channel(mosaic, channels)
        return {channel: self._prepared(source, mosaic, channel) for channel, source in sources.items()}

    def _by_channel(self, mosaic: Mosaic, channels: Sequence[int]) -> dict[int, Source]:
        """There may be a PSF for every channel of the file, or only for those being restored."""
        numbers = range(mosaic.layout.channels) if len(self._sources) == mosaic.layout.channels else channels
        sources = dict(zip(numbers, spread(tuple(self._sources), len(numbers), "psf", "channel"), strict=True))
        return {channel: sources[channel] for channel in channels}

    def _prepared(self, source: Source, mosaic: Mosaic, channel: int) -> Psf:
        if (key := (source, source.variant(mosaic, channel))) not in self._made:
            self._made[key] = prepared(source.kernel(mosaic, channel), self._recenter)
        return self._made[key]
