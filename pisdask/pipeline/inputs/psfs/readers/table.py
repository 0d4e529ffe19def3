"""Which reader takes what `--psf` names."""

from collections.abc import Callable
from typing import Any

from pisdask.errors import InputError
from pisdask.formats.image import Image
from pisdask.pipeline.inputs.psfs.readers import from_grid, from_model, from_pixels, from_psfex, from_stars
from pisdask.pipeline.inputs.psfs.readers.source import Reading
from pisdask.settings.model import Settings

# Each gives None for what is not its kind. All that is left is an array or a file.
READERS: tuple[Callable[[Any, Image, Settings], Reading | None], ...] = (
    from_model.read,
    from_stars.read,
    from_grid.read,
)


def read(named: Any, image: Image, settings: Settings) -> Reading:
    for reader in READERS:
        if reading := reader(named, image, settings):
            return reading
    name = f"the PSF {named}" if isinstance(named, str) else "the PSF"
    try:
        psf = from_pixels.opened(named)
    except InputError:  # a table is no image
        if isinstance(named, str) and (reading := from_psfex.read(named, name, image, settings)):
            return reading
        raise
    return from_grid.read_image(psf, name, image, settings) or from_pixels.read(psf, name, image, settings)
