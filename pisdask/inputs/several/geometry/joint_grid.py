"""The output's grid: the first image's, extended to hold the others, and made finer if that is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pisdask.errors import InputError
from pisdask.images import extents
from pisdask.images.image import Image, Pixels
from pisdask.images.metadata import Metadata
from pisdask.inputs.several.geometry.stated import Stated
from pisdask.inputs.several.members import Member
from pisdask.joint.placement import Placement
from pisdask.regions import Shape
from pisdask.units import Size


@dataclass(frozen=True, eq=False)
class JointGrid:
    """`image` has no pixels yet. The `placements` are on it."""

    image: Image
    placements: list[Placement]
    shape: Shape  # of a plane


def joint_grid(members: Sequence[Member], stated: Stated, fine: Shape) -> JointGrid:
    first, bounds = members[0], np.array([own.bounds for own in stated.placements])
    if stated.shape:
        start, sides = np.zeros(len(fine)), np.array(stated.shape)
        if not ((bounds[:, 1] > 0) & (bounds[:, 0] < sides - 1)).all(1).any():
            raise InputError("none of the images lies on --grid; check its WCS")
    else:
        start = np.ceil(bounds[:, 0].min(0).round(6) - 1 / 2)
        sides = np.floor(bounds[:, 1].max(0).round(6) + 1 / 2) + 1 - start
    plane, scale = tuple(int(n) for n in sides * fine), np.array(fine, float)
    shape = tuple(
        dict(zip(first.axes, plane, strict=True)).get(a, n)
        for a, n in zip(first.image.axes, first.image.shape, strict=True)
    )
    extents.check_shape(shape, "the grid that holds all images")
    placements = [own.then(np.diag(scale), (1 / 2 - start) * scale - 1 / 2) for own in stated.placements]
    meta = stated.meta.cropped({axis: slice(int(at), None) for axis, at in zip(first.axes, start, strict=True)})
    meta = finer(meta, dict(zip(first.axes, fine, strict=True)))
    meta = meta.replace(stage_um={axis: at for axis, at in meta.position_um().items() if axis in meta.stage_um})
    meta = meta.replace(name=meta.name if len(members) == 1 else None)
    blank = Image(Pixels(), shape, np.dtype(np.float32), first.image.axes, (1,) * len(shape), meta)
    return JointGrid(
        replace(blank, format=f"{len(members)} image{'s' * (len(members) > 1)} combined"), placements, plane
    )


def finer(meta: Metadata, factors: dict[str, int]) -> Metadata:
    """With so many pixels in the place of each."""
    if not (factors := {axis: n for axis, n in factors.items() if n > 1}):
        return meta
    known = {axis: n for axis, n in factors.items() if axis in meta.spacing}
    origin = {axis: meta.origin.get(axis, 0) + meta.step(axis).value * (1 / n - 1) / 2 for axis, n in known.items()}
    spacing = {axis: Size(meta.spacing[axis].value / n, meta.spacing[axis].unit) for axis, n in known.items()}
    meta = meta.replace(origin=meta.origin | origin, spacing=meta.spacing | spacing)
    if meta.fits_header is None:
        return meta
    if meta.fits_tables:
        raise InputError("--oversample cannot refine a WCS with lookup tables; name a plain grid with --grid")
    from pisdask.inputs.several.geometry import on_sky  # astropy takes half a second to import

    return meta.replace(fits_header=on_sky.finer(meta, factors))
