"""From what `--psf` names to one prepared kernel per channel."""

import difflib
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.errors import InputError, warn
from pisdask.formats.axes import unnamed
from pisdask.formats.file_names import file_of
from pisdask.formats.image import Image
from pisdask.formats.places import container
from pisdask.pipeline.inputs.layout import MOST_GUESSED_CHANNELS
from pisdask.pipeline.inputs.mosaic import Mosaic, as_image
from pisdask.psf import geometry, models
from pisdask.psf.extract import extract
from pisdask.psf.prepare import Psf, prepare
from pisdask.psf.profiles import MOST_PIXELS
from pisdask.psf.spec import Instrument
from pisdask.regions import Shape, describe_shape
from pisdask.settings.model import Settings, spread
from pisdask.settings.values import AUTO, is_file
from pisdask.tuning import survey

_SAME_PIXELS = 0.02
_EXTRACTION_PIXELS = 2**24


def sources_of(psf: Any) -> list[Any]:
    """A list of files, specs or arrays is one PSF per channel; nested lists of numbers are one array."""
    several = isinstance(psf, list | tuple) and all(isinstance(p, str | os.PathLike) or np.ndim(p) >= 2 for p in psf)
    several = several and not all(isinstance(p, list) for p in psf)
    if psf is None or (isinstance(psf, list | tuple) and not psf):
        raise InputError("--psf is missing; give a file, a model such as gaussian:sigma=2, or auto")
    return [os.fspath(source) if isinstance(source, os.PathLike) else source for source in (psf if several else [psf])]


def instrument(image: Image, channel: int) -> Instrument:
    meta = image.meta
    own = meta.channels[channel] if channel < len(meta.channels) else None
    return Instrument(
        meta.spacing,
        image.length("z") if "z" in image.axes else None,
        meta.numerical_aperture,
        meta.immersion_index,
        own.emission_nm if own else None,
        own.excitation_nm if own else None,
    )


def _opened(source: Any) -> Image:
    if isinstance(source, str) and not container(file_of(source)).exists():
        near = difflib.get_close_matches(source.partition(":")[0].lower(), models.MODELS, 1)
        advice = f"did you mean {near[0]}?" if near else f"give a file, auto, or one of {', '.join(models.MODELS)}"
        raise InputError(f"--psf {source!r} is neither an existing file nor a model; {advice}")
    image = as_image(source, "the PSF")
    if np.prod(image.shape, dtype=float) > MOST_PIXELS:
        raise InputError(f"the PSF is {describe_shape(image.shape)}, over the limit of {MOST_PIXELS} pixels; crop it")
    image = image.with_plane()
    return image.arranged(tuple(axis for axis in image.axes if axis in ("y", "x") or image.length(axis) > 1))


class PsfSources:
    """The PSFs as given. Their number of dimensions decides which axes are blurred, and so what a channel is."""

    def __init__(self, psf: Any, image: Image, settings: Settings) -> None:
        self.given = sources_of(psf)
        self._settings = settings
        self._sources: list[tuple[str, str | Image]] = []
        for source in self.given:
            if isinstance(source, str) and not is_file(source):
                self._sources.append((f"the PSF {source}", source))
            else:
                name = f"the PSF {source}" if isinstance(source, str) else "the PSF"
                self._sources += [(name, part) for part in _by_channel(_opened(source), name)]
        dimensions = {self._dimensions(source, image.with_plane()) for _, source in self._sources}
        if len(dimensions) > 1:
            raise InputError("--psf mixes 2-D and 3-D PSFs; give all channels the same number of axes")
        self.dimensions = dimensions.pop()

    @staticmethod
    def _dimensions(source: str | Image, image: Image) -> int:
        if isinstance(source, Image):
            return len(source.shape)
        if source.lower() == AUTO:
            return measured_dimensions(image)
        return models.model(source, instrument(image, 0)).ndim

    def prepared(self, mosaic: Mosaic, channels: Sequence[int]) -> dict[int, Psf]:
        made: dict[object, Psf] = {}
        found = {}
        # There may be a PSF for every channel of the file, or only for those being restored.
        numbers = range(mosaic.layout.channels) if len(self._sources) == mosaic.layout.channels else channels
        sources = dict(zip(numbers, spread(tuple(self._sources), len(numbers), "psf", "channel"), strict=True))
        for channel in channels:
            name, source = sources[channel]
            own = instrument(mosaic.image, channel)
            key = (
                id(source) if isinstance(source, Image) else (source, channel if source.lower() == AUTO else repr(own))
            )
            if key not in made:
                made[key] = self._prepare(name, source, mosaic, channel)
            found[channel] = made[key]
        return found

    def _prepare(self, name: str, source: str | Image, mosaic: Mosaic, channel: int) -> Psf:
        space = [mosaic.image.axes[i] for i in mosaic.layout.spatial]
        if isinstance(source, Image):
            if set(source.axes) == set(space):
                source = source.arranged(tuple(space))
            ratios = self._ratios(source, mosaic.image, space)
            return prepare(source.read(), name, ratios, self._settings.psf_recenter)
        if source.lower() == AUTO:
            return measure(mosaic, channel)
        order = [("z", "y", "x")[-len(space) :].index(axis) for axis in space]
        kernel = geometry.cropped(models.model(source, instrument(mosaic.image, channel)).transpose(order))
        return Psf(np.ascontiguousarray(kernel / kernel.sum()))

    def _ratios(self, psf: Image, image: Image, space: Sequence[str]) -> tuple[float, ...]:
        given = self._settings.psf_oversampling
        if len(given) == 1 and len(space) == 3:
            given = tuple(None if axis == "z" else given[0] for axis in space)
        ratios = []
        for ratio, own, axis in zip(
            spread(given, len(space), "psf_oversampling", "axis"), psf.axes, space, strict=True
        ):
            size = image.meta.spacing.get(axis)
            known = size.over(psf.meta.spacing.get(own)) if size else None
            if ratio is None and known and not 0.05 <= known <= 100:
                raise InputError(
                    f"the image's pixels are {size} along {axis} and the PSF's {psf.meta.spacing[own]}, which cannot "
                    "both be right; give --psf-oversampling, which is 1 if they have the same pixels"
                )
            ratios.append(ratio or (known if known and abs(known - 1) > _SAME_PIXELS else 1.0))
        return tuple(ratios) if set(ratios) != {1.0} else ()


def _by_channel(psf: Image, name: str) -> list[Image]:
    rest = tuple(axis for axis in psf.axes if axis != "c")
    if len(rest) > 3 or "t" in rest:
        raise InputError(
            f"{name} is {describe_shape(psf.shape)} with axes {', '.join(psf.axes)}; "
            "give a 2-D or 3-D PSF, or repeat --psf for each channel"
        )
    whole = dict(zip(psf.axes, regions.whole(psf.shape), strict=True))
    parts = (whole | ({"c": slice(i, i + 1)} if "c" in whole else {}) for i in range(psf.length("c")))
    return [psf.cropped(tuple(part.values())).arranged(rest) for part in parts]


def measured_dimensions(image: Image) -> int:
    """An unnamed stack is taken for depth, unless it is so short that it could be channels."""
    image = image.with_plane()
    if "z" not in image.axes and any(
        unnamed(axis) and image.length(axis) > MOST_GUESSED_CHANNELS for axis in image.axes
    ):
        warn("the image has an unnamed axis, which is taken for z to measure a 3-D PSF; give --axes if it is not")
        return 3
    return 3 if image.length("z") > 1 else 2


def measure(mosaic: Mosaic, channel: int, size: Shape | None = None) -> Psf:
    """Extract a channel's PSF from a bounded sample. Blocks in 3-D are deep, since a bead must lie whole in one."""
    layout = mosaic.layout
    least = (1024, 1024) if len(layout.spatial) == 2 else (128, 256, 256)
    blocks = survey.blocks(layout.planes, layout.plane_shape, least)
    count = max(1, _EXTRACTION_PIXELS // int(np.prod(regions.extent(blocks[0][1]))))
    taken = np.random.default_rng(0).permutation(len(blocks))[:count]
    return extract([mosaic.patch(layout.locate(channel, *blocks[i])).values for i in sorted(taken)], size)
