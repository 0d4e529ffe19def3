"""PSF models with a closed form, sampled at pixel centres."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import special

from pisdask.arrays import Kernel
from pisdask.errors import InputError
from pisdask.psf.parametric.spec import LARGEST, Arguments
from pisdask.regions import describe_shape
from pisdask.units import Size

MOST_PIXELS = 2**26
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
GAUSSIAN_REACH = 3.5  # sigmas, beyond which a Gaussian that weights a PSF leaves nothing of it
_AIRY_ZERO = float(special.jn_zeros(1, 1)[0])


def checked_radii(radii: Sequence[float]) -> tuple[int, ...]:
    whole = tuple(math.ceil(min(radius, LARGEST)) for radius in radii)
    if math.prod(2 * radius + 1 for radius in whole) > MOST_PIXELS:
        shape = describe_shape([2 * radius + 1 for radius in whole])
        raise InputError(f"the PSF would span {shape} pixels, over the limit of {MOST_PIXELS}; check its units")
    return whole


def _squared_radius(widths: Sequence[float], reach: float, degrees: float = 0.0) -> Kernel:
    """Squared distance from the centre in units of `widths`, out to `reach`; the x axis is turned towards y."""
    radii = [reach * width for width in widths]
    if degrees:
        radii[-2:] = [max(radii[-2:])] * 2
    *depth, y, x = np.ogrid[tuple(slice(-radius, radius + 1) for radius in checked_radii(radii))]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    offsets = [*depth, y * cos - x * sin, x * cos + y * sin]
    return np.asarray(sum((offset / max(width, 1e-6)) ** 2 for offset, width in zip(offsets, widths, strict=True)))


def dimensions(arguments: Arguments) -> int:
    return 3 if max(arguments.count("sigma"), arguments.count("fwhm")) >= 3 else 2


def delta(arguments: Arguments) -> Kernel:
    return np.ones((1, 1, 1) if (arguments.instrument.planes or 1) > 1 else (1, 1))


def gaussian(arguments: Arguments) -> Kernel:
    """exp(-r² / 2σ²)."""
    key = arguments.one_of("sigma", "fwhm")
    sigmas = [width / (FWHM_PER_SIGMA if key == "fwhm" else 1) for width in arguments.pixels(key)]
    return np.asarray(np.exp(-_squared_radius(sigmas, 4, arguments.number("angle", 0, -math.inf)) / 2))


def moffat(arguments: Arguments) -> Kernel:
    """(1 + r²/α²)^-β, out to where 0.1% of the light is left, or to 8 FWHM."""
    beta = arguments.number("beta", 3, above=1)
    fwhm_per_alpha = 2 * math.sqrt(math.expm1(math.log(2) / beta))
    alphas = [width / fwhm_per_alpha for width in arguments.pixels(arguments.one_of("fwhm"))]
    reach = min(math.sqrt(math.expm1(min(math.log(1e3) / (beta - 1), 50))), 8 * fwhm_per_alpha)
    return np.asarray((1 + _squared_radius(alphas, reach, arguments.number("angle", 0, -math.inf))) ** -beta)


def airy(arguments: Arguments) -> Kernel:
    """(2 J1(v) / v)², out to 8 radii of the first dark ring."""
    return _airy(np.maximum(_AIRY_ZERO * np.sqrt(_squared_radius(airy_radii(arguments), 8)), 1e-12))


def airy_radii(arguments: Arguments) -> list[float]:
    """Of the first dark ring, from that radius, the FWHM or the optics."""
    if "radius" in arguments or "fwhm" in arguments:
        key = arguments.one_of("radius", "fwhm")
        half = scipy.optimize.brentq(lambda v: _airy(v) - 1 / 2, 1, _AIRY_ZERO)
        radii = [width / (2 * half / _AIRY_ZERO if key == "fwhm" else 1) for width in arguments.pixels(key)]
        if len(radii) > 2:
            raise InputError("the airy PSF is 2-D; give 1 or 2 widths, or use widefield or confocal for a stack")
    else:
        known = arguments.instrument
        wavelength = arguments.nanometers("wavelength", known.emission_nm)
        radius = Size(
            _AIRY_ZERO / (2 * math.pi) * wavelength / arguments.number("na", known.numerical_aperture), "nanometer"
        )
        radii = [arguments.in_pixels(radius, axis) for axis in "yx"]
    return radii


def _airy(v: Kernel) -> Kernel:
    return np.asarray((2 * special.j1(v) / v) ** 2)
