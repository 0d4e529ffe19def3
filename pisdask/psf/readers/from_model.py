"""A PSF from a spec such as `gaussian:sigma=2`, and from what the image's metadata say of the optics."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

from pisdask import regions
from pisdask.images.image import Image
from pisdask.images.layout import LaidOut, as_plane, thin_axis
from pisdask.images.metadata import Channel
from pisdask.psf.parametric import registry
from pisdask.psf.parametric.spec import Instrument, MissingValueError
from pisdask.psf.prepare import RawPsf
from pisdask.psf.readers.base import PsfInput, Reading
from pisdask.settings.schema import Settings


def read(named: Any, image: Image, settings: Settings) -> Reading | None:
    if not (isinstance(named, str) and registry.is_model(named)):
        return None
    known = _instrument(image.with_plane(), 0)
    dimensions = registry.checked_dimensions(named, replace(known, thin=None) if settings.counts_three_axes else known)
    return Reading([FromModel(named, dimensions)], image)


@dataclass(eq=False)
class FromModel(PsfInput):
    spec: str
    dimensions: int
    doubts: bool = True  # whether to warn if it does not suit the image

    def variant(self, mosaic: LaidOut, channel: int) -> Hashable:
        return repr(_instrument(mosaic.image, _along_c(mosaic, channel)))

    def model(self, mosaic: LaidOut, channel: int) -> registry.Bound:
        known = _instrument(mosaic.image, _along_c(mosaic, channel))
        if self.dimensions == 3:
            known = replace(known, thin=None)
        elif not registry.describes_optics(self.spec):
            known = replace(known, planes=None, spacing=as_plane(mosaic.image).meta.spacing)
        elif known.thin not in ("y", "x"):  # an output's format may since have named another axis z
            known = replace(known, planes=None, thin="z")
        order = tuple(("z", "y", "x")[-self.dimensions :].index(axis) for axis in mosaic.space)
        return registry.Bound(self.spec, known, order)

    def kernel(self, mosaic: LaidOut, channel: int) -> RawPsf:
        model = self.model(mosaic, channel)
        known, order = model.instrument, model.order
        try:
            found = registry.evaluated(self.spec, known, self.doubts)
        except MissingValueError as error:
            if mosaic.layout.channels == 1:
                raise
            raise MissingValueError(f"{error}, or repeat --psf for each channel") from None
        field, filled = found.field, ",".join(f"{key}={value:.4g}" for key, value in found.filled.items())
        values = field.transposed(order) if len(field.stack) > 1 else field.stack[0].transpose(order)
        notes = [f"with {filled}"] if filled else []
        if known.thin and registry.describes_optics(self.spec):
            notes.append("its focal plane" if known.thin == "z" else "its section along the optical axis")
        return RawPsf(values, f"the PSF {self.spec}", "model", notes=tuple(notes))


def _along_c(mosaic: LaidOut, channel: int) -> int:
    """Other axes, such as a view or a phase, count among the channels too."""
    place = mosaic.layout.locate(channel, 0, regions.whole(mosaic.layout.plane_shape))
    return int(place[mosaic.image.axes.index("c")].start) if "c" in mosaic.image.axes else 0


def described(mosaic: LaidOut, channel: int) -> Channel:
    return _channel(mosaic.image, _along_c(mosaic, channel))


def _channel(image: Image, number: int) -> Channel:
    return image.meta.channels[number] if number < len(image.meta.channels) else Channel()


def _instrument(image: Image, channel: int) -> Instrument:
    meta, own = image.meta, _channel(image, channel)
    return Instrument(
        meta.spacing,
        image.length("z") if "z" in image.axes else None,
        meta.numerical_aperture,
        meta.immersion_index,
        own.emission_nm,
        own.excitation_nm,
        meta.magnification,
        own.pinhole_um,
        own.pinhole_airy,
        own.mode,
        max(image.length("y"), image.length("x")),
        thin_axis(image),
    )
