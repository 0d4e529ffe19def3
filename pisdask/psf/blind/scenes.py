"""How the spectra of scenes differ from the usual one: terms of its logarithm, each with a Gaussian prior."""

import math
from dataclasses import dataclass

import numpy as np

from pisdask.arrays import Kernel
from pisdask.psf.blind.spectrum import Spectrum


@dataclass(frozen=True)
class Smoothness:
    """A `share` of scenes has no detail finer than a Gaussian of this `variance` in px², give or take the `doubt`."""

    variance: float
    doubt: float
    share: float


# These were set on simulated scenes; `benchmarks/blind_psf.py` scores them.
# The ripples around a power law, and how much it flattens: for most scenes, for those that are all points, lines or
# edges, and for points among extended things.
KINDS = (0.35, 0), (0.06, 0), (0.2, 2)
_SHARP, SOFT = Smoothness(0.08, 0.08, 0.3), Smoothness(0.5, 0.18, 0.7)
_BLOBS = 100  # one scene in so many is about as smooth as its PSF
_TURN = 2  # between two directions. Higher harmonics are weaker, and so is any change with the frequency.


def smoothnesses(variance: float) -> list[Smoothness]:
    """Under a PSF of that variance."""
    return [_SHARP, SOFT, Smoothness(SOFT.variance + variance / 2, variance / 2, 1 / _BLOBS)]


def terms_of(spectrum: Spectrum, ripple: float, flattening: float) -> tuple[Kernel, Kernel]:
    """Their mean, and `[bin, term]`, each with a prior deviation of 1. The first is the level, which is free."""
    *depth, y, x = spectrum.frequencies * spectrum.widths[:, None]
    across, length = np.hypot(y, x), np.linalg.norm([*depth, y, x], axis=0)
    octave = np.log(3 * length)  # 0 where the PSF passes about half of the power
    terms = [100 * np.ones_like(x), len(spectrum.widths) / 2 * octave, 2 / 3 * ripple * octave**2]
    terms += [ripple * np.exp(-((2 * octave - at) ** 2) / 2) for at in range(-5, 5)]
    turns = [np.cos(2 * np.arctan2(y, x)) * across / length]
    turns += [np.cos(2 * n * np.arctan2(z, across)) / n**2 for z in depth for n in range(1, 5)]
    terms += [_TURN * turn * scale for turn in turns for scale in (1, octave / 10)]
    terms.append(_TURN * turns[0] * octave / 4)  # a few filaments have a grain that changes with the scale
    knee = flattening * (np.logaddexp(0, 3 * (octave + 1 / 2)) / 3 - octave / 4)
    return knee, np.column_stack([*terms, *[knee / 3] * bool(flattening)])


def own_blur(spectrum: Spectrum) -> Kernel:
    """The term of a scene's smoothness, for each px² of that."""
    return np.asarray(-((2 * math.pi * spectrum.frequencies) ** 2).sum(0))
