"""How far beyond a tile the solver must see for the tile to match an untiled run."""

import math

import numpy as np

from pisdask.arrays import Kernel
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.regions import Shape
from pisdask.solvers.pis.finishing import balance_width
from pisdask.tolerances import SLIGHT_LIGHT

_BEYOND_ONE_SIGMA = math.erfc(math.sqrt(1 / 2))  # of a Gaussian's light along one axis
# Fitted to bound the seams of `benchmarks/seams.py`.
_SPEED, _FLIGHT = 0.33, 29  # PSF widths an iteration, for so many, by when the wave has died down
_SETTLED = 100  # iterations, beyond which it creeps on as a random walk does
_RINGING = 3  # times the transfer function's side lobe, by which that reach grows


def halo_for(kernel: Kernel, smoothness: float, iterations: int, sky: float, prior: int = 0) -> Shape:
    """Per axis. `prior` is the method's own reach. The rule bounds what `benchmarks/seams.py` measures.

    With momentum, a cut's influence travels as a wave does, and later only creeps. It carries further if the PSF
    has sharp edges, because the solver then rings at the frequencies that the PSF nearly erases.
    """
    halo, least = [], balance_width(kernel.ndim, sky) + 2 + prior
    widths = _SPEED * min(iterations, _FLIGHT) * math.sqrt(max(iterations / _SETTLED, 1))
    for axis, lit in enumerate(geometry.radii_holding(kernel, SLIGHT_LIGHT)):
        beyond = np.append(1, geometry.light_beyond(kernel, axis))
        sigma = np.interp(-_BEYOND_ONE_SIGMA, -beyond, np.append(0, np.arange(len(beyond) - 1) + 0.5))
        reach = (
            widths * FWHM_PER_SIGMA * math.sqrt(sigma**2 + smoothness / 4) * (1 + _RINGING * _side_lobe(kernel, axis))
        )
        halo.append(2 * math.ceil(max(least, reach, lit) / 2))
    return tuple(halo)


def _side_lobe(kernel: Kernel, axis: int) -> float:
    """How far the transfer function along `axis` climbs again after a dip."""
    line = kernel.sum(tuple(i for i in range(kernel.ndim) if i != axis))
    transfer = np.abs(np.fft.rfft(line, 8 * len(line)))
    return float(np.max(transfer - np.minimum.accumulate(transfer)))
