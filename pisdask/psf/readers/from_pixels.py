"""A PSF from an array, or from a file in any image format."""

import difflib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask import regions
from pisdask.errors import InputError, warn
from pisdask.formats.file_names import exists, split_brackets
from pisdask.formats.opening import as_image
from pisdask.images.axes import unnamed
from pisdask.images.image import BARE, LABELLED, Image
from pisdask.images.layout import LaidOut, as_plane, thin_axis
from pisdask.psf.parametric import registry
from pisdask.psf.parametric.profiles import MOST_PIXELS
from pisdask.psf.prepare import RawPsf
from pisdask.psf.readers.bands import band_axis, with_bands
from pisdask.psf.readers.base import PsfInput, Reading
from pisdask.psf.readers.pixel_size import sampling_of
from pisdask.regions import describe_shape
from pisdask.settings.schema import Numbers, Settings
from pisdask.storage.places import container, locate


def read(psf: Image, name: str, image: Image, settings: Settings) -> Reading:
    others = [axis for axis in psf.axes if axis not in ("y", "x")]
    if len(others) == 2 and unnamed(others[0]) and "c" not in others:  # a stack for each channel
        psf = with_bands(psf, others[0])
    elif len(others) == 1 and others[0] != "c" and (axis := band_axis(psf, name, image, settings.axes is not None)):
        psf, image = with_bands(psf, others[0]), with_bands(image, axis)
    thin = None if settings.counts_three_axes else thin_axis(image.with_plane())
    parts = (_section(part, thin) for part in _by_channel(psf, name))
    is_mixed = {psf.format, image.format} == {BARE, LABELLED} and not settings.axes
    return Reading([_FromPixels(name, part, settings.psf_oversampling, is_mixed) for part in parts], image)


def _section(psf: Image, thin: str | None) -> Image:
    """Of a 3-D PSF, the plane through its peak that a vertical section shows."""
    if len(psf.shape) < 3 or thin not in ("y", "x"):
        return psf
    psf = psf.renamed(tuple(axis if axis in ("y", "x") else "z" for axis in psf.axes))
    peak = int(np.unravel_index(psf.read().argmax(), psf.shape)[psf.axes.index(thin)])
    parts = zip(psf.axes, regions.whole(psf.shape), strict=True)
    plane = as_plane(psf.cropped(tuple(slice(peak, peak + 1) if axis == thin else part for axis, part in parts)))
    return plane.arranged(("y", "x"))


@dataclass(eq=False)
class _FromPixels(PsfInput):
    name: str
    psf: Image
    oversampling: Numbers
    is_mixed: bool  # only one of the PSF and the image names its axes

    def __post_init__(self) -> None:
        self.dimensions = len(self.psf.shape)

    def kernel(self, mosaic: LaidOut, channel: int) -> RawPsf:
        psf = self.psf.arranged(mosaic.space) if set(self.psf.axes) == set(mosaic.space) else self.psf
        if self.is_mixed and psf.axes != self.psf.axes and not _are_alike(psf.read(), self.psf.read()):
            warn(
                f"{self.name} is taken to have the axes {', '.join(self.psf.axes)} and the image "
                f"{', '.join(mosaic.space)}, so it is transposed; give both as DataArrays, or confirm that with --axes"
            )
        ratios, why = sampling_of(psf, self.name, mosaic.image, mosaic.space, self.oversampling)
        return RawPsf(psf.read(), self.name, "pixels", ratios, why)


def _are_alike(one: NDArray[Any], other: NDArray[Any]) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=0, atol=1e-6 * np.abs(one).max())


def _is_there(named: str) -> bool:
    """Whether it is a file, an image within one, or a place inside a zip file."""
    if exists(named) or exists(split_brackets(named)[0]):
        return True
    try:
        return container(locate(named)).exists()
    except (OSError, ValueError):
        return False


def opened(named: Any) -> Image:
    if isinstance(named, str) and not _is_there(named):
        near = difflib.get_close_matches(named.partition(":")[0].lower(), registry.MODELS, 1)
        advice = f"did you mean {near[0]}?" if near else f"give a file, auto, or one of {', '.join(registry.MODELS)}"
        raise InputError(f"--psf {named!r} is neither an existing file nor a model; {advice}")
    psf = as_image(named, "the PSF")
    if np.prod(psf.shape, dtype=float) > MOST_PIXELS:
        raise InputError(f"the PSF is {describe_shape(psf.shape)}, over the limit of {MOST_PIXELS} pixels; crop it")
    psf = psf.with_plane()
    return psf.arranged(tuple(axis for axis in psf.axes if axis in ("y", "x") or psf.length(axis) > 1))


def _by_channel(psf: Image, name: str) -> list[Image]:
    rest = tuple(axis for axis in psf.axes if axis != "c")
    if len(rest) > 3 or "t" in rest:
        raise InputError(
            f"{name} is {describe_shape(psf.shape)} with axes {', '.join(psf.axes)}; "
            "give a 2-D or 3-D PSF, or repeat --psf for each channel"
        )
    whole = dict(zip(psf.axes, regions.whole(psf.shape), strict=True))
    parts = (whole | ({"c": slice(i, i + 1)} if "c" in whole else {}) for i in range(psf.length("c")))
    return [psf.cropped(tuple(part.values())).arranged(rest) for part in parts]
