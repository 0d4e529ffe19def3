"""OME-Zarr metadata, versions 0.4 and 0.5, in both directions."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pisdask.formats import axes
from pisdask.formats.image import Image
from pisdask.formats.metadata import Channel
from pisdask.units import Size

FORMAT = "OME-Zarr"
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def _multiscales(attributes: dict[str, Any]) -> list[dict[str, Any]]:
    found = attributes.get("ome", attributes)
    return list(found.get("multiscales") or []) if isinstance(found, dict) else []


def finest_level(attributes: dict[str, Any]) -> str | None:
    pyramids = _multiscales(attributes)
    return str(pyramids[0]["datasets"][0]["path"]) if pyramids else None


def described(image: Image, attributes: dict[str, Any], array: str, group: str) -> Image | None:
    """`image` with what its group says of it, or None if it is no level of that group."""
    for pyramid in _multiscales(attributes):
        for level in pyramid["datasets"]:
            if f"{group}/{level['path']}".strip("/") == array:
                return _described(image, pyramid, level, attributes.get("ome", attributes).get("omero") or {})
    return None


def _described(image: Image, pyramid: dict[str, Any], level: dict[str, Any], omero: dict[str, Any]) -> Image:
    # Before 0.4 the axes were plain names, and before 0.3 always tczyx.
    entries = pyramid.get("axes") or axes.STANDARD[-len(image.shape) :]
    entries = [entry if isinstance(entry, dict) else {"name": entry} for entry in entries]
    by_type = {"time": "t", "channel": "c"}
    labels = [by_type.get(entry.get("type"), entry["name"]) for entry in entries]
    space = [i for i, entry in enumerate(entries) if entry.get("type") == "space"]
    if not {"y", "x"} <= set(axes.named(labels)):
        for index, name in zip(reversed(space), "xyz", strict=False):
            labels[index] = name
    names = axes.named(labels)
    scale, shift = [1.0] * len(names), [0.0] * len(names)
    for step in (level.get("coordinateTransformations") or []) + (pyramid.get("coordinateTransformations") or []):
        for i, factor in enumerate(step.get("scale", ())):
            scale[i], shift[i] = scale[i] * factor, shift[i] * factor
        for i, distance in enumerate(step.get("translation", ())):
            shift[i] += distance
    sizes = zip(names, scale, (entry.get("unit") for entry in entries), strict=True)
    channels = tuple(_channel(entry) for entry in omero.get("channels") or ())
    image = image.renamed(names)
    meta = image.meta.replace(
        spacing={axis: Size.of(size, unit) for axis, size, unit in sizes if size > 0 and (unit or size != 1)},
        origin={axis: at for axis, at in zip(names, shift, strict=True) if at},
        channels=channels if len(channels) == image.length("c") else (),
    )
    return replace(image, meta=meta, format=FORMAT)


def _channel(entry: dict[str, Any]) -> Channel:
    color = str(entry.get("color", "")).lstrip("#").upper()
    window = {key: value for key, value in (entry.get("window") or {}).items() if isinstance(value, int | float)}
    return Channel(
        name=str(entry.get("label") or "") or None,
        color=color if re.fullmatch("[0-9A-F]{6}", color) else None,
        window=window if {"min", "max", "start", "end"} <= window.keys() else None,
    )


def attributes(
    image: Image, factors: Sequence[Sequence[int]], ranges: Sequence[tuple[float, float]], version: str
) -> dict[str, Any]:
    """Group attributes for levels binned by `factors`; `ranges` is each channel's least and greatest value."""
    # OME-Zarr has no angles, so a size on the sky stays in our own note.
    sizes = {axis: size for axis, size in image.meta.spacing.items() if size.kind != "angle" and axis != "c"}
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
    pyramid = {"name": "image", "axes": entries, "datasets": datasets, "type": "mean"}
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
