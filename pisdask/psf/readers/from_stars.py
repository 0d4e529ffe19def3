"""`--psf auto`: the image's own stars or beads, and else the model that its optics suggest."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from pisdask.errors import InputError, warn
from pisdask.images.axes import unnamed
from pisdask.images.image import Image
from pisdask.images.layout import MOST_GUESSED_CHANNELS, LaidOut, thin_axis
from pisdask.psf.parametric.registry import Bound
from pisdask.psf.prepare import RawPsf
from pisdask.psf.readers.base import PsfInput, Reading
from pisdask.psf.readers.from_model import FromModel
from pisdask.psf.stars.measuring import measure
from pisdask.settings.schema import Settings
from pisdask.settings.values import AUTO


def read(named: Any, image: Image, settings: Settings) -> Reading | None:
    if not (isinstance(named, str) and named.lower() == AUTO):
        return None
    return Reading([_FromStars(measured_dimensions(image, settings.counts_three_axes))], image)


@dataclass(eq=False)
class _FromStars(PsfInput):
    dimensions: int
    reads_image = True

    def variant(self, mosaic: LaidOut, channel: int) -> Hashable:
        return channel

    def model(self, mosaic: LaidOut, channel: int) -> Bound | None:
        known = FromModel("airy", self.dimensions).model(mosaic, channel).instrument
        stack = known.mode or ("confocal" if known.pinhole_um or known.pinhole_airy else "widefield")
        if known.mode == "transmitted" or not known.numerical_aperture:
            return None
        model = FromModel(stack if self.dimensions == 3 or known.thin in ("y", "x") else "airy", self.dimensions).model(
            mosaic, channel
        )
        try:
            model.limited(1, 1).evaluated()
        except InputError:  # the file says too little
            return None
        return model

    def kernel(self, mosaic: LaidOut, channel: int) -> RawPsf:
        found = measure(mosaic, channel)
        return RawPsf(found.field or found.kernel, "the measured PSF", "stars", notes=found.notes, own=found.own)


def measured_dimensions(image: Image, three_axes: bool) -> int:
    """An unnamed stack is taken for depth, unless it is so short that it could be channels.

    A vertical section is a plane, unless the user counts `three_axes`.
    """
    image = image.with_plane()
    if "z" not in image.axes and any(
        unnamed(axis) and image.length(axis) > MOST_GUESSED_CHANNELS for axis in image.axes
    ):
        warn("the image has an unnamed axis, which is taken for z to measure a 3-D PSF; give --axes if it is not")
        return 3
    return 3 if image.length("z") > 1 and (three_axes or not thin_axis(image)) else 2
