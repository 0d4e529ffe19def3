"""OME-Zarr metadata, by the NGFF specification. Versions up to 0.6 are read, and 0.4 and 0.5 are written."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from pisdask.errors import InputError, warn
from pisdask.formats.ome import unit_names
from pisdask.formats.reader_parts import optics
from pisdask.images import axes
from pisdask.images.image import Image
from pisdask.images.metadata import Channel
from pisdask.units import Size, is_number

FORMAT = "OME-Zarr"
_NEWEST = (0, 6)
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def objects(found: Any) -> list[dict[str, Any]]:
    """The objects of what should be a list of them."""
    return [entry for entry in found if isinstance(entry, dict)] if isinstance(found, list) else []


def own(attributes: dict[str, Any]) -> dict[str, Any]:
    found = attributes.get("ome", attributes)
    return found if isinstance(found, dict) else {}


def _levels(attributes: dict[str, Any]) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Each level with its pyramid, finest first."""
    pyramids = objects(own(attributes).get("multiscales"))
    return [(pyramid, level) for pyramid in pyramids for level in objects(pyramid.get("datasets")) if "path" in level]


def _path(level: dict[str, Any]) -> str:
    return str(level["path"]).removeprefix("./").strip("/")


def check_version(attributes: dict[str, Any], source: object) -> None:
    """A later one may keep its axes anywhere, or mean something else by them."""
    inner = attributes.get("ome")
    for owner in (*objects([inner]), *objects(own(attributes).get("multiscales"))):
        stated = re.match(r"([0-9]{1,9})\.([0-9]{1,9})", version := str(owner.get("version")))
        if stated and tuple(map(int, stated.groups())) > _NEWEST:
            raise InputError(
                f"{source} is OME-Zarr {version:.20}, and this release reads up to {'.'.join(map(str, _NEWEST))}; "
                "upgrade pisdask, or save the image as OME-Zarr 0.5"
            )


def listed(attributes: dict[str, Any], owner: str, members: str) -> dict[str, dict[str, Any]]:
    """The wells of a plate, or the images of a well, by their paths."""
    entries = (entry for found in objects([own(attributes).get(owner)]) for entry in objects(found.get(members)))
    return {_path(entry): entry for entry in entries if "path" in entry}


def well_place(attributes: dict[str, Any], path: str) -> tuple[int, int] | None:
    """The row and column of a plate's well."""
    well = listed(attributes, "plate", "wells").get(path, {})
    row, column = (well.get(f"{line}Index", well.get(f"{line}_index")) for line in ("row", "column"))
    return (row, column) if isinstance(row, int) and isinstance(column, int) else None


def finest_level(attributes: dict[str, Any]) -> str | None:
    return next((_path(level) for _, level in _levels(attributes)), None)


def described(image: Image, attributes: dict[str, Any], array: str, group: str, source: object) -> Image | None:
    """`image` with what its group says of it, or None if it is no level of that group."""
    for pyramid, level in _levels(attributes):
        if f"{group}/{_path(level)}".strip("/") == array:
            listed, steps = _system(pyramid, level, source)
            entries = _axis_entries(listed, image.axes, source)
            image = image.renamed(_axis_names(entries))
            scale, shift = _placement(steps, len(entries), source)
            sizes = list(zip(image.axes, scale, shift, (entry.get("unit") for entry in entries), strict=True))
            spacing = {axis: unit_names.step(abs(size), unit) for axis, size, _, unit in sizes if unit or size != 1}
            omero = own(attributes).get("omero")
            channels = tuple(map(_channel, objects(omero.get("channels")))) if isinstance(omero, dict) else ()
            meta = image.meta.replace(
                spacing={axis: size for axis, size in spacing.items() if size},
                falling=tuple(axis for axis, size, _, _ in sizes if size < 0),
                origin={axis: at * unit_names.one(unit).value for axis, _, at, unit in sizes if at},
                name=None if pyramid.get("name") in ("image", "/") else optics.text(pyramid.get("name")),
                channels=channels if len(channels) == image.length("c") else (),
            )
            return replace(image, meta=meta, format=FORMAT)
    return None


def _system(pyramid: dict[str, Any], level: dict[str, Any], source: object) -> tuple[Any, list[dict[str, Any]]]:
    """A level's list of axes, and the transformations from its pixels to them.

    Since 0.6 a pyramid has several coordinate systems, and the image's own is the one that its levels lead to.
    """
    steps, further = (objects(owner.get("coordinateTransformations")) for owner in (level, pyramid))
    if not (systems := objects(pyramid.get("coordinateSystems"))):
        return pyramid.get("axes"), steps + further
    target = steps[-1].get("output") if steps else None
    name = target.get("name") if isinstance(target, dict) else target
    if any(step.get("type") != "identity" for step in further):
        warn(f"{source} also has a transformation to another coordinate system, which is neither applied nor kept")
    return next((system for system in systems if system.get("name") == name), systems[-1]).get("axes"), steps


def _axis_entries(listed: Any, unlisted: axes.Axes, source: object) -> list[dict[str, Any]]:
    # Before 0.4 the axes were plain names, and before 0.3 always the five of tczyx.
    count = len(unlisted)
    entries = listed or list(axes.STANDARD if count == len(axes.STANDARD) else unlisted)
    if not isinstance(entries, list) or len(entries) != count:
        raise InputError(
            f"the OME-Zarr metadata of {source} do not list one axis for each of the array's {count}; "
            "mend `axes` in `multiscales`"
        )
    return [entry if isinstance(entry, dict) else {"name": entry} for entry in entries]


def _axis_names(entries: list[dict[str, Any]]) -> axes.Axes:
    by_type = {"time": "t", "channel": "c"}
    labels = axes.labels_from([by_type.get(str(e.get("type")), e.get("name")) for e in entries], len(entries))
    space = [i for i, entry in enumerate(entries) if entry.get("type") == "space"]
    if not {"y", "x"} <= set(axes.named(labels)):
        for index, name in zip(reversed(space), "xyz", strict=False):
            labels[index] = name
    return axes.named(labels)


def _placement(steps: list[dict[str, Any]], count: int, source: object) -> tuple[list[float], list[float]]:
    """Each axis's step and origin after all transformations. If one is unusable, neither is known."""
    scale, shift = [1.0] * count, [0.0] * count
    for step in _in_sequence(steps):
        kind = step.get("type")
        if kind not in (None, "identity", "scale", "translation"):
            warn(f"{source} is placed by a transformation of the type {kind!s:.40}, so its pixel sizes are unknown")
            return [0.0] * count, [0.0] * count
        # One whose numbers lie in an array of their own has only a path.
        factors = step.get("scale", [1] * count * (kind != "scale"))
        distances = step.get("translation", [0] * count * (kind != "translation"))
        if not all(isinstance(v, list) and len(v) == count and all(map(is_number, v)) for v in (factors, distances)):
            warn(f"the OME-Zarr metadata of {source} lack a number for each axis, so its pixel sizes are unknown")
            return [0.0] * count, [0.0] * count
        scale = [size * factor for size, factor in zip(scale, factors, strict=True)]
        shift = [at * factor + distance for at, factor, distance in zip(shift, factors, distances, strict=True)]
    return scale, [at if is_number(at) else 0.0 for at in shift]


def _in_sequence(steps: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for step in steps:
        yield from _in_sequence(objects(step.get("transformations"))) if step.get("type") == "sequence" else [step]


def _channel(entry: dict[str, Any]) -> Channel:
    color, window = str(entry.get("color", "")).lstrip("#").upper(), entry.get("window")
    window = {key: value for key, value in window.items() if is_number(value)} if isinstance(window, dict) else {}
    return Channel(
        name=str(entry.get("label") or "").encode(errors="replace").decode() or None,
        color=color if re.fullmatch("[0-9A-F]{6}", color) else None,
        window=window if {"min", "max", "start", "end"} <= window.keys() else None,
    )


def attributes(
    image: Image, factors: Sequence[Sequence[int]], ranges: Sequence[tuple[float, float]], version: str
) -> dict[str, Any]:
    """Group attributes for levels binned by `factors`; `ranges` is each channel's least and greatest value."""
    # OME-Zarr has no angles, so a size on the sky stays in our own note.
    meta = image.meta
    sizes = {axis: meta.step(axis) for axis, size in meta.spacing.items() if size.kind != "angle" and axis != "c"}
    steps = [sizes.get(axis, Size(1)).value for axis in image.axes]
    starts = [image.meta.origin.get(axis, 0) * (axis in sizes or axis not in image.meta.spacing) for axis in image.axes]
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": [step * n for step, n in zip(steps, binning, strict=True)]},
                {
                    "type": "translation",
                    "translation": [
                        at + step * (n - 1) / 2 for at, step, n in zip(starts, steps, binning, strict=True)
                    ],
                },
            ],
        }
        for level, binning in enumerate(factors)
    ]
    entries = [{"name": axis, "type": _TYPES[axis]} for axis in image.axes]
    for entry in entries:
        if unit := sizes.get(entry["name"], Size(1)).unit:
            entry["unit"] = unit
    pyramid = {"name": image.meta.name or "image", "axes": entries, "datasets": datasets, "type": "mean"}
    display: dict[str, Any] = {}
    if image.meta.channels and len(image.meta.channels) == len(ranges):
        display["omero"] = {"channels": [_shown(*pair) for pair in zip(image.meta.channels, ranges, strict=True)]}
    if version == "0.4":
        return {"multiscales": [pyramid | {"version": version}], **display}
    return {"ome": {"version": version, "multiscales": [pyramid], **display}}


def _shown(channel: Channel, values: tuple[float, float]) -> dict[str, Any]:
    window = channel.window or {"min": values[0], "max": values[1], "start": values[0], "end": values[1]}
    return {"color": channel.color or "FFFFFF", "window": window, "active": True} | (
        {"label": channel.name} if channel.name else {}
    )
