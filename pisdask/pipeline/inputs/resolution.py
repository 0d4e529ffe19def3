"""`--resolution` in pixels."""

from pisdask.errors import InputError
from pisdask.pipeline.inputs.mosaic import Mosaic
from pisdask.psf.spec import parse_sizes
from pisdask.settings.model import spread

_PIXELS = (1, 64)  # a narrower Gaussian falls between the pixels, and a wider one restores nothing


def in_pixels(text: str, mosaic: Mosaic) -> tuple[float, ...]:
    """One for each blurred axis."""
    image, found, widths = mosaic.image, [], parse_sizes(text, "--resolution")
    axes = [image.axes[axis] for axis in mosaic.layout.spatial]
    for axis, width in zip(axes, spread(widths, len(axes), "resolution", "blurred axis"), strict=True):
        pixels = width.over(image.meta.spacing.get(axis)) if width.unit else width.value
        if pixels is None:
            raise InputError(
                f"--resolution is {width}, but the input gives no pixel size along {axis} that compares with that "
                "unit; give the width in pixels"
            )
        if not _PIXELS[0] <= round(pixels, 4) <= _PIXELS[1]:
            raise InputError(
                f"--resolution is {pixels:.3g} pixels along {axis}; give a FWHM of {_PIXELS[0]} to {_PIXELS[1]} "
                "pixels, or one for each axis"
            )
        found.append(round(pixels, 4))
    return tuple(found)
