"""Options that are given as astropy's `Quantity`, in the numbers and words that the settings take."""

from collections.abc import Mapping
from typing import Any

from pisdask.array_kinds import Kind, kind_of
from pisdask.errors import InputError
from pisdask.settings.schema import flag

_LEVELS = ("background", "dark", "offset", "nodata", "saturation")  # in the image's unit
_PHOTONS = ("electron", "photon", "ct")
_UNITS = {
    "resolution": ("pix", "arcsec", "um"),
    "read_noise": _PHOTONS,
    "sheet_angle": ("deg",),
    "stage_step": ("um",),
    "worker_timeout": ("s",),
    **dict.fromkeys(("offsets", "affines", "tile", "halo", "psf_origin"), ("pix",)),
    **dict.fromkeys(("smoothness", "point_size", "softening"), ("pix2",)),
}
_CONVERTED = {*_UNITS, *_LEVELS, "gain"} - {"background"}  # whatever their shape; other images keep their units


def only_plain(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that need no conversion, which suffice to open the image."""
    return {name: value for name, value in options.items() if not _has_unit(name, value)}


def without_units(options: Mapping[str, Any], unit: str | None = None) -> dict[str, Any]:
    """`unit` is the image's, if it is known. Maps stay as they are."""
    return {name: _plain(name, value, unit) for name, value in options.items()}


def _has_unit(name: str, value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(_has_unit(name, own) for own in value)
    return kind_of(value) is Kind.QUANTITY and (value.ndim < 2 or name in _CONVERTED)


def _plain(name: str, value: Any, unit: str | None) -> Any:
    if not _has_unit(name, value):
        return value
    if kind_of(value) is None or value.ndim == 1:
        return [_plain(name, own, unit) for own in value]
    from pisdask.images.value_units import factor_between, is_known, unit_named  # astropy is slow to import

    wanted, image = [unit_named(own) for own in _UNITS.get(name, ())], unit_named(unit)
    if name in _LEVELS and image is not None:
        wanted = [image]
    elif name == "gain" and is_known(image):
        wanted = [unit_named(own) / image for own in _PHOTONS]
    # A camera's counts are no photons, though each may be called a count.
    is_camera = name == "read_noise" and {"adu", "DN"} & {str(base) for base in getattr(value.unit, "bases", ())}
    for own in () if is_camera else [*wanted, *[unit_named("1")] * (name not in _LEVELS or not wanted)]:
        if factor := factor_between(value.unit, own):
            number = value.value * factor if value.ndim else float(value.value) * factor
            is_width = name == "resolution" and not value.ndim
            return f"{number:.12g}{own if own in ('arcsec', 'um') else 'px'}" if is_width else number
    given = f"{flag(name)} is {f'in {value.unit}' if value.ndim else value}"
    if not wanted and name in (*_LEVELS, "gain"):
        raise InputError(f"{given}, and the image's unit is not known; give a plain number")
    raise InputError(f"{given}; give {f'it in {wanted[0]}, or ' if wanted else ''}a plain number")
