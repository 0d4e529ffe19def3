"""The input with its maps, read as one stack of layers."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.calibration.patch import Patch
from pisdask.errors import InputError
from pisdask.formats.opening import as_image
from pisdask.images.image import Image
from pisdask.images.layout import Layout, as_plane, layout_of, with_named_space
from pisdask.inputs.camera.frames import CameraFrames, open_frames
from pisdask.inputs.maps.bits import flagged
from pisdask.inputs.maps.uncertainty import NOISE_MAPS, as_deviation, variance_of
from pisdask.regions import Region, describe_shape
from pisdask.settings.schema import Settings, flag

DATA = "data"
# A layer of an image that was made from several. Its bits say where all were saturated, where one had an outlier,
# where none reaches, and where those that do are much sharper or blurrier than its PSF.
FLAGS, CLIPPED, HIT, OUTSIDE, MISMATCHED = "flags", 1, 2, 4, 8


@dataclass(frozen=True)
class Decoder:
    """Turns a block of stacked layers, from within one plane, into a patch."""

    layout: Layout
    names: tuple[str, ...]
    nodata: float | None
    saturation: float | None
    frames: CameraFrames = field(default_factory=CameraFrames)

    @property
    def noise_map(self) -> str | None:
        """The name of the layer that holds each pixel's standard deviation."""
        return next((name for name in self.names if name in NOISE_MAPS), None)

    def layers(self, block: Floats) -> dict[str, Floats]:
        shape = [block.shape[1 + i] for i in self.layout.spatial]
        return dict(zip(self.names, block.reshape(len(block), *shape), strict=True))

    def patch(self, block: Floats, region: Region) -> Patch:
        layers = self.layers(block)
        values, exposure, background = layers[DATA], layers.get("exposure"), layers.get("background")
        good = np.isfinite(values)
        if self.nodata is not None:
            good &= values != single(self.nodata)
        if self.saturation is not None:
            good &= values < single(self.saturation)
        if "mask" in layers:
            good &= layers["mask"] == 0
        if self.noise_map:
            good &= np.isfinite(layers[self.noise_map])
        if exposure is not None:
            good &= np.isfinite(exposure) & (exposure > 0)
            exposure = np.where(good, exposure, np.float32(np.nan))
        if background is not None:
            good &= np.isfinite(background)
        part = tuple(region[i] for i in self.layout.spatial)
        variance = variance_of(layers[self.noise_map], good) if self.noise_map else None
        values = values.copy()
        values[~good] = np.nan
        pattern = self.frames.pattern(layers, self.layout.channel_of(region))
        return Patch(values, part, exposure, background, variance, plane=self.layout.plane_shape, pattern=pattern)


def single(values: Any) -> Floats:
    """As float32, with NaN where masked. What is too large becomes infinite, and so a bad pixel too."""
    with np.errstate(over="ignore"):
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float32), np.nan)
        return np.asarray(values, np.float32)


@dataclass(frozen=True)
class Mosaic:
    layers: tuple[Image, ...]  # the data first; a map has length 1 along the axes that it does not vary on
    decoder: Decoder

    @property
    def image(self) -> Image:
        return self.layers[0]

    @property
    def layout(self) -> Layout:
        return self.decoder.layout

    @property
    def space(self) -> tuple[str, ...]:
        """The names of the blurred axes, as the PSF has them."""
        names = as_plane(self.image, len(self.layout.spatial)).axes
        return tuple(names[axis] for axis in self.layout.spatial)

    def read(self, region: Region) -> Floats:
        """The layers, stacked along a new first axis. `region` may reach beyond the image, where they are NaN."""
        inside = regions.grown(region, [0] * len(region), self.image.shape)
        block = np.full((len(self.layers), *regions.extent(region)), np.nan, np.float32)
        if min(regions.extent(inside)) > 0:
            for target, layer in zip(block, self.layers, strict=True):
                target[regions.within(inside, region)] = single(layer.read(_on(layer, inside)))
        return block

    def read_layer(self, name: str, region: Region) -> Floats:
        layer = self.layers[self.decoder.names.index(name)]
        return np.broadcast_to(single(layer.read(_on(layer, region))), regions.extent(region))

    def patch(self, region: Region) -> Patch:
        """For tuning, which passes over damaged chunks; the tiles that need them will name them."""
        try:
            return self.decoder.patch(self.read(region), region)
        except Exception:  # each reader and codec has its own errors
            self.check_visible()
        block = np.full((len(self.layers), *regions.extent(region)), np.nan, np.float32)
        for piece in regions.grid(regions.extent(region), [128] * len(region)):
            with suppress(Exception):
                block[:, *piece] = self.read(regions.placed(piece, region))
        return self.decoder.patch(block, region)

    def values(self, region: Region) -> Floats:
        patch = self.patch(region)
        return (
            patch.pattern.corrected(patch.values, patch.pattern.levels.offset or 0) if patch.pattern else patch.values
        )

    def check_visible(self) -> None:
        for layer in self.layers:
            layer.check_visible()

    def arranged(self, arrange: Callable[[Image], Image], region: Region) -> tuple["Mosaic", Region]:
        """The mosaic and `region` after `arrange` has renamed, reordered or dropped axes of the image."""
        old, new = self.image, arrange(self.image)
        renamed = [axis for axis in old.axes if old.length(axis) > 1 and new.length(axis) == 1]
        names = dict(zip(renamed, (axis for axis in new.axes if new.length(axis) > 1 == old.length(axis)), strict=True))
        axes = tuple(names.get(axis, f"{axis}_" if axis in names.values() else axis) for axis in old.axes)
        layers = (new, *(layer.renamed(axes).arranged(new.axes) for layer in self.layers[1:]))
        spatial, channels = (
            tuple(i for i, axis in enumerate(new.axes) if axis in [axes[j] for j in group])
            for group in (self.layout.spatial, self.layout.channel_axes)
        )
        parts = dict(zip(axes, region, strict=True))
        decoder = replace(self.decoder, layout=Layout(new.shape, spatial, channels))
        return Mosaic(layers, decoder), tuple(parts[axis] for axis in new.axes)

    def cropped(self, region: Region) -> "Mosaic":
        layers = tuple(layer.cropped(_on(layer, region)) for layer in self.layers)
        return Mosaic(layers, replace(self.decoder, layout=replace(self.layout, shape=regions.extent(region))))

    def staged(self, folder: Path) -> "Mosaic":
        pairs = zip(self.decoder.names, self.layers, strict=True)
        return replace(self, layers=tuple(layer.staged(folder / name) for name, layer in pairs))


def _on(layer: Image, region: Region) -> Region:
    return tuple(part if n > 1 else slice(0, 1) for part, n in zip(region, layer.shape, strict=True))


def open_mosaic(image: Image, dimensions: int, settings: Settings, maps: dict[str, Any]) -> Mosaic:
    """`maps` holds files or arrays, by the name of their option."""
    _check_one_colour(image)
    image = with_named_space(image, dimensions)
    layers = [image, *(_aligned(_open_map(name, source, settings), image, name) for name, source in maps.items())]
    more, frames = open_frames(image, layout := layout_of(image, dimensions), settings)
    decoder = Decoder(layout, (DATA, *maps, *more), settings.nodata, settings.saturation, frames)
    return Mosaic((*layers, *more.values()), decoder)


def _check_one_colour(image: Image) -> None:
    """Programs that interpolate the colours may leave the card on the three planes. Others write NONE or INVALID."""
    card = re.search(r"BAYERPAT= *'([RGBCMYL]{4,}2?) *'", image.meta.fits_header or "", re.IGNORECASE)
    if card and 3 not in image.with_plane().shape[:-2] and image.shape[-1] != 3:
        raise InputError(
            f"the image is a colour camera's raw mosaic (BAYERPAT = {card[1]}), whose colours would be blurred into "
            "each other; split it into its colours first, as with Siril's split_cfa, or remove that card if it is wrong"
        )


def _open_map(name: str, source: Any, settings: Settings) -> Image:
    layer = as_image(source, flag(name))
    if name == "mask":
        return flagged(layer, settings.mask_bits)
    return as_deviation(layer, name) if name in NOISE_MAPS else layer


def _aligned(layer: Image, image: Image, name: str) -> Image:
    """A map on the image's axes. It may leave out any axes but y and x."""
    if layer.shape == image.shape and None not in (layer.hdu, image.hdu):  # whatever --axes made of the image's
        return layer.renamed(image.axes)
    long = tuple(axis for axis, n in zip(layer.axes, layer.shape, strict=True) if n > 1)
    bare = layer.arranged(long)
    own = [axis for axis in image.axes if image.length(axis) > 1]
    space = [axis for axis in own if axis in ("z", "y", "x")]
    plane = [axis for axis in own if axis in ("y", "x")]
    for names in (long if set(plane) <= set(long) <= set(own) else own, own[-len(long) :], space, plane):
        if set(plane) <= set(names) and bare.shape == tuple(map(image.length, names)):
            return bare.renamed(tuple(names)).arranged(image.axes)
    raise InputError(
        f"{flag(name)} is {describe_shape(layer.shape)} and the image {describe_shape(image.shape)}; "
        "give a map of the image's shape, or of one of its planes"
    )
