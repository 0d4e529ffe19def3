"""3-D widefield and confocal PSFs from scalar diffraction. Lengths are in micrometres."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import special

from pisdask.errors import InputError
from pisdask.psf.profiles import MOST_PIXELS, Kernel, checked_radii
from pisdask.psf.spec import Arguments
from pisdask.psf.varying.field import Field
from pisdask.units import MICROMETER

_PUPIL_NODES = 400
_NODE_WAVES = 0.04  # the change of the wavefront from node to node, r.m.s.; a mix of two then misplaces about 1%
_MOST_NODES = 25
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

    def descent(self) -> tuple[float, float]:
        """How far the focus sinks as the stage moves by 1, and the r.m.s. path difference that a depth of 1 leaves.

        The stage takes up the part of the sample's path that has the shape of defocus.
        """
        nodes, weights = _pupil_quadrature()
        s = (nodes + 1) / 2 * min(self.aperture, self.sample)
        spread = np.cov(np.sqrt(self.immersion**2 - s**2), np.sqrt(self.sample**2 - s**2), ddof=0, aweights=s * weights)
        travel = spread[0, 1] / spread[0, 0]
        return float(1 / travel), math.sqrt(max(spread[1, 1] - travel * spread[0, 1], 0))

    def focus(self, wavelength: float) -> float:
        """The z of the brightest plane, which an index mismatch moves."""
        if not self.depth or self.sample == self.immersion:
            return 0.0
        z = np.linspace(-1, 1, 4001) * (abs(self.depth) + wavelength)
        return float(z[self.intensity(wavelength, z, np.zeros(1)).argmax()])


def widefield(arguments: Arguments) -> Kernel | Field:
    return _through_stack(arguments, scanned=False)


def confocal(arguments: Arguments) -> Kernel | Field:
    """The excitation PSF times the emission PSF as seen through the pinhole."""
    return _through_stack(arguments, scanned=True)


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


def _through_stack(arguments: Arguments, scanned: bool) -> Kernel | Field:
    """`depth` is that of the stack's first plane. Without a mismatch or a stack, there is one PSF."""
    lens, planes = _objective(arguments), arguments.instrument.planes or 1
    first = _model(arguments, lens, scanned)
    if lens.sample == lens.immersion or planes == 1:
        return first
    sinking, aberration = lens.descent()
    travel = (planes - 1) / arguments.in_pixels(MICROMETER, "z")
    last = arguments.micrometers("last_depth", lens.depth + sinking * travel)
    emission = arguments.nanometers("wavelength", arguments.instrument.emission_nm) / 1000
    steps = math.ceil(abs(last - lens.depth) * aberration / emission / _NODE_WAVES)
    shares = np.linspace(0, 1, min(steps + 1, planes, _MOST_NODES, max(MOST_PIXELS // first.size, 2)))
    deeper = [_model(arguments, replace(lens, depth=lens.depth + s * (last - lens.depth)), scanned) for s in shares[1:]]
    # The model's z runs towards the coverslip, so a stack that goes deeper sees it mirrored.
    kernels = np.array([first, *deeper])[:, :: -1 if last > lens.depth else 1]
    return Field(kernels[:, None, None], (shares * (planes - 1), np.zeros(1), np.zeros(1)))


def _model(arguments: Arguments, lens: _Objective, scanned: bool) -> Kernel:
    known = arguments.instrument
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
