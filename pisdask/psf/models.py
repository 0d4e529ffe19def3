"""The table of PSF models."""

from collections.abc import Callable

import numpy as np

from pisdask.psf import microscope, profiles
from pisdask.psf.profiles import Kernel
from pisdask.psf.spec import Arguments, Instrument
from pisdask.units import Size

_OPTICS = ("na", "wavelength", "ni", "ns", "depth", "pixel")
MODELS: dict[str, tuple[Callable[[Arguments], Kernel], tuple[str, ...]]] = {
    "delta": (profiles.delta, ()),
    "gaussian": (profiles.gaussian, ("sigma", "fwhm", "angle", "pixel")),
    "moffat": (profiles.moffat, ("fwhm", "beta", "angle", "pixel")),
    "airy": (profiles.airy, ("radius", "fwhm", "na", "wavelength", "pixel")),
    "widefield": (microscope.widefield, _OPTICS),
    "confocal": (microscope.confocal, (*_OPTICS, "excitation", "pinhole")),
}


def is_model(spec: str) -> bool:
    return spec.partition(":")[0].strip().lower() in MODELS


def _parsed(spec: str, instrument: Instrument) -> Arguments:
    name, _, text = spec.partition(":")
    name = name.strip().lower()
    return Arguments(name, text, MODELS[name][1], instrument)


def pixel_sizes(spec: str) -> dict[str, Size]:
    return _parsed(spec, Instrument()).pixel_sizes()


def model(spec: str, instrument: Instrument | None = None) -> Kernel:
    """The unit-sum, odd-sized, centred kernel that `spec` describes, with axes (y, x) or (z, y, x)."""
    arguments = _parsed(spec, instrument or Instrument())
    kernel = MODELS[arguments.name][0](arguments)
    return np.asarray(kernel / kernel.sum())
