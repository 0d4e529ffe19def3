"""The focus of an objective, from the vector diffraction integral of Richards and Wolf."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pisdask.arrays import Kernel

_PANEL = np.polynomial.legendre.leggauss(32)
_PANEL_PHASE = 30  # radians, over which one panel integrates to many digits
_PANELS = (2, 256)
_SPHERICAL_TURN = 14  # the steepest slope of its path over the pupil's area, for an r.m.s. of 1
_COLUMNS = 256  # radii at a time, which bounds the memory of the Bessel functions


@dataclass(frozen=True)
class Objective:
    """`immersion` and `sample` are refractive indices, and `depth` is that of the focused point below the coverslip.

    `spherical` is the r.m.s. path difference of a primary spherical aberration that is the same at any depth.
    A ray is named by s = n sin θ, which refraction keeps. Light beyond the critical angle is left out.
    """

    aperture: float
    immersion: float
    sample: float
    depth: float
    spherical: float = 0.0

    def airy_unit(self, wavelength: float) -> float:
        """The diameter of the first dark ring."""
        return 1.22 * wavelength / self.aperture

    def first_zero(self, wavelength: float) -> float:
        """How far from the focus the axis first turns dark."""
        return wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.aperture**2))

    @property
    def slope(self) -> float:
        """The radius of the cone of light at a distance of 1 from the focus."""
        return self.aperture / math.sqrt(self.immersion**2 - self.aperture**2)

    def _rays(self, phase: float) -> tuple[Kernel, Kernel, Kernel, Kernel]:
        """s, its weights s ds, and cos θ in the immersion and the sample, for an integrand that turns by `phase`.

        The nodes are spread over the angle in the thinner medium, in which both cosines are smooth.
        """
        thinner = min(self.immersion, self.sample)
        panels = math.ceil(min(max(phase * math.pi / 2 / _PANEL_PHASE, _PANELS[0]), _PANELS[1]))
        width = math.asin(min(self.aperture / thinner, 1)) / panels
        angle = ((np.arange(panels)[:, None] + (_PANEL[0] + 1) / 2) * width).ravel()
        s = thinner * np.sin(angle)
        area = s * thinner * np.cos(angle) * np.tile(_PANEL[1], panels) * width / 2
        return s, area, np.sqrt(1 - (s / self.immersion) ** 2), np.sqrt(1 - (s / self.sample) ** 2)

    def intensity(self, wavelength: float, z: Kernel, radii: Kernel) -> Kernel:
        """|I₀|² + 2 |I₁|² + |I₂|² for each z and each radius but 0, scaled so that every plane holds a light of 1.

        That is the focus of unpolarised light, and equally the image of a dye that is free to turn.
        Iₙ = ∫ Aₙ Jₙ(k s r) exp(i k W) s ds, where W = z ni cos θi + depth (ns cos θs - ni cos θi) + spherical Z(s),
        and the Aₙ hold the apodisation of an aplanatic lens and Fresnel's transmission into the sample.
        """
        k, ni, ns = 2 * math.pi / wavelength, self.immersion, self.sample
        *_, outer, inner = self._rays(0)
        turn = np.abs(z).max() * ni * np.ptp(outer) + abs(self.depth) * np.ptp(ns * inner - ni * outer)
        turn += _SPHERICAL_TURN * abs(self.spherical)
        s, area, outer, inner = self._rays(k * (turn + np.abs(radii).max() * self.aperture))
        across, along = outer / (ni * outer + ns * inner), outer / (ns * outer + ni * inner)
        amplitudes = np.array([across + along * inner, math.sqrt(2) * along * s / ns, across - along * inner])
        amplitudes /= np.sqrt(outer)
        amplitudes *= area * k / math.sqrt(2 * math.pi * (amplitudes**2 * area).sum())  # by Parseval's theorem
        planes, order = np.unique(np.abs(z) if ni == ns and not self.spherical else z, return_inverse=True)
        zernike = math.sqrt(5) * np.polyval([6, -6, 1], (s / self.aperture) ** 2)
        phase = k * (planes[:, None] * ni * outer + self.depth * (ns * inner - ni * outer) + self.spherical * zernike)
        waves = np.concatenate([np.cos(phase), np.sin(phase)])
        table = np.zeros((len(waves), len(radii)))
        for start in range(0, len(radii), _COLUMNS):
            v = k * s[:, None] * radii[start : start + _COLUMNS]
            j0, j1 = special.j0(v), special.j1(v)
            for amplitude, bessel in zip(amplitudes, (j0, j1, 2 * j1 / v - j0), strict=True):
                table[:, start : start + _COLUMNS] += (waves @ (amplitude[:, None] * bessel)) ** 2
        return np.asarray(table.reshape(2, len(planes), -1).sum(0)[order])

    def descent(self) -> tuple[float, float]:
        """How far the focus sinks as the stage moves by 1, and the r.m.s. path difference that a depth of 1 leaves.

        The stage takes up the part of the sample's path that has the shape of defocus.
        """
        _, area, outer, inner = self._rays(0)
        spread = np.cov(self.immersion * outer, self.sample * inner, ddof=0, aweights=area)
        travel = spread[0, 1] / spread[0, 0]
        return float(1 / travel), math.sqrt(max(spread[1, 1] - travel * spread[0, 1], 0))

    def focus(self, wavelength: float) -> float:
        """The z of the brightest plane, which an aberration moves."""
        depth = abs(self.depth) * (self.sample != self.immersion)
        if not depth and not self.spherical:
            return 0.0
        best, span = 0.0, depth + wavelength + _SPHERICAL_TURN * abs(self.spherical) * self.first_zero(1)
        for _ in range(2):
            z = best + np.linspace(-span, span, 801)
            best, span = float(z[self.intensity(wavelength, z, np.full(1, 1e-6)).argmax()]), z[1] - z[0]
        return best
