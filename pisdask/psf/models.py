"""The table of PSF models."""

from collections.abc import Callable

from pisdask.psf import microscope, profiles
from pisdask.psf.profiles import Kernel
from pisdask.psf.spec import Arguments, Instrument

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


def model(spec: str, instrument: Instrument | None = None) -> Kernel:
    """The unit-sum, odd-sized, centred kernel that `spec` describes, with axes (y, x) or (z, y, x)."""
    name, _, text = spec.partition(":")
    name = name.strip().lower()
    function, keys = MODELS[name]
    kernel = function(Arguments(name, text, keys, instrument or Instrument()))
    return kernel / kernel.sum()
