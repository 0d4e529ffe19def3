"""What every PSF reader gives."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from pisdask.images.image import Image
from pisdask.images.layout import LaidOut
from pisdask.psf.parametric.registry import Bound, is_model
from pisdask.psf.prepare import RawPsf
from pisdask.settings.schema import NONE
from pisdask.settings.values import AUTO


class PsfInput:
    """One PSF, not yet evaluated. Its `dimensions` decide which axes are blurred, and so what a channel is."""

    dimensions: int
    reads_image = False  # then it has to wait until the image is staged
    on_detector = False  # whether it has positions of its own, among which `--psf-origin` places the image

    def variant(self, mosaic: LaidOut, channel: int) -> Hashable:
        """Channels for which this is equal share their kernel."""
        return None

    def model(self, mosaic: LaidOut, channel: int) -> Bound | None:
        """The spec that gives its kernel, or for `auto` the one that the image's optics suggest."""
        return None

    def kernel(self, mosaic: LaidOut, channel: int) -> RawPsf:
        """With its axes in the order of the mosaic's."""
        raise NotImplementedError


@dataclass(frozen=True)
class Reading:
    """One source, or one per channel. `image` has the axes that they showed to be channels named so."""

    sources: list[PsfInput]
    image: Image


def is_file(psf: Any) -> bool:
    """Whether a value of `--psf` names a file, rather than a model, `auto` or `none`."""
    return isinstance(psf, str) and not is_model(psf) and psf.lower() not in (AUTO, NONE)
