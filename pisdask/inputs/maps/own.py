"""The maps that the input's own file or object brings, which are used unless the user names others or declines them."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.errors import InputError, reason, warn
from pisdask.formats.file_names import joined
from pisdask.formats.objects.carrier import OwnMap
from pisdask.formats.opening import as_image
from pisdask.images.image import Image
from pisdask.inputs.maps import bits
from pisdask.inputs.maps.given import with_objects_read
from pisdask.inputs.maps.probes import SAMPLE_PIXELS, scattered
from pisdask.inputs.maps.uncertainty import NOISE_MAPS, as_deviation, zero_at_zero_counts
from pisdask.monitor.events import Note
from pisdask.settings.schema import NONE, Settings, flag

_PREFERRED = ("error", "variance", "weight")  # a weight says least, since its factor is unknown
_UNASKED = ("mask", *NOISE_MAPS)


def with_own_maps(image: Image, settings: Settings) -> tuple[Settings, list[Note]]:
    """The settings that name the file's own maps, and what the user must be told of them."""
    settings = with_objects_read(image, settings)
    if image.hdu is None or (file := image.pixels.file()) is None:
        return settings, []
    from pisdask.formats.fits.companions import companions  # astropy takes half a second to import

    found = [OwnMap(str(one.role), one.label("file"), partial(joined, file, one.index)) for one in companions(image)]
    return with_maps(found, image, settings)


def with_maps(found: Sequence[OwnMap], image: Image, settings: Settings) -> tuple[Settings, list[Note]]:
    """With the best of those `found` for each purpose on which the settings are silent."""
    chosen, notes = dict[str, str | Image](), []
    for topic, kinds in (("noise map", _PREFERRED), ("mask", ("mask",))):
        if any(getattr(settings, kind) is not None for kind in kinds):
            continue
        for own in (own for kind in kinds for own in found if own.kind == kind):
            source, objection = _tried(own, image, settings)
            if objection:
                notes.append(Note(topic, f"{own.label} is not used, as {objection}"))
                continue
            chosen[own.kind] = source if isinstance(source, str) else source.renamed(image.axes)
            notes.append(Note(topic, f"using {own.label} as {flag(own.kind)}; {flag(own.kind)} {NONE} declines it"))
            break
    for own in found:
        if own.kind not in _UNASKED and all(getattr(settings, kind) is None for kind in _PREFERRED):
            warn(
                f"{own.label} is not used, as it could be an error, a variance or a weight; give it as the option of "
                f"that name, or decline it with --error {NONE}"
            )
    return settings.model_copy(update=chosen), notes


def _tried(own: OwnMap, image: Image, settings: Settings) -> tuple[str | Image, str | None]:
    """Its source, and why it is not to be used."""
    try:
        layer = as_image(source := own.source(), own.label)
        if own.kind != "mask":
            return source, _noise_objection(own.kind, layer, image)
    except Exception as error:  # each reader and codec has its own errors
        name = own.label if image.pixels.file() is None else f"the input's own {own.kind} map {own.source()}"
        remedy = f"mend {'the file' if image.pixels.file() else 'it'}, or go without it with {flag(own.kind)} {NONE}"
        raise InputError(f"{name} cannot be read ({reason(error)}); {remedy}") from error
    if own.is_plain or settings.mask_bits or bits.convention(layer).bad is not None or _is_of_ccddata(layer, image):
        return source, None
    return source, "its convention is unknown; if every non-zero pixel is bad, add --mask-bits all"


def _is_of_ccddata(mask: Image, image: Image) -> bool:
    """astropy writes a MASK of bytes without a card of its own, 1 at bad pixels. Others put 1 at the good ones."""
    from pisdask.formats.fits.companions import cards

    if image.hdu or mask.dtype != np.uint8 or str(mask.meta.fits_header).strip() not in ("", "END"):
        return False
    sample = np.concatenate([mask.read(block).ravel() for block in _sample(mask.with_plane())])
    return cards(mask).get("EXTNAME") == "MASK" and bool(sample.max() <= 1 and 2 * sample.sum() <= sample.size)


def _noise_objection(kind: str, layer: Image, image: Image) -> str | None:
    for block in _sample(image.with_plane()):
        if np.isfinite(as_deviation(layer, kind).read(block)).any():
            if kind != "weight" and zero_at_zero_counts(image.read(block), layer.read(block)):
                return "it is 0 wherever no photon arrived, which would mask those pixels"
            return None
    return "it holds no positive value"


def _sample(image: Image) -> Iterator[regions.Region]:
    seen = 0
    for block in scattered(regions.whole(image.shape), image.axes):
        yield block
        if (seen := seen + math.prod(regions.extent(block))) >= 4 * SAMPLE_PIXELS:
            return


def as_it_was(settings: Settings, layers: Collection[str], mask_bits: str | None) -> Settings:
    """Settings that add no map and choose no other bit, for a stored run that read these `layers`."""
    unread = [name for kinds in (_PREFERRED, ("mask",)) if not set(kinds) & set(layers) for name in kinds]
    fixed: dict[str, Any] = {name: NONE for name in unread if getattr(settings, name) is None}
    if "mask" in layers and settings.mask_bits is None:
        fixed["mask_bits"] = mask_bits or bits.ALL
    return settings.model_copy(update=fixed)


def map_choices(settings: Settings) -> dict[str, str]:
    """What repeats a run besides the maps' own names."""
    declined = {name: NONE for name in _UNASKED if isinstance(value := getattr(settings, name), str) and value == NONE}
    return declined | ({"mask_bits": settings.mask_bits} if settings.mask_bits else {})
