"""A PSF given at the nodes of a grid: a `PsfGrid`, a saved one, or the FITS cube of STPSF and photutils.

The cube is read as `gridded_library.py` of STPSF 2.0, and of WebbPSF before it, writes it.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pisdask.errors import InputError, warn
from pisdask.images.image import Image, from_array
from pisdask.images.layout import LaidOut
from pisdask.images.metadata import Metadata
from pisdask.psf.prepare import RawPsf
from pisdask.psf.readers.base import PsfInput, Reading
from pisdask.psf.readers.pixel_size import header_number, header_of, sampling_of
from pisdask.psf.varying import grid_file
from pisdask.psf.varying.field import Field
from pisdask.psf.varying.psf_grid import PsfGrid, field_of
from pisdask.settings.schema import Settings

# Some releases of STPSF wrote the positions as `(np.float64(0.0), np.float64(0.0))`.
_NUMBER = re.compile(r"(?<![\w.])[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?", re.IGNORECASE)
_FIRST_SORTED = (1, 2, 2, 46)  # the development build of WebbPSF of 11 December 2023, which led to release 1.3


def read(named: Any, image: Image, settings: Settings) -> Reading | None:
    if not isinstance(named, PsfGrid):
        return None
    return Reading([FromGrid("the PsfGrid", field_of(named), "pixels", settings, Metadata())], image)


def read_image(psf: Image, name: str, image: Image, settings: Settings) -> Reading | None:
    if fields := grid_file.fields_in(psf, name):
        return Reading([FromGrid(name, field, "pixels", settings, psf.meta) for field in fields], image)
    header = header_of(psf)
    if len(psf.shape) > 2 and ("DET_YX1" in header or (header_number(psf, "NUM_PSFS") or 0) > 1):
        return Reading([FromGrid(name, _detector_grid(psf, header, name), "effective", settings, psf.meta)], image)
    return None


def _detector_grid(psf: Image, header: Any, name: str) -> Field:
    """The card `DET_YXn` gives the (y, x) of plane `n`, counted from 0, unless the planes were sorted since."""
    if len(psf.shape) > 3:
        raise InputError(f"{name} holds the grids of several detectors; cut out one with `pisdask convert --region`")
    stack = psf.read()
    places = [_NUMBER.findall(str(header.get(f"DET_YX{n}", ""))) for n in range(len(stack))]
    if missing := [n for n, place in enumerate(places) if len(place) != 2]:
        raise InputError(
            f"{name} is a grid of {len(stack)} PSFs, and no card DET_YX{missing[0]} = '(y, x)' says where that one "
            "belongs; add it, or give the positions to pisdask.PsfGrid"
        )
    (y, rows), (x, columns) = (np.unique(line, return_inverse=True) for line in np.array(places, float).T)
    cells = rows * len(x) + columns
    if len(np.unique(cells)) != len(cells) or len(cells) != len(y) * len(x):
        raise InputError(
            f"the {len(cells)} positions DET_YXn of {name} lie in {len(y)} rows and {len(x)} columns; "
            "give one PSF at every crossing of those"
        )
    if (np.diff(cells) < 0).any() and not _is_sorted(header, name):
        stack = stack[np.argsort(cells)]
    return Field(stack.reshape(len(y), len(x), *stack.shape[1:]), (y, x))


def _is_sorted(header: Any, name: str) -> bool:
    """Later releases save the planes with x running fastest, and leave the cards in the order of their making."""
    if "VERSION" not in header:
        return False
    stated = re.match(r"v?(\d{1,4})\.(\d{1,4})(?:\.(\d{1,4}))?(?:\.dev(\d{1,6}))?", str(header["VERSION"]).strip())
    if stated and int(stated[1]) + int(stated[2]):  # a build from a copy without tags calls itself 0.0
        *release, build = stated.groups()
        return (*(int(n or 0) for n in release), int(build or _FIRST_SORTED[-1])) >= _FIRST_SORTED
    warn(
        f"{name} has VERSION = {header['VERSION']!r:.40}, so its planes are taken to lie as its DET_YXn cards say. If "
        "STPSF or WebbPSF 1.3 or later saved it, they do not: set VERSION to that release"
    )
    return False


@dataclass(eq=False)
class FromGrid(PsfInput):
    """`oversampling` is what its file says, where `meta` does not."""

    name: str
    field: Field
    origin: Literal["pixels", "effective"]
    settings: Settings
    meta: Metadata
    oversampling: float | None = None
    on_detector = True

    def __post_init__(self) -> None:
        self.dimensions = self.field.ndim

    def kernel(self, mosaic: LaidOut, channel: int) -> RawPsf:
        space = tuple("zyx"[-self.dimensions :])
        corner = self._corner()
        field = self.field.seen_from(corner).transposed([space.index(axis) for axis in mosaic.space])
        given = self.settings.psf_oversampling if any(self.settings.psf_oversampling) else (self.oversampling,)
        blurred = tuple(axis for axis, n in zip(mosaic.space, field.shape, strict=True) if axis != "z" or n > 1)
        like = replace(from_array(np.ones((1,) * len(blurred))).renamed(blurred), meta=self.meta)
        found, why = sampling_of(like, self.name, mosaic.image, blurred, given)
        by_axis = dict(zip(blurred, found, strict=False))
        ratios = tuple(by_axis.get(axis, 1.0) for axis in mosaic.space) if found else ()
        return RawPsf(field, self.name, self.origin, ratios, why, self._placing(field, corner, mosaic))

    def _corner(self) -> tuple[int, ...]:
        given = self.settings.psf_origin or (0, 0)
        if len(given) > self.dimensions:
            raise InputError(f"--psf-origin has {len(given)} values and {self.name} is 2-D; give y,x")
        return (0, *given)[-self.dimensions :]

    def _placing(self, field: Field, corner: tuple[int, ...], mosaic: LaidOut) -> tuple[str, ...]:
        """What to say of an image that is much smaller than the grid, and so probably a cutout."""
        place, axes = ",".join(map(str, corner)), list(zip(field.nodes, mosaic.layout.plane_shape, strict=True))
        if max(mosaic.layout.plane_shape) == 1:  # there is no image
            return ()
        if any(len(line) > 1 and (line[-1] < 0 or line[0] > n) for line, n in axes):
            warn(
                f"{self.name} has no node within the image, whose first pixel is taken to lie at {place}, so its "
                "nearest edge holds; --psf-origin says where a cutout lies"
            )
        if self.settings.psf_origin or any(line[-1] - line[0] > 2 * n for line, n in axes):
            return (f"for an image that starts at {place} on the detector (--psf-origin)",)
        return ()
