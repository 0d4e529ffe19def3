"""Where the images are said to lie, in the pixels of the first one or of another grid."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pisdask.arrays import Kernel
from pisdask.errors import InputError, warn
from pisdask.formats.file_names import file_of
from pisdask.images.metadata import Metadata, card_of
from pisdask.inputs.several.geometry import offsets_file
from pisdask.inputs.several.members import Member
from pisdask.joint.placement import Placement
from pisdask.regions import Shape
from pisdask.settings.combining import Combining, Rows
from pisdask.settings.schema import flag
from pisdask.storage.places import locate
from pisdask.units import Size

_MOST_SCALE = 16  # by which one image's pixels may be larger or smaller than the grid's


@dataclass(frozen=True, eq=False)
class Stated:
    """`meta` describes the pixels that the `placements` count in, and `shape` limits them if it is set.

    `by` says where the places come from, and is empty if there are none. `skew` is from a raw stack to an upright one.
    """

    placements: list[Placement]
    meta: Metadata
    by: str
    shape: Shape | None = None
    skew: Kernel | None = None
    on_sky: bool = False
    on_stage: bool = False

    def turned_stages(self, axes: Sequence[str]) -> Iterator["Stated"]:
        """As if the stage ran the other way along y or x, or the camera were turned by a right angle."""
        y, x = (axes.index(axis) for axis in "yx")
        for swapped, signs in itertools.product((False, True), itertools.product((1, -1), repeat=2)):
            turn = np.eye(len(axes))
            turn[np.ix_([y, x], [y, x])] = np.diag(signs)[:: -1 if swapped else 1]
            words = [f"{axis} reversed" for axis, sign in zip("yx", signs, strict=True) if sign < 0]
            if words := [*words, *["y and x swapped"] * swapped]:
                placements = [replace(own, offset=turn @ own.offset) for own in self.placements]
                yield replace(
                    self, placements=placements, by=f"{self.by}, with {' and '.join(words)} as the overlaps show"
                )


def stated_places(members: Sequence[Member], combining: Combining, configuration: Path | None) -> Stated:
    """`configuration` is a TileConfiguration.txt that was given as the input."""
    first, (skew, meta) = members[0], _skew(members[0], combining)
    shapes, count = [own.mosaic.layout.plane_shape for own in members], len(first.axes)
    offsets, by = _offsets(members, combining.offsets or configuration or _beside(members, combining))
    if offsets is None and combining.affines is None:
        if found := _on_sky(members, combining):
            return found
        placements, by = _on_stage(members, meta, skew)
        return Stated(
            placements, meta, by, skew=skew, on_stage=bool(by) and {"y", "x"} <= {*first.axes} and skew is None
        )
    if combining.grid:
        raise InputError("--grid places the images by their WCS; leave it out, or leave out --offsets and --affines")
    affines = _affines(members, combining.affines)
    affines[:, :, -1] += 0 if offsets is None else offsets
    inverse, upright = np.linalg.inv(affines[0, :, :count]), np.eye(count) if skew is None else skew
    placements = [
        Placement(shape, inverse @ own[:, :count] @ upright, inverse @ (own[:, -1] - affines[0, :, -1]))
        for shape, own in zip(shapes, affines, strict=True)
    ]
    return Stated(placements, meta, by or "--affines", skew=skew)


def check_scales(members: Sequence[Member], placements: Sequence[Placement]) -> None:
    scales = np.linalg.svd([own.matrix for own in placements], compute_uv=False)
    for number in np.flatnonzero((scales[:, 0] > 4 * _MOST_SCALE) | (scales[:, -1] < 1 / _MOST_SCALE))[:1]:
        raise InputError(
            f"the pixels of {members[number].named.label} are {scales[number, -1]:.3g} to {scales[number, 0]:.3g} "
            "times as large as the grid's; check its pixel size, or bin the finer images first"
        )


def _rows(name: str, given: Rows | str | Path, members: Sequence[Member]) -> Rows:
    files = [Path(own.named.label).name for own in members]
    rows = given if isinstance(given, tuple) else offsets_file.read_table(locate(given), files)
    if len(rows) != (count := len(members)):
        raise InputError(f"{flag(name)} has {len(rows)} rows for {count} images; give one for each, in their order")
    return rows


def _beside(members: Sequence[Member], combining: Combining) -> Path | None:
    """Fiji's list, if it lies with the images and has them all."""
    if combining.affines or combining.grid or not all(own.named.stem for own in members):
        return None
    for path in (file_of(members[0].named.source).with_name(name) for name in offsets_file.BESIDE):
        if offsets_file.is_tile_configuration(path) and None not in _listed(members, path):
            return path
    return None


def _listed(members: Sequence[Member], path: Path) -> list[tuple[float, ...] | None]:
    listed = offsets_file.read_tile_configuration(path)
    whole, last = (
        {str(path.parent / name): at for name, at in listed.items()},
        {Path(n).name: at for n, at in listed.items()},
    )
    names = [str(own.named.source) if own.named.stem else "" for own in members]
    return [whole.get(name) or (last.get(Path(name).name) if len(last) == len(listed) else None) for name in names]


def _offsets(members: Sequence[Member], given: Rows | str | Path | None) -> tuple[Kernel | None, str]:
    if given is None:
        return None, ""
    count, path = len(members[0].axes), None if isinstance(given, tuple) else locate(given)
    if path and offsets_file.is_tile_configuration(path):
        found: Sequence[tuple[float, ...] | None] = (
            _listed(members, path) if members[0].named.stem else [*offsets_file.read_tile_configuration(path).values()]
        )
        if None in found:
            raise InputError(f"{path} does not list {members[found.index(None)].named.label}; add it, or leave it out")
        rows = _rows("offsets", tuple(row[-count:] for row in found if row), members)
    else:
        rows = _rows("offsets", given, members)
    if odd := [row for row in rows if not 2 <= len(row) <= count]:
        raise InputError(f"--offsets has a row of {len(odd[0])} numbers; give {', '.join(members[0].axes)} in each")
    return np.array([(0,) * (count - len(row)) + row for row in rows], float), path.name if path else "--offsets"


def _affines(members: Sequence[Member], given: Rows | str | None) -> Kernel:
    """Each with a last column for its translation."""
    count = len(members[0].axes)
    found = np.tile(np.eye(count, count + 1), (len(members), 1, 1))
    for own, member, row in zip(found, members, _rows("affines", given, members) if given else (), strict=False):
        if len(row) not in (count**2, own.size, own.size + count + 1):
            raise InputError(
                f"--affines has a row of {len(row)} numbers; give {count**2} for a matrix along "
                f"{', '.join(member.axes)}, or {own.size} with a translation at the end of each of its rows"
            )
        matrix = np.reshape(row[: own.size], (count, -1))
        own[:, : matrix.shape[1]] = matrix
        if np.linalg.cond(own[:, :count]) > _MOST_SCALE**2 or row[own.size :] not in ((), (*[0] * count, 1)):
            raise InputError(f"--affines flattens {member.named.label}, or is no affine map; check its numbers")
    return found


def _on_sky(members: Sequence[Member], combining: Combining) -> Stated | None:
    first = members[0]
    if not combining.grid and not any(
        card_of(own.image.meta, "CTYPE1") or card_of(own.image.meta, "PLTRAH") for own in members
    ):
        return None
    from pisdask.inputs.several.geometry import on_sky  # astropy takes half a second to import

    worlds = [on_sky.world_of(own.image.meta) if own.axes[-2:] == ("y", "x") else None for own in members]
    if not combining.grid and not any(worlds):
        return None
    if None in worlds:
        remedy = "leave out --grid" if combining.grid else "give --offsets for all"
        raise InputError(
            f"{members[worlds.index(None)].named.label} has no celestial WCS; solve its plate, or {remedy}"
        )

    def placed(grid: object, start: int = 0) -> list[Placement]:
        pairs = zip(members[start:], worlds[start:], strict=True)
        return [on_sky.placed_on(grid, world, own.mosaic.layout.plane_shape, own.named.label) for own, world in pairs]

    meta, shape, finer = (
        first.image.meta,
        first.mosaic.layout.plane_shape,
        max(n or 1 for n in combining.oversample) > 1,
    )
    if combining.grid:
        grid, sides = on_sky.named_grid(locate(combining.grid))
        return Stated(placed(grid), on_sky.with_world(meta, grid), "their WCS", (*shape[:-2], *sides), on_sky=True)
    if on_sky.is_distorted(worlds[0]):
        plain = placed(grid := on_sky.tangent_to(worlds[0], shape))
        bounds = np.array([own.bounds for own in plain])
        if (finer and meta.fits_tables) or not on_sky.reaches(bounds[:, 0].min(0), bounds[:, 1].max(0), shape):
            by = "their WCS, on the first one's projection without its distortion"
            return Stated(plain, on_sky.with_world(meta, grid), by, on_sky=True)
    return Stated([Placement.at(shape), *placed(worlds[0], 1)], meta, "their WCS", on_sky=True)


def _on_stage(members: Sequence[Member], grid: Metadata, skew: Kernel | None) -> tuple[list[Placement], str]:
    """By each image's origin and pixel size. Those of a raw stack are along its own axes."""
    first, placements = members[0], []
    for member in members:
        meta, scales, offsets = member.image.meta, [], []
        for axis, own in zip(first.axes, member.axes, strict=True):
            step, usual = meta.step(own), first.image.meta.step(axis)
            scale = step.over(usual) if step.unit != usual.unit else step.value / usual.value
            if scale is None or (own in meta.spacing) != (axis in first.image.meta.spacing):
                raise InputError(
                    f"the pixels of {member.named.label} measure {step} along {own}, and those of {first.named.label} "
                    f"{usual}; give --offsets if they are the same, or --affines"
                )
            scales.append(scale)
            offsets.append(
                meta.origin.get(own, 0) / step.value * scale - first.image.meta.origin.get(axis, 0) / usual.value
            )
        upright = np.eye(len(scales)) if skew is None else skew
        placements.append(Placement(member.mosaic.layout.plane_shape, upright @ np.diag(scales), upright @ offsets))
    if any(own.offset.any() for own in placements):
        return placements, "their stage positions"
    if len({(own.image.meta.stage_um.get("x"), own.image.meta.stage_um.get("y")) for own in members}) > 1:
        raise InputError("the images have stage positions but no pixel size to go with them; give --offsets in pixels")
    return placements, ""


def _skew(first: Member, combining: Combining) -> tuple[Kernel | None, Metadata]:
    """With the metadata of the upright stack, whose planes are those of the raw one."""
    meta = first.image.meta
    if combining.sheet_angle is None:
        if unused := [flag(name) for name in ("stage_step", "scan_axis") if getattr(combining, name)]:
            raise InputError(f"{unused[0]} is for deskewing; give --sheet-angle too")
        return None, meta
    if len(first.axes) != 3:
        raise InputError("--sheet-angle needs a stack and a 3-D PSF; give one, and name z with --axes if need be")
    axis, angle = combining.scan_axis or "x", math.radians(combining.sheet_angle)
    pixel, depth = (meta.spacing[own].to("um") if own in meta.spacing else None for own in (axis, "z"))
    if not (step := combining.stage_step or (pixel and depth)):
        raise InputError(f"{first.named.label} does not say how far the stage moved between planes; give --stage-step")
    if not pixel:
        warn(f"the pixel size is unknown, so --stage-step {step:g} is taken in pixels")
    skew = np.eye(3)
    skew[first.axes.index(axis), first.axes.index("z")] = (
        math.copysign(1, angle) * step * math.cos(angle) / (pixel or 1)
    )
    if pixel:
        meta = meta.replace(spacing=meta.spacing | {"z": Size.of(abs(step * math.sin(angle)), "um")})
    return skew, meta
