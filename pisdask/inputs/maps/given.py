"""Maps that are given as objects with units or named dimensions, brought to the image's."""

from dataclasses import replace
from typing import Any

import numpy as np

from pisdask.array_kinds import Kind, kind_of
from pisdask.errors import InputError, warn
from pisdask.formats.opening import as_image
from pisdask.images import axes
from pisdask.images.image import Image
from pisdask.settings.schema import MAP_NAMES, Settings, flag

_POWERS = {"error": 1, "variance": 2, "background": 1}  # a weight's factor is free, and an exposure divides the result


def with_objects_read(image: Image, settings: Settings) -> Settings:
    """With an image in the place of each such map."""
    found: dict[str, Any] = {
        name: _read(name, source, image, settings) for name in MAP_NAMES if kind_of(source := getattr(settings, name))
    }
    settings = settings.model_copy(update=found)
    if any(map(kind_of, settings.background)):
        read = (_read("background", own, image, settings) if kind_of(own) else own for own in settings.background)
        settings = settings.model_copy(update={"background": tuple(read)})
    return settings


def result_unit(unit: str | None, settings: Settings) -> str | None:
    """Of an image in `unit` once it is divided by its exposure. A flat field often just repeats the image's unit."""
    if not (unit and isinstance(settings.exposure, Image) and settings.exposure.meta.unit):
        return unit
    from pisdask.images.value_units import factor_between, is_known, unit_named  # astropy is slow to import

    counts, exposure = unit_named(unit), unit_named(settings.exposure.meta.unit)
    if factor_between(counts, exposure) == 1:
        return unit
    return str(counts / exposure) if is_known(counts) and is_known(exposure) else f"({counts}) / ({exposure})"


def _read(name: str, source: Any, image: Image, settings: Settings) -> Image:
    if kind_of(source) is Kind.UNCERTAINTY:
        source = _values_of(name, source)
    layer = _on_axes(as_image(source, flag(name)), image, settings)
    if name not in _POWERS or layer.meta.unit is None:
        return layer
    if image.meta.unit is None:
        if kind_of(source) is Kind.QUANTITY:  # the others' units may have come along with a header
            warn(f"{flag(name)} is in {layer.meta.unit} and the image has no unit, so its values are taken as they are")
        return layer
    return layer.scaled(_factor(name, layer.meta.unit, image.meta.unit, settings))


def _values_of(name: str, uncertainty: Any) -> Any:
    from pisdask.formats.objects.nddata import UNCERTAINTIES  # astropy is slow to import

    if (own := UNCERTAINTIES.get(uncertainty.uncertainty_type, (name,))[0]) != name:
        raise InputError(f"{flag(name)} is a {type(uncertainty).__name__}; give it as {flag(own)}")
    values = np.asarray(uncertainty.array)
    return values if uncertainty.unit is None else values << uncertainty.unit


def _factor(name: str, text: str, image_text: str, settings: Settings) -> float:
    from pisdask.images.value_units import factor_between, is_known, unit_named  # astropy is slow to import

    given, unit = unit_named(text), unit_named(image_text)
    if not (is_known(given) and is_known(unit)):
        if text != image_text:
            warn(f"{flag(name)} is in {text} and the image in {image_text}, so its values are taken as they are")
        return 1.0
    wanted = unit ** _POWERS[name] if _POWERS[name] != 1 else unit
    rate = unit_named(result_unit(image_text, settings)) if name == "background" else wanted
    if factor := factor_between(given, wanted) or factor_between(given, rate):
        return factor
    if factor_between(given, unit) != 1:
        raise InputError(f"{flag(name)} is in {text} and the image in {image_text}; convert it to {wanted}")
    warn(f"{flag(name)} has the image's own unit, {text}, and is taken to be in {wanted}; if it is, use --error")
    return 1.0


def _on_axes(layer: Image, image: Image, settings: Settings) -> Image:
    """Dimensions that both have are matched by name. The names of a map alone do not reorder it."""
    if layer.dims and set(layer.dims) <= set(image.dims):
        names = tuple(image.axes[image.dims.index(dim)] for dim in layer.dims)
        return layer.renamed(names).arranged(tuple(axis for axis in image.axes if axis in names))
    if layer.shape == image.shape and (settings.axes or not {"y", "x"} <= set(image.axes)):
        return replace(layer, axes=axes.named([None] * len(layer.shape)))
    return layer
