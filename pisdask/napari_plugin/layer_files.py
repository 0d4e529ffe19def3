"""A layer as a file that the command can read: the one that it came from, or else a copy."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask import regions
from pisdask.errors import InputError
from pisdask.formats.file_names import full_name
from pisdask.formats.opening import open_image
from pisdask.formats.saving import save_image
from pisdask.images import axes as axis_names
from pisdask.images.image import Image, Pixels, Selection, from_array
from pisdask.images.metadata import Metadata
from pisdask.napari_plugin.snapshot import Snapshot
from pisdask.napari_plugin.threaded import Errand
from pisdask.regions import Region, Shape

_PROBE_PIXELS = 2**16


@dataclass(frozen=True, eq=False)
class _Watched(Pixels):
    """Reading these is where a long copy or comparison can be cancelled."""

    data: Any
    errand: Errand

    def read(self, region: Region) -> NDArray[Any]:
        self.errand.check()
        return np.asarray(self.data[region])


@dataclass(frozen=True)
class OnDisk:
    """A file with a layer's pixels. It may have other axes of length 1, and other channels than the layer's."""

    name: str
    axes: axis_names.Axes  # the layer's, with the names that the file adds
    shape: Shape  # the file's
    places: tuple[int | slice, ...]  # for each of the file's axes, the layer's axis or else the layer's place on it
    letters: str | None = None  # for `--axes`, where the file names them otherwise

    def keys(self, box: Region) -> dict[str, str]:
        """Of a pipeline file that restores this part of the layer."""
        region = tuple(place if isinstance(place, slice) else box[place] for place in self.places)
        part = None if region == regions.whole(self.shape) else regions.describe_region(region)
        return {key: text for key, text in {"input": self.name, "axes": self.letters, "region": part}.items() if text}


def image_of(layer: Snapshot, letters: str | None, errand: Errand) -> Image:
    if np.dtype(layer.data.dtype).kind not in "fiub":
        raise InputError(f"the layer {layer.name} holds values of type {layer.data.dtype}; choose one of real numbers")
    known = [name if name in axis_names.STANDARD else None for name in axis_names.named(layer.labels)]
    image = replace(from_array(layer.data), pixels=_Watched(layer.data, errand), axes=axis_names.named(known))
    image = replace(image, chunks=getattr(layer.data, "chunksize", image.chunks)).labelled(letters)
    stated = {
        axis: (step, at)
        for axis, step, at in zip(image.axes, layer.steps, layer.origin, strict=True)
        if axis != "c" and (step.kind or step.value != 1 or at)
    }
    meta = Metadata(name=layer.name, origin={axis: at for axis, (_, at) in stated.items()})
    return replace(image, meta=meta.stepping({axis: step for axis, (step, _) in stated.items()}))


def copied(image: Image, path: Path, overwrite: bool = False) -> OnDisk:
    save_image(image, path, overwrite=overwrite)
    return OnDisk(str(path), image.axes, image.shape, tuple(range(len(image.shape))))


def own_file(image: Image, path: str | None, choice: Selection) -> OnDisk | None:
    """The file that the layer came from, if pisdask finds the same pixels in it, of the same size."""
    if path is None:
        return None
    try:
        file = open_image(path, choice).with_plane()
    except InputError:
        return None
    ours = [axis for axis, n in enumerate(image.shape) if n > 1]
    split = sum(n > 1 for n in file.shape) > len(ours)  # readers make a layer of each channel
    theirs = [name for name in file.axes if file.length(name) > 1 and not (split and name == "c")]
    if [file.length(name) for name in theirs] != [image.shape[axis] for axis in ours]:
        return None
    pairs, names = dict(zip(theirs, ours, strict=True)), dict(enumerate(image.axes))
    for name, axis in pairs.items():
        size = image.meta.spacing.get(image.axes[axis])
        if size and size.kind and not math.isclose(size.over(file.meta.spacing.get(name)) or 0, 1, rel_tol=1e-3):
            return None
        names[axis] = name if axis_names.unnamed(names[axis]) else names[axis]
    letters = [names[pairs[name]] if name in pairs else name for name in file.axes if file.length(name) > 1]
    renamed = any(names[axis] != name for name, axis in pairs.items())
    if renamed and not (len(set(letters)) == len(letters) and set(letters) <= set(axis_names.STANDARD)):
        return None
    found = []
    for channel in range(file.length("c") if split else 1):
        places = tuple(
            pairs.get(name, slice(channel, channel + 1) if name == "c" else slice(0, 1)) for name in file.axes
        )
        if _same_pixels(image, file, places):
            found.append(places)
    if len(found) != 1:
        return None
    axes = axis_names.named([names[axis] if axis in ours else None for axis in names])
    return OnDisk(full_name(path), axes, file.shape, found[0], "".join(letters) if renamed else None)


def _same_pixels(image: Image, file: Image, places: tuple[int | slice, ...]) -> bool:
    """All of an array in memory, which may have been edited. Of a lazy one, its two far corners and its middle."""
    if isinstance(getattr(image.pixels, "data", None), np.ndarray):
        boxes = list(regions.grid(image.shape, regions.block_shape(image.shape, image.chunks, 64 * _PROBE_PIXELS)))
    else:
        sides = [math.isqrt(_PROBE_PIXELS) if axis in ("y", "x") else 1 for axis in image.with_plane().axes]
        counts = regions.counts(image.shape, sides)
        boxes = [regions.cell([(n - 1) * half // 2 for n in counts], sides, image.shape) for half in range(3)]
    for box in boxes:
        stored = file.read(tuple(place if isinstance(place, slice) else box[place] for place in places))
        if not np.array_equal(image.read(box).ravel(), stored.ravel(), equal_nan=True):
            return False
    return True
