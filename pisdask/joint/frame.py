"""One of the images: where it lies, its PSF on the scene's grid, and how its pixels are read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import ndimage

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.calibration.patch import Patch
from pisdask.joint.placement import Placement
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.psf.prepare import Psf
from pisdask.regions import Region, Shape


@dataclass(frozen=True, eq=False)
class Raw:
    """A patch with the values as they were `given`. `absent` pixels hold no data, and `clipped` ones too little."""

    patch: Patch
    given: Floats
    absent: Flags
    clipped: Flags


class RawReader(Protocol):
    @property
    def planes(self) -> int:
        """Of each channel."""

    def raw(self, channel: int, plane: int, part: Region) -> Raw: ...


@dataclass(frozen=True, eq=False)
class TurnedPsf:
    """A PSF with `fine` samples to each of its image's pixels. `turn` takes those to the grid's, unless they agree."""

    psf: Psf
    fine: Shape
    turn: Kernel | None = None

    @cached_property
    def native(self) -> Kernel:
        """The sharpest image of a point on the image's own pixels."""
        kernel = self.psf.sharpest
        return kernel[tuple(slice(n // 2 % step, None, step) for n, step in zip(kernel.shape, self.fine, strict=True))]

    @cached_property
    def mean(self) -> Kernel:
        return turned(self.psf.kernel, self.turn)

    @cached_property
    def sharpness(self) -> float:
        return float(np.sum(self.mean**2))

    @cached_property
    def variances(self) -> Kernel:
        """Of the Gaussian that is as wide as its core on the grid."""
        return np.asarray((np.array(geometry.fwhm(self.mean)) / FWHM_PER_SIGMA) ** 2)

    @property
    def sides(self) -> Shape:
        """That hold any of its kernels on the grid."""
        middle = np.array(self.psf.kernel.shape) // 2
        return tuple(
            (2 * (middle if self.turn is None else np.ceil(np.abs(self.turn) @ middle)) + 1).astype(int).tolist()
        )

    def change(self, axis: int) -> float:
        """The greatest share of its light that moves from one pixel to the next, along an axis of the grid."""
        if not self.psf.field:
            return 0.0
        slopes = np.array(self.psf.field.slopes)
        return float((slopes if self.turn is None else slopes @ np.abs(np.linalg.inv(self.turn)))[axis])

    def within(self, part: Region) -> Kernel:
        """Its mean over a part of the image."""
        if not self.psf.field:
            return self.mean
        box = tuple(slice(own.start * n, own.stop * n) for own, n in zip(part, self.fine, strict=True))
        return turned(self.psf.field.mean(box), self.turn)


def turned(kernel: Kernel, turn: Kernel | None) -> Kernel:
    """An odd kernel whose offset `p` from the centre has moved to `turn p`."""
    if turn is None:
        return kernel
    middle, inverse = np.array(kernel.shape) // 2, np.linalg.inv(turn)
    radii = np.ceil(np.abs(turn) @ middle).astype(int)
    made = ndimage.affine_transform(kernel, inverse, middle - inverse @ radii, 2 * radii + 1, mode="grid-constant")
    made = geometry.cropped(np.maximum(made, 0))
    return np.asarray(made / made.sum())


@dataclass(frozen=True, eq=False)
class Frame:
    """`placement` is as it was stated, and `psfs` are by channel."""

    pixels: RawReader
    placement: Placement
    psfs: Mapping[int, TurnedPsf]

    def psf_in(self, channel: int, box: Region) -> Kernel:
        """Its mean where it sees the grid's `box`, or nearest to that."""
        own = self.psfs[channel]
        if not own.psf.field:
            return own.mean
        ends = zip(self.placement.seeing(box), self.placement.shape, strict=True)
        return own.within(
            tuple(slice(at := min(part.start, n - 1), max(min(part.stop, n), at + 1)) for part, n in ends)
        )
