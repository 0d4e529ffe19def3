"""A widefield PSF as a compact core and a haze: the defocused light, which is smooth enough for binned pixels.

The exact blur, with the residuals' low frequencies damped, scores as well but needs a halo of 160 px or more.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pisdask.arrays import Kernel
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import GAUSSIAN_REACH
from pisdask.psf.varying.field import Field
from pisdask.tolerances import SLIGHT_LIGHT

# The constants were set by the scores on simulated stacks.
_BIN, _LEAST_BIN = 4, 4  # in FWHM, and in pixels
_SIGMA = 0.75  # bins, of the Gaussian that hands the light over to the haze, which must stay smooth on bins
_CORE = GAUSSIAN_REACH * _SIGMA  # bins to the core's rim
_FADED = 0.2  # of the core's brightest plane, below which the planes are handed over too
_LEAST_HAZE = 0.35  # of the light; with less, the exact blur is quick enough and settles as soon
ROUGHEST = 0.2  # of the light, which binning may put elsewhere within its plane


@dataclass(frozen=True, eq=False)
class Haze:
    """`whole` blurs a scene that is binned across into binned data. `far` gives its haze at the bins' centres.

    Their scene has a scale of its own. `share` is the core's part of the PSF's light, and `misplaced` the part that
    the binned haze puts elsewhere than the PSF does. `radius` is the haze's, in pixels.
    """

    bin: int
    whole: Field
    far: Field
    share: float
    misplaced: float
    radius: int

    def __str__(self) -> str:
        return (
            f"{1 - self.share:.0%} of the PSF's light is solved for in bins of {self.bin} px, which blurs "
            f"{self.misplaced:.0%}; sources get back the light that left the stack, so the flux rises"
        )


def _middle(array: Kernel, radii: list[int]) -> tuple[slice, ...]:
    return tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(array.shape[-3:], radii, strict=True))


def _nearness(kernel: Kernel, side: int) -> Kernel:
    """The core's share of each voxel around the centre."""
    radii = [len(kernel) // 2, *[round(_CORE * side)] * 2]
    z, y, x = np.ogrid[tuple(slice(-r, r + 1) for r in radii)]
    across = np.exp(-(y**2 + x**2) / (2 * (_SIGMA * side) ** 2))
    planes = (kernel[_middle(kernel, radii)] * across).sum((1, 2))
    depth = np.abs(z.ravel()[planes >= _FADED * planes.max()]).max() + 1
    near = across * np.cos(np.clip(np.abs(z) / depth - 0.5, 0, 1) * np.pi / 2) ** 2
    return np.asarray(near[_middle(near, [min(radii[0], math.ceil(1.5 * depth) - 1), *radii[1:]])])


def _binned(kernels: Kernel, side: int, spread: bool) -> Kernel:
    """For a source that fills its bin: the light in each bin if that is `spread` over, and else at its centre."""
    for axis in (-1, -2):
        radius = kernels.shape[axis] // 2
        offsets = np.arange(-(radius // side) - 1, radius // side + 2)[:, None] * side
        apart = np.abs(np.arange(-radius, radius + 1) - offsets)
        weights = np.maximum(1 - apart / side, 0) if spread else np.clip((side + 1) / 2 - apart, 0, 1)
        kernels = np.moveaxis(np.moveaxis(kernels, axis, -1) @ weights.T.astype(kernels.dtype), -1, axis)
    return np.ascontiguousarray(kernels, float)


def _kept(typical: Kernel, planes: int) -> float:
    """Light that leaves the stack slows a solve, so the binned scene is counted in the light that stays."""
    return float(np.convolve(typical.sum((1, 2)), np.ones(planes)).max())


def whole_in_bins(stack: Kernel, typical: Kernel, side: int, planes: int) -> Kernel:
    """The kernels of a `Haze`'s `whole`."""
    return _binned(stack, side, spread=True) / _kept(typical, planes)


def _misplaced(far: Kernel, side: int) -> float:
    smooth = ndimage.uniform_filter(far, (1, side | 1, side | 1), mode="constant")
    return float(np.abs(far - smooth).sum(dtype=float)) / 2


def split(field: Field, typical: Kernel, planes: int) -> tuple[Field, Haze] | None:
    """The cores, each with a sum of 1, and the haze. None unless much of the light is haze, and that is smooth.

    `typical` is the field's mean kernel, and `planes` the depth of the stack.
    """
    if typical.ndim != 3 or len(typical) == 1:
        return None
    side = max(round(_BIN * float(np.mean(geometry.fwhm(typical)[1:]))), _LEAST_BIN)
    if min(typical.shape[1:]) // 2 <= _CORE * side:
        return None
    near = _nearness(typical, side)
    core = _middle(typical, [n // 2 for n in near.shape])
    far = typical.astype(np.float32)
    far[core] *= 1 - near
    share = 1 - float(far.sum(dtype=float))
    if share > 1 - _LEAST_HAZE or (misplaced := _misplaced(far, side)) > ROUGHEST:
        return None
    radius = max(geometry.radii_holding(far, SLIGHT_LIGHT)[1:])
    cores, hazes = field.stack[:, *core] * near, field.stack.astype(np.float32)
    whole = whole_in_bins(hazes, typical, side, planes)
    hazes[:, *core] -= cores
    stacks = whole, _binned(hazes, side, spread=False) / _kept(typical, planes)
    nodes = (field.nodes[0], *((line - (side - 1) / 2) / side for line in field.nodes[1:]))
    whole_field, far_field = (Field(field.with_stack(stack).kernels, nodes).settled() for stack in stacks)
    cores /= cores.sum((1, 2, 3), keepdims=True)
    return field.with_stack(cores).settled(), Haze(side, whole_field, far_field, share, misplaced, radius)
