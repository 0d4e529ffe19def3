"""How far beyond a tile the solver must see for the tile to match an untiled run."""

import math

import numpy as np
from scipy import special

from pisdask.arrays import Kernel
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.regions import Shape
from pisdask.solvers.pis.finishing import balance_width

_BEYOND_ONE_SIGMA = math.erfc(math.sqrt(1 / 2))  # of a Gaussian's light along one axis
# Fitted to bound the seams of `benchmarks/seams.py`.
_AT_ONCE, _WALK = 0.3, 0.5  # PSF widths: at the first step, and times the root of the iterations
_SMOOTH, _SETTLED, _STACK_WALK = 0.05, 64, 0.75  # in a stack from this smoothness on, the walk ends after so many steps
_RINGING = 8  # times the transfer function's side lobe, by which that reach grows
_WING_WALK = 12  # the wings' extra radius is divided by this, since they carry little light


def halo_for(kernel: Kernel, smoothness: float, iterations: int, sky: float, prior: int = 0) -> Shape:
    """Per axis. `prior` is the method's own reach. The rule bounds what `benchmarks/seams.py` measures.

    Each iteration spreads a cut's influence by a PSF width, as a random walk does. It carries further if the PSF
    has sharp edges, because the solver then rings at the frequencies that the PSF nearly erases, and if it
    has wings, which pass the cut's errors on to stars well inside.
    """
    halo, lit = [], geometry.radii_holding(kernel, 0.01)
    if bounded := kernel.ndim == 3 and smoothness >= _SMOOTH:
        iterations = min(iterations, _SETTLED)
    for axis in range(kernel.ndim):
        beyond = np.append(1, geometry.light_beyond(kernel, axis))
        sigma = np.interp(-_BEYOND_ONE_SIGMA, -beyond, np.append(0, np.arange(len(beyond) - 1) + 0.5))
        width = FWHM_PER_SIGMA * math.sqrt(sigma**2 + 2 * smoothness)
        walk = _STACK_WALK if bounded else _WALK
        reach = width * (_AT_ONCE + walk * math.sqrt(iterations)) * (1 + _RINGING * _side_lobe(kernel, axis))
        reach += max(lit[axis] + special.ndtri(0.01 / 2) * sigma, 0) * math.sqrt(iterations) / _WING_WALK
        least = balance_width(kernel.ndim, sky) + 2 + prior
        halo.append(2 * math.ceil(math.hypot(least, reach) / 2) if bounded else 4 * math.ceil((least + reach) / 4))
    return tuple(halo)


def _side_lobe(kernel: Kernel, axis: int) -> float:
    """How far the transfer function along `axis` climbs again after a dip."""
    line = kernel.sum(tuple(i for i in range(kernel.ndim) if i != axis))
    transfer = np.abs(np.fft.rfft(line, 8 * len(line)))
    return float(np.max(transfer - np.minimum.accumulate(transfer)))
