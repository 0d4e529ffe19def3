"""Measuring, moving, resampling and cropping a kernel. Its centre is at `n // 2` along each axis."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import ndimage

from pisdask.arrays import Kernel
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA, checked_radii
from pisdask.tolerances import UNSEEN_LIGHT

_FAINTER = 0.25  # rings are fainter by this factor than a spot, and the gaps between spots than the faintest one
_BEYOND = 4  # zeros on each side of a kernel that is interpolated, enough for the spline to die down
SOURCE_REACH = {2: 3, 3: 2}  # FWHM within which a source's own side lobes and most of its wings lie


def centred_on(kernel: Kernel, centre: Sequence[int]) -> Kernel:
    """Zero-pad to odd lengths with `centre` in the middle."""
    ends = [(at, n - 1 - at) for at, n in zip(centre, kernel.shape, strict=True)]
    return np.pad(kernel, [(max(pair) - pair[0], max(pair) - pair[1]) for pair in ends])


def light_beyond(kernel: Kernel, axis: int) -> Kernel:
    """For each distance from the centre of an odd kernel, the share of light that lies further out along `axis`."""
    line = kernel.sum(tuple(i for i in range(kernel.ndim) if i != axis))
    middle = len(line) // 2
    rings = line[middle + 1 :] + line[:middle][::-1]
    return np.append(np.cumsum(rings[::-1])[::-1] / line.sum(), 0)


def radii_holding(kernel: Kernel, lost: float) -> tuple[int, ...]:
    """Per axis, the least distance from the centre beyond which at most the share `lost` of the light falls."""
    return tuple(int(np.argmax(light_beyond(kernel, axis) <= lost)) for axis in range(kernel.ndim))


def support(kernel: Kernel) -> tuple[int, ...]:
    """The radii that `cropped` keeps."""
    return radii_holding(kernel, UNSEEN_LIGHT)


def stacked(kernels: Sequence[Kernel]) -> Kernel:
    """Odd kernels along a new first axis, padded to one shape."""
    shape = np.max([kernel.shape for kernel in kernels], 0)
    return np.array([np.pad(kernel, [(n // 2,) * 2 for n in shape - kernel.shape]) for kernel in kernels])


def interpolator(length: int) -> Callable[[Kernel], Kernel]:
    """For any places, the matrix that reads them off `length` samples among zeros, through a quintic spline."""
    knots = np.arange(-_BEYOND, length + _BEYOND)
    spline = scipy.interpolate.make_interp_spline(knots, np.eye(len(knots), length, -_BEYOND), 5)
    return lambda places: np.asarray(spline(np.clip(places, knots[0], knots[-1])))


def along(matrix: Kernel, values: Kernel, axis: int) -> Kernel:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


def stretchers(readers: Sequence[Callable[[Kernel], Kernel]], shape: Sequence[int], factors: Kernel) -> list[Kernel]:
    """The matrices that widen each axis of an odd kernel, from its `interpolator`s."""
    radii = [math.ceil(n // 2 * factor) for n, factor in zip(shape, factors, strict=True)]
    return [
        read(n // 2 + np.arange(-r, r + 1) / factor)
        for read, n, r, factor in zip(readers, shape, radii, factors, strict=True)
    ]


def is_cone(kernel: Kernel) -> bool:
    """Whether its light goes on through its first plane, as a widefield PSF's does, spread far and wide."""
    if kernel.ndim == 2 or len(kernel) == 1:
        return False
    first, middle = kernel[0], kernel[len(kernel) // 2]
    return bool(first.max() / middle.max() < _FAINTER**2 < first.sum() / middle.sum())


def stretched(stack: Kernel, factors: Kernel) -> Kernel:
    """Odd kernels, widened along each of their axes. A cone that is cut off keeps its size."""
    shape, is_cut = stack.shape[1:], is_cone(stack[0])
    for axis, matrix in enumerate(stretchers([interpolator(n) for n in shape], shape, factors)):
        stack = stack if factors[axis] == 1 else along(matrix, stack, axis + 1)
    return np.maximum(within(stack, [n // 2 for n in shape]) if is_cut else stack, 0)


def resolved(kernel: Kernel) -> Kernel:
    """The axes along which it has light enough beside its peak to read a width from."""
    return (np.array(fwhm(kernel)) >= FWHM_PER_SIGMA / 2) & np.greater(kernel.shape, 1)


def within(kernel: Kernel, radii: Sequence[int]) -> Kernel:
    """The middle of its last axes."""
    sides = zip(kernel.shape[-len(radii) :], radii, strict=True)
    box = [slice(max(n // 2 - r, 0), n // 2 + r + 1) for n, r in sides]
    return kernel[(slice(None),) * (kernel.ndim - len(box)) + tuple(box)]


def cropped(kernel: Kernel, lost: float = UNSEEN_LIGHT) -> Kernel:
    return within(kernel, radii_holding(kernel, lost))


def resampled(kernel: Kernel, ratios: Sequence[float], origin: Sequence[float] = (0, 0, 0)) -> Kernel:
    """Integrate an odd kernel over new pixels, `ratios` times as large as its own.

    The middle one of them is centred `origin` old pixels from the kernel's middle.
    """
    radii = checked_radii([n / 2 / ratio - 0.5 for n, ratio in zip(kernel.shape, ratios, strict=True)])
    for axis, (ratio, radius) in enumerate(zip(ratios, radii, strict=True)):
        length = kernel.shape[axis]
        light = np.cumsum(np.insert(kernel, 0, 0, axis), axis)
        edges = np.clip((np.arange(2 * radius + 2) - radius - 0.5) * ratio + (length / 2 + origin[axis]), 0, length)
        kernel = np.maximum(
            np.diff(scipy.interpolate.CubicSpline(np.arange(length + 1), light, axis)(edges), axis=axis), 0
        )
    return kernel


def separate_sources(kernel: Kernel) -> int:
    """How many bright spots lie far apart, with next to no light between them."""
    view = kernel if kernel.ndim == 2 else kernel.max(int(np.argmin(kernel.shape)))
    islands, count = ndimage.label(view > _FAINTER**2 * view.max(), np.ones((3, 3)))
    labels = np.arange(1, count + 1)
    light = ndimage.sum_labels(view, islands, labels)
    bright = labels[(ndimage.maximum(view, islands, labels) > _FAINTER * view.max()) & (light > _FAINTER * light.max())]
    if len(bright) < 2:
        return 1
    places = np.array(ndimage.maximum_position(view, islands, bright))
    main = bright[light[bright - 1].argmax()]
    distances = np.linalg.norm((places - places[bright == main]) / fwhm(view * (islands == main)), axis=1)
    return 1 + int(np.count_nonzero(distances > SOURCE_REACH[view.ndim]))


def core_centre(kernel: Kernel) -> Kernel:
    """The centroid of what rises above half the peak."""
    return np.array(ndimage.center_of_mass(np.maximum(kernel - kernel.max() / 2, 0)))


def through_peak(kernel: Kernel) -> list[Kernel]:
    """The line through the brightest pixel along each axis."""
    peak = [int(at) for at in np.unravel_index(kernel.argmax(), kernel.shape)]
    return [np.moveaxis(kernel, axis, -1)[tuple(peak[:axis] + peak[axis + 1 :])] for axis in range(kernel.ndim)]


def fwhm(kernel: Kernel) -> tuple[float, ...]:
    """The full width at half maximum along each axis, through the brightest pixel."""
    return tuple(_full_width(np.asarray(profile, float).tobytes()) for profile in through_peak(kernel))


@lru_cache(64)
def _full_width(profile: bytes) -> float:
    line = np.pad(np.frombuffer(profile), 1)
    fine = scipy.interpolate.CubicSpline(np.arange(len(line)), line)(np.arange(0, len(line) - 1, 0.01))
    above = np.flatnonzero(fine >= fine.max() / 2)
    return float(above[-1] - above[0] + 1) * 0.01


def spot_share(kernel: Kernel) -> float:
    """The light of the Gaussian that has the kernel's peak and widths, over the kernel's own."""
    sigmas = np.divide(fwhm(kernel), FWHM_PER_SIGMA)
    return min(float(kernel.max() * np.prod(np.sqrt(2 * np.pi) * sigmas) / kernel.sum()), 1)
