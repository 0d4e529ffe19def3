"""The PSF of a light-sheet microscope. Lengths are in micrometres."""

import itertools
import math

import numpy as np
from scipy import ndimage

from pisdask.arrays import Kernel
from pisdask.psf.parametric import radial
from pisdask.psf.parametric.microscope import Pattern, emission_of, objective_of, sampled, samples_in, voxel_of
from pisdask.psf.parametric.objective import Objective
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA, GAUSSIAN_REACH, checked_radii
from pisdask.psf.parametric.spec import Arguments

_AIRY_UNITS = (4, 30)  # the least and the most that it reaches from the axis
_AXIAL_STEPS = 12  # of the table that is tilted, in a first zero or the sheet's thickness


def light_sheet(arguments: Arguments) -> Kernel:
    """The camera's PSF, times a Gaussian sheet in its focal plane whose FWHM is `thickness`.

    `tilt` turns the optical axis from z towards x, in degrees, and `azimuth` turns that direction towards y.
    """
    lens, emission, steps = objective_of(arguments), emission_of(arguments), voxel_of(arguments)
    thickness = arguments.micrometers("thickness", None, 0)
    sigma, airy_unit, focus = thickness / FWHM_PER_SIGMA, lens.airy_unit(emission), lens.focus(emission)

    def table(z: Kernel, radii: Kernel) -> Kernel:
        return np.asarray(lens.intensity(emission, z, radii) * np.exp(-(((z - focus) / sigma) ** 2) / 2)[:, None])

    least, most = (units * airy_unit for units in _AIRY_UNITS)
    depth = min(GAUSSIAN_REACH * sigma, most / lens.slope)
    pattern = Pattern(table, emission, emission, depth, min(least + depth * lens.slope, most))
    tilt, azimuth = (math.radians(arguments.number(key, 0, -math.inf)) for key in ("tilt", "azimuth"))
    if not tilt:
        return sampled(pattern, lens, steps)
    axis = np.array([math.cos(tilt), math.sin(tilt) * math.sin(azimuth), math.sin(tilt) * math.cos(azimuth)])
    return _tilted(pattern, lens, steps, axis, min(thickness, lens.first_zero(emission)))


def _tilted(pattern: Pattern, lens: Objective, steps: list[float], axis: Kernel, length: float) -> Kernel:
    """With its optical axis along the unit vector `axis`. `length` is that of its finest detail along that axis."""
    detail, across = pattern.detail / lens.aperture, np.sqrt(np.maximum(1 - axis**2, 0))
    half = checked_radii((pattern.depth * np.abs(axis) + pattern.reach * across) / steps)
    # A plane is a sample along the optical axis, but an average across it.
    fine = [samples_in(step * share, detail) for step, share in zip(steps, across, strict=True)]
    checked_radii([r * n / 2 for r, n in zip(half, fine, strict=True)])
    z, step_z = np.linspace(
        -pattern.depth, pattern.depth, 2 * math.ceil(_AXIAL_STEPS * pattern.depth / length) + 1, retstep=True
    )
    z += lens.focus(pattern.wavelength)
    radii = np.linspace(0, pattern.reach, math.ceil(8 * pattern.reach / detail) + 1)
    table = ndimage.spline_filter(pattern.table(z, np.maximum(radii, 1e-6)), mode="mirror")
    centres = np.ogrid[tuple(slice(-r, r + 1) for r in half)]
    kernel = np.zeros([2 * r + 1 for r in half])
    for shifts in itertools.product(*map(radial.within_pixel, fine)):
        places = [(centre + shift) * step for centre, shift, step in zip(centres, shifts, steps, strict=True)]
        along = np.asarray(sum(place * share for place, share in zip(places, axis, strict=True)))
        radius = np.sqrt(np.maximum(sum(place**2 for place in places) - along**2, 0))
        lit = (np.abs(along) < pattern.depth) & (radius < pattern.reach)
        at = [(along[lit] + pattern.depth) / step_z, radius[lit] / radii[1]]
        kernel[lit] += ndimage.map_coordinates(table, at, mode="mirror", prefilter=False)
    return kernel.clip(0)
