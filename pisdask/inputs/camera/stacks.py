"""Which frames of the user's files belong to which channel."""

import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from hashlib import blake2b
from typing import Any

import numpy as np

from pisdask.errors import InputError
from pisdask.formats.file_names import joined
from pisdask.formats.folder.names import natural
from pisdask.formats.listed_images import images_named
from pisdask.formats.opening import as_image
from pisdask.images.axes import unnamed
from pisdask.images.image import Image, from_array
from pisdask.images.layout import Layout
from pisdask.inputs import digests
from pisdask.inputs.camera.masters import Master
from pisdask.regions import describe_shape
from pisdask.settings.frames import Held, is_frames
from pisdask.settings.schema import flag


def files_of(value: str, name: str) -> list[str]:
    """A pattern stands for the frames of one stack."""
    return [joined(*own) for own in sorted(images_named(value, flag(name)), key=lambda own: natural(own[0]))]


def masters_of(name: str, given: Sequence[Any], image: Image, layout: Layout) -> list[Master | None]:
    """For each channel. `given` has one value for all, one for each, or for a single channel any number."""
    if layout.channels == 1 and all(map(is_frames, given)):
        groups = [[own for value in given for own in _opened(name, value, image)]]
    elif len(given) in (1, layout.channels):
        groups = [_opened(name, value, image) if is_frames(value) else [] for value in given]
    else:
        raise InputError(
            f"{flag(name)} has {len(given)} values for {layout.channels} channels; give one for all or one for each, "
            "with a pattern such as 'flats/*.tif' for the frames of a stack"
        )
    made: dict[tuple[int, Any], Master] = {}
    found: list[Master | None] = []
    for channel in range(layout.channels):
        group = groups[number := channel % len(groups)]
        places = [_place(name, own, channel, layout, alone=len(groups) > 1) for own in group]
        if group and (key := (number, repr(places))) not in made:
            stacks = tuple(_stack(own.at(place)) for own, place in zip(group, places, strict=True))
            made[key] = Master(stacks, _token(group, places))
        found.append(made[key] if group else None)
    return found


def _opened(name: str, value: Any, image: Image) -> list[Image]:
    sources = [value.array] if isinstance(value, Held) else files_of(value, name)
    found = [as_image(source, flag(name)).with_plane() for source in sources]
    for own, source in zip(found, sources, strict=True):
        theirs, ours = ([one.length(axis) for axis in "yx"] for one in (own, image))
        if theirs != ours:
            raise InputError(
                f"the frames of {flag(name)}{f' {source}' if isinstance(source, str) else ''} are "
                f"{describe_shape(theirs)} and the image's {describe_shape(ours)}; give frames with the image's "
                "binning and part of the sensor. A stitched mosaic needs `pisdask combine` on its fields"
            )
    return [own if own.pixels.lazy() is None else replace(own, pixels=from_array(own.read()).pixels) for own in found]


def _place(name: str, frames: Image, channel: int, layout: Layout, alone: bool) -> dict[str, int]:
    """Of a channel within a file. All other axes count the frames of a stack. It is `alone` if given for it only."""
    lengths = {axis: n for axis in frames.axes if axis not in ("y", "x") and (n := frames.length(axis)) > 1}
    named = [axis for axis in lengths if axis not in ("t", "z") and not unnamed(axis)]
    if named and np.prod([lengths[axis] for axis in named]) == layout.channels:
        return dict(zip(named, map(int, np.unravel_index(channel, [lengths[axis] for axis in named])), strict=True))
    if named and (layout.channels > 1 or frames.meta.channels):
        raise InputError(
            f"{flag(name)} has {describe_shape([lengths[axis] for axis in named])} channels and the image "
            f"{layout.channels}; give frames with the image's channels, or one file of frames for each channel"
        )
    fitting = [axis for axis, n in lengths.items() if unnamed(axis) and n == layout.channels and not alone]
    return {fitting[-1]: channel} if fitting else {}


def _stack(frames: Image) -> Image:
    return frames.arranged((*(axis for axis in frames.axes if axis not in ("y", "x")), "y", "x"))


def _token(group: Sequence[Image], places: Sequence[dict[str, int]]) -> str:
    """The same for the same files, so that the fields of a plate or a scan share their master."""
    with suppress(Exception):  # a server may refuse to list a store, and each protocol has its own error
        marks = [(digests.files(own), own.pixels, own.axes, own.shape) for own in group]
        if all(mark[0] for mark in marks):
            return blake2b(repr((marks, places)).encode(), digest_size=16).hexdigest()
    return uuid.uuid4().hex
