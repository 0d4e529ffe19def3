"""Turning whatever PSF the user has into a unit-sum, odd-sized, non-negative kernel, and saying how."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.arrays import Kernel
from pisdask.errors import InputError, warn
from pisdask.psf import cleaning, geometry
from pisdask.psf.core_and_haze import Haze, split
from pisdask.psf.varying.field import Field
from pisdask.psf.varying.overview import describe
from pisdask.regions import Shape, describe_shape, whole
from pisdask.tolerances import ROUNDING

_OFF_CENTRE = 0.4  # pixels; a symmetric PSF of even size is off by 0.5


@dataclass(frozen=True, eq=False)
class Psf:
    """Where it has a `field`, `kernel` is its mean over the image. It is the image's `own` if fitted to its points.

    With a `haze`, the kernels are only the PSF's core. That of a channel that stays `unchanged` is a single pixel,
    and its notes say why unless the user asked for that.
    """

    kernel: Kernel
    notes: tuple[str, ...] = ()
    field: Field | None = None
    own: bool = False
    haze: Haze | None = None
    unchanged: bool = False

    @property
    def sharpest(self) -> Kernel:
        return self.field.sharpest if self.field else self.kernel

    def in_parts(self, shape: Shape) -> "Psf":
        """As a core with a haze if it has one, for an image of `shape`."""
        if not (parts := split(self.field or Field.of(self.kernel), self.kernel, shape[0])):
            return self
        cores, haze = parts
        return replace(self, kernel=cores.mean(whole(shape)), field=cores if self.field else None, haze=haze)

    def __str__(self) -> str:
        if self.unchanged:
            return "none, for a channel that passes through unchanged"
        widths = " x ".join(f"{width:.3g}" for width in geometry.fwhm(self.kernel))
        varying = [describe(self.field)] if self.field else []
        return "; ".join([f"{describe_shape(self.kernel.shape)}, FWHM {widths} px", *varying, *self.notes])


@dataclass(frozen=True, eq=False)
class RawPsf:
    """A kernel as its reader found it. `ratios` and `why` are those of `prepare`.

    An effective PSF is a model, fitted or computed, whose values already include the area of the detector's pixels.
    """

    values: NDArray[Any] | Field
    name: str
    origin: Literal["pixels", "effective", "model", "stars"]
    ratios: tuple[float, ...] = ()
    why: str = ""
    notes: tuple[str, ...] = ()
    own: bool = False


def prepared(raw: RawPsf, recenter: bool) -> Psf:
    """A model needs only cropping, and the measurement from stars has already cleaned and centred its result."""
    assert not isinstance(raw.values, Field)
    if raw.origin == "pixels":
        return prepare(raw.values, raw.name, raw.ratios, recenter, raw.why)
    if raw.origin == "stars":
        return Psf(raw.values, raw.notes)
    kernel = geometry.cropped(raw.values)
    return Psf(np.ascontiguousarray(kernel / kernel.sum()), raw.notes)


def prepare(
    values: NDArray[Any], name: str, ratios: Sequence[float] = (), recenter: bool = False, why: str = ""
) -> Psf:
    """`ratios` is the image's pixel size over the PSF's, per axis, where they differ, and `why` how that is known."""
    kernel = checked(values, name)
    notes: list[str] = []

    def repaired(note: str) -> None:
        notes.append(note)
        warn(f"{name}: {note}")

    if is_in_corner(kernel, name, recenter, notes):
        kernel = np.fft.fftshift(kernel)
    if level := cleaning.pedestal(kernel):
        repaired(f"removed a pedestal of {level:.4g}{cleaning.pedestal_share(kernel, level)}")
        kernel = kernel - level
    if kernel.max() <= -kernel.min():
        raise InputError(f"{name} is more negative than positive; give the image of a point source")
    if kernel.min() < -ROUNDING * kernel.max():
        kernel = cleaning.denoised(kernel)
        repaired("removed negative values and the noise around its support")
    kernel = np.maximum(kernel, 0)
    if abs(kernel.sum() - 1) > 1e-3:
        notes.append(f"normalised from a sum of {kernel.sum():.5g}")
    if (sources := geometry.separate_sources(kernel)) > 1:
        notes.append(f"{sources} separate spots")
        warn(
            f"{name} shows {sources} separate spots, as a sheet of PSFs or a field of stars does; unless every point "
            "source looks like that, cut out one with `pisdask convert --region`, or use `pisdask psf extract`"
        )
    kernel, origin = centred(kernel, name, recenter, notes, ratios or [1] * kernel.ndim)
    if ratios:
        kernel = geometry.resampled(kernel, ratios, origin)
        notes.append(resampling_note(ratios))
        warn_of_resampling(name, ratios, why)
    support = geometry.cropped(kernel)
    if not ratios and any(new < old for new, old in zip(support.shape, values.shape, strict=True)):
        notes.append(f"cropped to its support from {describe_shape(values.shape)}")
    return Psf(support / support.sum(), tuple(notes))


def resampling_note(ratios: Sequence[float]) -> str:
    times = " x ".join(f"{ratio:.4g}" for ratio in ratios)
    return f"resampled to the image's pixels, {times} times as large as its own"


def warn_of_resampling(name: str, ratios: Sequence[float], why: str) -> None:
    warn(f"{name}: {resampling_note(ratios)}" + (f" ({why}); --psf-oversampling overrides this" if why else ""))


def checked(values: NDArray[Any], name: str) -> Kernel:
    if values.dtype.kind not in "fiub" or values.ndim not in (2, 3) or not values.size:
        shape = describe_shape(values.shape) or "a single value"
        raise InputError(f"{name} is {shape} of type {values.dtype}; give a 2-D or 3-D array of real numbers")
    kernel = values.astype(np.float64)
    if bad := np.count_nonzero(~np.isfinite(kernel)):
        raise InputError(
            f"{name} holds {bad} NaN or infinite values; replace them, or use a model such as gaussian:sigma=2"
        )
    if kernel.max() <= 0:
        raise InputError(f"{name} has no positive value; give the image of a point source, or delta to denoise only")
    return kernel


def is_in_corner(kernel: Kernel, name: str, recenter: bool, notes: list[str]) -> bool:
    """Whether it has to be moved from there, which is refused unless `recenter` allows it."""
    if not _wraps(kernel):
        return False
    if not recenter:
        raise InputError(
            f"{name} has its peak in the corner and wraps around the edges, as an FFT's output does; "
            "add --psf-recenter, or apply numpy.fft.fftshift"
        )
    notes.append("moved from the corner to the centre")
    return True


def _wraps(kernel: Kernel) -> bool:
    peak = np.unravel_index(kernel.argmax(), kernel.shape)
    long = [axis for axis, n in enumerate(kernel.shape) if n >= 5]
    if not long or any(0 < peak[axis] < kernel.shape[axis] - 1 for axis in long):
        return False
    lines = [geometry.through_peak(kernel)[axis] - kernel.min() for axis in long]
    return all(min(line[0], line[-1]) > 2 * line[len(line) // 2] + 0.01 * line.max() for line in lines)


def centred(
    kernel: Kernel, name: str, recenter: bool, notes: list[str], ratios: Sequence[float]
) -> tuple[Kernel, list[float]]:
    """An odd kernel, and where the point source lies from its middle."""
    middle = [n // 2 for n in kernel.shape]
    core, oversampling = geometry.core_centre(kernel), max(1, min(ratios))
    # Optics codes centre an even number of fine pixels on a corner between them, which resampling can honour.
    steps = zip(kernel.shape, ratios, core - middle, strict=True)
    origin = [-0.5 if n % 2 == 0 and ratio != 1 and step < -0.25 else 0.0 for n, ratio, step in steps]
    # The middle is right if the peak is there (coma moves only the centroid) or the centroid is (a ring).
    on_peak = kernel[tuple(middle)] >= kernel.max() and np.count_nonzero(kernel >= kernel.max() * (1 - ROUNDING)) == 1
    if on_peak or np.abs(core - middle - origin).max() < _OFF_CENTRE * oversampling:
        return geometry.centred_on(kernel, middle), origin
    offset = ", ".join(f"{step:+.1f}" for step in core - middle)
    if not recenter:
        notes.append(f"off centre by ({offset}) px")
        warn(
            f"{name} peaks ({offset}) px away from its centre at index {tuple(middle)}, which moves the result by as "
            "much the other way; add --psf-recenter unless that is intended"
        )
        return geometry.centred_on(kernel, middle), [0.0] * kernel.ndim
    notes.append(f"recentred by ({offset}) px")
    nearest = np.rint(core).astype(int)
    kernel = geometry.centred_on(kernel, nearest.tolist())
    if np.abs(core - nearest).max() > 1e-3:
        kernel = np.maximum(ndimage.shift(kernel, nearest - core, mode="grid-constant"), 0)
    return kernel, [0.0] * kernel.ndim
