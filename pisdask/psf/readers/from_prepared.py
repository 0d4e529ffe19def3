"""A PSF that was made within the run, as that of several images together is."""

from dataclasses import dataclass
from typing import Any

from pisdask.images.image import Image
from pisdask.images.layout import LaidOut
from pisdask.psf.prepare import Psf, RawPsf
from pisdask.psf.readers.base import PsfInput, Reading
from pisdask.psf.readers.unchanged import Unchanged
from pisdask.settings.schema import Settings


def read(named: Any, image: Image, settings: Settings) -> Reading | None:
    if isinstance(named, Psf) and named.unchanged:
        return Reading([Unchanged("".join(named.notes))], image)
    return (
        Reading([_FromPrepared(named, named.kernel.ndim, image.with_plane())], image)
        if isinstance(named, Psf)
        else None
    )


@dataclass(eq=False)
class _FromPrepared(PsfInput):
    psf: Psf
    dimensions: int
    image: Image

    def kernel(self, mosaic: LaidOut, channel: int) -> RawPsf:
        """The output's format may since have put the axes in another order."""
        own = [axis for axis in self.image.axes if axis in mosaic.space]
        order = [own.index(axis) for axis in mosaic.space] if len(own) == self.dimensions else range(self.dimensions)
        values = self.psf.field.transposed(order) if self.psf.field else self.psf.kernel.transpose(order)
        return RawPsf(values, "the images' common PSF", "model", notes=self.psf.notes, own=self.psf.own)
