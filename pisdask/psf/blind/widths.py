"""By how much any kernel has to be stretched along each axis."""

from dataclasses import dataclass

import numpy as np

from pisdask.arrays import Kernel
from pisdask.psf import geometry
from pisdask.psf.blind.posterior import ASKED, SPREAD, Measurement, SpectralFit
from pisdask.psf.blind.spectrum import Spectrum

_MOVES = np.array([(0, 1, 1), (0, 1, -1), (1, 0, 0)])  # the unknowns: the width, the ellipticity and the length
_SMALLER, _RARER = np.array([1, 3, 1]), np.array([1, 30, 1])  # A scene's own grain looks much like an ellipticity.


@dataclass(frozen=True, eq=False)
class Widths:
    """The logarithms of the factors along each axis, their errors, and the probabilities that they are not 0."""

    logs: Kernel
    errors: Kernel
    changed: Kernel


class WidthSearch:
    """An axis that is not resolved stays as it is, with an infinite error.

    So do all in data without noise, if it `needs_noise`: it is that which hides a model's small errors.
    """

    def __init__(self, spectrum: Spectrum, kernel: Kernel, needs_noise: bool = False) -> None:
        self._free = free = geometry.resolved(kernel) & (
            not spectrum.is_empty and (spectrum.is_noisy or not needs_noise)
        )
        kept = np.array([free[-2:].any(), free[-2:].all(), free[:-2].any()])
        self._moves, self._rarity = (_MOVES[kept, -kernel.ndim :] * free).T, _RARER[kept]
        kernel = geometry.within(kernel, [n // 2 + 1 for n in spectrum.shape[-2:]])
        readers = [geometry.interpolator(n) for n in kernel.shape]

        def expected(values: Kernel) -> Kernel:
            return spectrum.expected(kernel, geometry.stretchers(readers, kernel.shape, np.exp(self._moves @ values)))

        self._fit = SpectralFit(spectrum, expected, SPREAD / _SMALLER[kept]) if free.any() else None

    def widths(self, odds: float, measured: Measurement | None = None) -> Widths:
        """`odds` are those that a width is wrong, and `measured` is of the width across."""
        if not self._fit:
            return Widths(0.0 * self._free, np.full(len(self._free), np.inf), 0.0 * self._free)
        rarity = self._rarity ** (1 if odds >= ASKED else 2)  # unasked, only a plain ellipticity is worth a word
        found, moves = self._fit.posterior(odds / rarity, measured), np.abs(self._moves)
        errors = np.sqrt(moves @ (found.errors**2 * np.where(self._rarity > 1, found.changed, 1)))
        changed = 1 - np.prod(1 - moves * found.changed, 1)
        return Widths(self._moves @ found.values, np.where(self._free, errors, np.inf), changed)
