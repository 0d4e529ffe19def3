"""3-D widefield and confocal PSFs from scalar diffraction. Lengths are in micrometres."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import special

from pisdask.errors import InputError
from pisdask.psf.profiles import Kernel, checked_radii
from pisdask.psf.spec import Arguments
from pisdask.units import MICROMETER

_PUPIL_NODES = 400
_TABLE_STEPS = 16  # radial samples per wavelength / NA


@cache
def _pupil_quadrature() -> tuple[Kernel, Kernel]:
    return np.polynomial.legendre.leggauss(_PUPIL_NODES)


@dataclass(frozen=True)
class _Objective:
    aperture: float
    immersion: float
    sample: float
    depth: float  # of the focused point below the coverslip

    def intensity(self, wavelength: float, z: Kernel, radius: Kernel) -> Kernel:
        """|∫ J0(k s r) exp(i k W) s ds|² over the pupil 0 <= s <= NA, for each z and radius.

        W = z sqrt(ni² - s²) + depth (sqrt(ns² - s²) - sqrt(ni² - s²)) is the optical path difference.
        Light beyond the critical angle is left out.
        """
        nodes, weights = _pupil_quadrature()
        s = (nodes + 1) / 2 * min(self.aperture, self.sample)
        axial = np.sqrt(self.immersion**2 - s**2)
        mismatch = self.depth * (np.sqrt(self.sample**2 - s**2) - axial)
        k = 2 * math.pi / wavelength
        table = np.arange(0, radius.max() + wavelength / self.aperture, wavelength / self.aperture / _TABLE_STEPS)
        field = (np.exp(1j * k * (z[:, None] * axial + mismatch)) * s * weights) @ special.j0(k * s[:, None] * table)
        spline = scipy.interpolate.CubicSpline(table, np.abs(field) ** 2, axis=1, bc_type=("clamped", "not-a-knot"))
        return np.asarray(spline(radius)).clip(0)

    def focus(self, wavelength: float) -> float:
        """The z of the brightest plane, which an index mismatch moves."""
        if not self.depth or self.sample == self.immersion:
            return 0.0
        z = np.linspace(-1, 1, 4001) * (abs(self.depth) + wavelength)
        return float(z[self.intensity(wavelength, z, np.zeros(1)).argmax()])


def widefield(arguments: Arguments) -> Kernel:
    return _model(arguments, scanned=False)


def confocal(arguments: Arguments) -> Kernel:
    """The excitation PSF times the emission PSF as seen through the pinhole."""
    return _model(arguments, scanned=True)


def dimensions(arguments: Arguments) -> int:
    _objective(arguments)  # all channels share it, so it can be checked before any is known
    return 3


def _objective(arguments: Arguments) -> _Objective:
    known = arguments.instrument
    aperture, immersion = (
        arguments.number("na", known.numerical_aperture),
        arguments.number("ni", known.immersion_index),
    )
    if aperture >= immersion:
        raise InputError(f"na={aperture:g} must be below the immersion's index ni={immersion:g}; check both")
    return _Objective(aperture, immersion, arguments.number("ns", immersion), arguments.micrometers("depth", 0))


def _model(arguments: Arguments, scanned: bool) -> Kernel:
    known, lens = arguments.instrument, _objective(arguments)
    aperture, immersion = lens.aperture, lens.immersion
    emission = arguments.nanometers("wavelength", known.emission_nm) / 1000
    excitation = arguments.nanometers("excitation", known.excitation_nm or 900 * emission) / 1000
    airy_unit = 1.22 * emission / aperture
    pinhole = arguments.number("pinhole", 1) * airy_unit / 2  # its radius
    steps = [1 / arguments.in_pixels(MICROMETER, axis) for axis in "zyx"]

    first_zero = emission / (immersion - math.sqrt(immersion**2 - aperture**2))  # along the axis
    depth = (2.5 if scanned else 4) * first_zero
    cone = depth * aperture / math.sqrt(immersion**2 - aperture**2)
    reach = 2 * airy_unit + pinhole if scanned else min(max(cone, 4 * airy_unit), 10 * airy_unit)
    radii = checked_radii([depth / steps[0], reach / steps[1], reach / steps[2]])

    # Pixels too coarse for the optics are averaged over several samples; the pinhole needs finer ones still.
    finest = emission / (4 * aperture) / (2 if scanned else 1)
    fine = [math.ceil(step / finest) | 1 for step in steps[1:]]
    checked_radii([radii[0], *(r * n for r, n in zip(radii[1:], fine, strict=True))])
    y, x = (
        np.arange(-(r * n + n // 2), r * n + n // 2 + 1) * step / n
        for r, n, step in zip(radii[1:], fine, steps[1:], strict=True)
    )
    z = np.arange(-radii[0], radii[0] + 1) * steps[0] + lens.focus(emission)
    radius = np.hypot(y[:, None], x)
    psf = lens.intensity(emission, z, radius)
    if scanned:
        opening = np.clip((pinhole - radius) / max(y[1] - y[0], x[1] - x[0]) + 0.5, 0, 1)
        psf = np.maximum(scipy.signal.fftconvolve(psf, opening[None], "same", axes=(1, 2)), 0)
        psf *= lens.intensity(excitation, z, radius)
    return np.asarray(psf.reshape(len(z), -1, fine[0], 2 * radii[2] + 1, fine[1]).sum((2, 4)))
