"""Preparing all kernels of a field alike. What is wrong with them is judged on their mean, and said once."""

from collections.abc import Sequence

import numpy as np

from pisdask.arrays import Kernel
from pisdask.errors import InputError, warn
from pisdask.psf import cleaning, geometry, prepare
from pisdask.psf.prepare import Psf, RawPsf
from pisdask.psf.varying.field import Field
from pisdask.regions import Region
from pisdask.tolerances import ROUNDING


def prepared_field(raw: RawPsf, image: Region, recenter: bool) -> Psf:
    """`image` is the part of the field that is needed. Kernels that are all equal come back as one PSF."""
    assert isinstance(raw.values, Field)
    field, notes = raw.values.around(image), list(raw.notes)
    if raw.origin in ("pixels", "effective"):
        field = field.with_stack(_repaired(field, raw, recenter, notes))
    return settled(field, image, notes)


def settled(field: Field, image: Region, notes: Sequence[str]) -> Psf:
    """From odd, centred and non-negative kernels."""
    stack = field.stack
    radii = np.max([geometry.support(kernel) for kernel in stack], 0)
    stack = stack[:, *(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(field.shape, radii, strict=True))]
    field = field.with_stack(unit(stack)).settled()
    if len(field.stack) == 1:
        return Psf(unit(stack)[0], tuple(notes))
    return Psf(unit(field.mean(image)[None])[0], tuple(notes), field)


def unit(stack: Kernel) -> Kernel:
    return np.asarray(stack / stack.sum(tuple(range(1, stack.ndim)), float, keepdims=True))


def without_negatives(stack: Kernel) -> Kernel:
    """Each pixel's variation is scaled down around the cleaned mean, just until no kernel is negative there.

    Cleaning each kernel by itself would make neighbours differ by their noise.
    """
    mean = stack.mean(0)
    clean, depth = cleaning.denoised(mean) if mean.min() < 0 else mean, mean - stack.min(0)
    share = np.divide(clean, depth, out=np.ones_like(clean), where=depth > clean)
    return np.asarray(np.maximum(clean + share * (stack - mean), 0))


def _repaired(field: Field, raw: RawPsf, recenter: bool, notes: list[str]) -> Kernel:
    name, places = raw.name, np.stack(np.meshgrid(*field.nodes, indexing="ij"), -1).reshape(-1, field.ndim)
    names = [f"{name} at ({', '.join(f'{at:g}' for at in place)})" for place in places]
    stack = np.array(list(map(prepare.checked, field.stack, names)))
    if prepare.is_in_corner(stack.mean(0), name, recenter, notes):
        stack = np.fft.fftshift(stack, tuple(range(1, stack.ndim)))
    # Whoever fitted an effective PSF has removed the sky, and its wings may level off within its small stamp.
    if raw.origin == "pixels" and (level := cleaning.pedestal(stack.mean(0))):
        notes.append(f"removed pedestals of about {level:.4g}{cleaning.pedestal_share(stack.mean(0), level)}")
        stack = np.array([kernel - cleaning.pedestal(kernel) for kernel in stack])
        warn(f"{name}: {notes[-1]}")
    for kernel, own in zip(stack, names, strict=True):
        if kernel.max() <= -kernel.min() or kernel.sum() <= 0:
            raise InputError(f"{own} is more negative than positive; give the image of a point source")
    ratios = raw.ratios
    if ratios:
        notes.append(prepare.resampling_note(ratios))
        if raw.origin == "pixels":  # an effective PSF's sampling is part of its format, and no repair
            prepare.warn_of_resampling(name, ratios, raw.why)
        else:
            stack, ratios = _interpolated(stack, ratios), ()
    if stack.min() < -ROUNDING * stack.max():
        notes.append("removed negative values and the noise around its support")
        if raw.origin == "pixels":  # a fitted model always has them
            warn(f"{name}: {notes[-1]}")
        stack = without_negatives(unit(stack))
    return _centred(unit(np.maximum(stack, 0)), name, recenter, notes, ratios)


def _centred(stack: Kernel, name: str, recenter: bool, notes: list[str], ratios: Sequence[float]) -> Kernel:
    """Unless it is asked for, no kernel moves against the others: their offsets may be the field's distortion."""
    steps, middle = ratios or [1] * (stack.ndim - 1), [n // 2 for n in stack.shape[1:]]
    origin = prepare.centred(stack.mean(0), name, recenter, notes, steps)[1]
    pairs = [
        prepare.centred(kernel, name, True, [], steps) if recenter else (geometry.centred_on(kernel, middle), origin)
        for kernel in stack
    ]
    return geometry.stacked([geometry.resampled(own, ratios, at) if ratios else own for own, at in pairs])


def _interpolated(stack: Kernel, ratios: Sequence[float]) -> Kernel:
    """An effective PSF includes the pixel's area already, so it is read off at the new pixels' centres."""
    for axis, (n, ratio) in enumerate(zip(stack.shape[1:], ratios, strict=True), 1):
        radius = int((n - 1) / 2 / ratio + 0.5)
        places = (n - 1) / 2 + ratio * np.arange(-radius, radius + 1)
        stack = geometry.along(geometry.interpolator(n)(places), stack, axis)
    return stack


def extent_of(field: Field) -> Region:
    """From the first node to the last."""
    return tuple(slice(int(np.floor(line[0])), int(np.ceil(line[-1])) + 1) for line in field.nodes)
