"""The table of PSF models."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pisdask.errors import InputError
from pisdask.psf import light_sheet, microscope, profiles, scanning
from pisdask.psf.profiles import Kernel
from pisdask.psf.spec import Arguments, Instrument
from pisdask.psf.suitability import warn_if_unsuited
from pisdask.psf.varying.field import Field
from pisdask.units import Size

_OPTICS = ("na", "wavelength", "ni", "ns", "depth", "last_depth", "pixel")
_PINHOLE = (*_OPTICS, "excitation", "pinhole")
_SHEET = ("na", "wavelength", "ni", "thickness", "tilt", "azimuth", "pixel")
_FROM_METADATA = ("na", "ni", "wavelength", "excitation", "pinhole")


@dataclass(frozen=True)
class Model:
    """`dimensions` must not need any channel's optics, since it decides what a channel is."""

    kernel: Callable[[Arguments], Kernel | Field]
    keys: tuple[str, ...]
    dimensions: Callable[[Arguments], int]


MODELS = {
    "delta": Model(profiles.delta, (), lambda arguments: profiles.delta(arguments).ndim),
    "gaussian": Model(profiles.gaussian, ("sigma", "fwhm", "angle", "pixel"), profiles.dimensions),
    "moffat": Model(profiles.moffat, ("fwhm", "beta", "angle", "pixel"), profiles.dimensions),
    "airy": Model(profiles.airy, ("radius", "fwhm", "na", "wavelength", "pixel"), lambda _: 2),
    "widefield": Model(microscope.widefield, _OPTICS, microscope.dimensions),
    "confocal": Model(scanning.confocal, _PINHOLE, microscope.dimensions),
    "spinning-disk": Model(scanning.spinning_disk, (*_PINHOLE, "spacing"), microscope.dimensions),
    "two-photon": Model(scanning.two_photon, (*_OPTICS, "excitation"), microscope.dimensions),
    "light-sheet": Model(light_sheet.light_sheet, _SHEET, microscope.dimensions),
}
_SPELLINGS = {name.replace("-", ""): name for name in MODELS} | {"spinningdisc": "spinning-disk"}


@dataclass(frozen=True)
class Evaluated:
    """Unit-sum, odd-sized, centred kernels with axes (y, x) or (z, y, x), and the optics that the spec left open."""

    field: Field
    filled: dict[str, float]


def _name(spec: str) -> str | None:
    return _SPELLINGS.get(re.sub("[-_]", "", spec.partition(":")[0].strip().lower()))


def is_model(spec: str) -> bool:
    return _name(spec) is not None


def _parsed(spec: str, instrument: Instrument) -> Arguments:
    name = _name(spec) or spec
    return Arguments(name, spec.partition(":")[2], MODELS[name].keys, instrument)


def pixel_sizes(spec: str) -> dict[str, Size]:
    return _parsed(spec, Instrument()).pixel_sizes()


def checked_dimensions(spec: str, instrument: Instrument) -> int:
    """Whether `spec` is 2-D or 3-D, without evaluating it. This is where a doubtful spec is warned of."""
    arguments = _parsed(spec, instrument)
    arguments.warn_of_decimal_commas()
    return MODELS[arguments.name].dimensions(arguments)


def evaluated(spec: str, instrument: Instrument) -> Evaluated:
    arguments = _parsed(spec, instrument)
    try:
        with np.errstate(all="ignore"):
            found = MODELS[arguments.name].kernel(arguments)
    except ArithmeticError:
        found = np.full(1, np.nan)
    field = found if isinstance(found, Field) else Field.of(found)
    if not all(np.isfinite(kernel).all() and kernel.sum() > 0 for kernel in field.stack):
        raise InputError(f"the PSF {spec} has no finite value; check its numbers and their units")
    if MODELS[arguments.name].dimensions is microscope.dimensions:
        warn_if_unsuited(arguments)
    filled = {key: arguments.used[key] for key in _FROM_METADATA if key in arguments.used and key not in arguments}
    return Evaluated(field.with_stack(np.array([kernel / kernel.sum() for kernel in field.stack])), filled)


def model(spec: str, instrument: Instrument | None = None) -> Kernel:
    """The kernel, which for a model that follows the depth is that of the first plane."""
    return np.asarray(evaluated(spec, instrument or Instrument()).field.stack[0])
