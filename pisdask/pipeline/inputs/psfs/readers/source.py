"""What every PSF reader gives."""

from collections.abc import Hashable
from dataclasses import dataclass

from pisdask.formats.image import Image
from pisdask.pipeline.inputs.mosaic import Mosaic
from pisdask.psf.prepare import RawPsf


class Source:
    """One PSF, not yet evaluated. Its `dimensions` decide which axes are blurred, and so what a channel is."""

    dimensions: int
    reads_image = False  # then it has to wait until the image is staged
    on_detector = False  # whether it has positions of its own, among which `--psf-origin` places the image

    def variant(self, mosaic: Mosaic, channel: int) -> Hashable:
        """Channels for which this is equal share their kernel."""
        return None

    def kernel(self, mosaic: Mosaic, channel: int) -> RawPsf:
        """With its axes in the order of the mosaic's."""
        raise NotImplementedError


@dataclass(frozen=True)
class Reading:
    """One source, or one per channel. `image` has the axes that they showed to be channels named so."""

    sources: list[Source]
    image: Image
