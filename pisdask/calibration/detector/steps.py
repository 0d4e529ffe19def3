"""The mean step from each column or row to the next, taken where the scene is smooth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pisdask.arrays import Floats
from pisdask.images.sampling import even_parts
from pisdask.significance import SIGNIFICANT

Values = NDArray[np.float64]
AROUND = 5  # pixels, over which the scene's roughness is taken
TINY = 1e-300
_LEAST = 32  # lines, and pixels along them


def may_differ(pieces: Sequence[Floats], axis: int) -> bool:
    """A quick look, which spares most images the rest: whether a line's bends lean to one side more than by chance."""
    found = [np.zeros(0)]
    for values in pieces:
        bends = np.diff(values, 2, axis)
        others = tuple(i for i in range(values.ndim) if i != axis % values.ndim)
        up, down = (np.count_nonzero(own, others) for own in (bends > 0, bends < 0))
        lean = (up - down) / np.sqrt(np.maximum(up + down, 1))
        found.append(np.square(lean[up + down > 0]))
    squares = np.concatenate(found)
    return bool(len(squares) and squares.mean() > 1 + SIGNIFICANT * math.sqrt(3 / len(squares)))


@dataclass(frozen=True, eq=False)
class Steps:
    """For stretches of the lines, weighted sums of the steps to the next line. A weight is an inverse variance."""

    sums: Values  # times the powers 0 and 1 of the level, by stretch and line
    weights: Values  # likewise, up to the power 2
    variance: float  # of a usual pixel

    @classmethod
    def of(cls, values: Floats, axis: int, stretches: int) -> "Steps | None":
        """None if it is too small or blank. Bad pixels are NaN."""
        lines = np.swapaxes(values, axis, -1).astype(float).reshape(-1, values.shape[-3 - axis], values.shape[axis])
        good = np.isfinite(steps := np.diff(lines))
        if min(lines.shape[1:]) < _LEAST or good.sum() < _LEAST**2:
            return None
        steps[~good], weight = 0, good.astype(float)
        for _ in range(2):  # the stripes must be out of the way, or they would pass for roughness
            rest = good * (steps - (weight * steps).sum((0, 1)) / np.maximum(weight.sum((0, 1)), TINY))
            rough = ndimage.uniform_filter(rest * rest, (1, AROUND, AROUND))
            usual, high = np.quantile(rough[:, ::3][good[:, ::3]] if good[:, ::3].any() else 0, [1 / 2, 9 / 10])
            if not (usual := usual if usual > high / 100 else float(rough.mean())) > 0:  # photons may be that rare
                return None
            weight = good / (usual * np.square(np.maximum(rough / usual, 1)))
        along = partial(ndimage.uniform_filter1d, size=AROUND, axis=1)
        level = along(np.where(good, lines[..., 1:] - steps / 2, 0)) / np.maximum(along(good * 1.0), 1 / AROUND)
        starts = [part.start for part in even_parts(steps.shape[1], steps.shape[1] / stretches)]
        terms = weight * steps, weight * level * steps, weight, weight * level, weight * level**2
        summed = np.add.reduceat([term.sum(0) for term in terms], starts, 1)
        return cls(summed[:2], summed[2:], float(usual) / 2)

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        """Of further stretches of the same lines."""
        sums, weights = (np.concatenate([getattr(own, name) for own in parts], 1) for name in ("sums", "weights"))
        return cls(sums, weights, float(np.median([own.variance for own in parts])))

    def of_height(self, base: float, slope: float) -> tuple[Values, Values]:
        """The sums and weights for stripes whose height is `base + slope * level`."""
        return np.tensordot([base, slope], self.sums, 1), np.tensordot(
            [base**2, 2 * base * slope, slope**2], self.weights, 1
        )

    def height(self) -> tuple[float, float]:
        """The base and slope that explain the steps best. Lines may differ in their offset, their gain, or both."""
        total, first, second = self.weights.sum((1, 2))
        mean, spread = first / total, math.sqrt(max(second / total - (first / total) ** 2, self.variance))

        def explained(slope: float) -> float:
            sums, weights = self.of_height(1 - slope * mean, slope)
            mixed = (sums.sum(0) ** 2 - np.square(sums).sum(0)) / np.maximum(weights.sum(0), TINY)  # without noise
            return float(np.minimum(mixed, np.quantile(mixed, 0.99)).sum())

        slope = max(np.geomspace(1 / 32, 2, 25) / spread, key=explained)
        needed = explained(0) + SIGNIFICANT * math.sqrt(self.sums.shape[-1])
        return (1 - slope * mean, float(slope)) if explained(slope) > needed else (1.0, 0.0)
