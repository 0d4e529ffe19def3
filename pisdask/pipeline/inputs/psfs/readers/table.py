"""Which reader takes what `--psf` names."""

from collections.abc import Callable
from typing import Any

from pisdask.formats.image import Image
from pisdask.pipeline.inputs.psfs.readers import from_model, from_pixels, from_stars
from pisdask.pipeline.inputs.psfs.readers.source import Reading
from pisdask.settings.model import Settings

# Each gives None for what is not its kind. `from_pixels` takes all that is left.
READERS: tuple[Callable[[Any, Image, Settings], Reading | None], ...] = (from_model.read, from_stars.read)


def read(named: Any, image: Image, settings: Settings) -> Reading:
    for reader in READERS:
        if reading := reader(named, image, settings):
            return reading
    return from_pixels.read(named, image, settings)
