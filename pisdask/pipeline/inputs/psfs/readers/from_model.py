"""A PSF from a spec such as `gaussian:sigma=2`, and from what the image's metadata say of the optics."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

from pisdask.formats.image import Image
from pisdask.pipeline.inputs.mosaic import Mosaic
from pisdask.pipeline.inputs.psfs.readers.source import Reading, Source
from pisdask.psf import models
from pisdask.psf.prepare import RawPsf
from pisdask.psf.spec import Instrument
from pisdask.settings.model import Settings


def read(named: Any, image: Image, settings: Settings) -> Reading | None:
    if not (isinstance(named, str) and models.is_model(named)):
        return None
    return Reading([_Model(named, models.checked_dimensions(named, _instrument(image.with_plane(), 0)))], image)


@dataclass(eq=False)
class _Model(Source):
    spec: str
    dimensions: int

    def variant(self, mosaic: Mosaic, channel: int) -> Hashable:
        return repr(_instrument(mosaic.image, channel))

    def kernel(self, mosaic: Mosaic, channel: int) -> RawPsf:
        known = _instrument(mosaic.image, channel)
        if self.dimensions == 2:  # an output's format may since have named another axis z
            known = replace(known, planes=None)
        order = [("z", "y", "x")[-self.dimensions :].index(axis) for axis in mosaic.space]
        field = models.evaluated(self.spec, known)
        values = field.transposed(order) if len(field.stack) > 1 else field.stack[0].transpose(order)
        return RawPsf(values, f"the PSF {self.spec}", "model")


def _instrument(image: Image, channel: int) -> Instrument:
    meta = image.meta
    own = meta.channels[channel] if channel < len(meta.channels) else None
    return Instrument(
        meta.spacing,
        image.length("z") if "z" in image.axes else None,
        meta.numerical_aperture,
        meta.immersion_index,
        own.emission_nm if own else None,
        own.excitation_nm if own else None,
    )
