"""Predicting a value at any place from the stars around it: a plane through their values, weighted by distance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask.arrays import Kernel
from pisdask.regions import Shape

_FEWEST, _MOST = 4, 256  # neighbours: one more than fix a plane, and enough for a width to 0.1%
_NODES_PER_REACH = 3  # straight lines between nodes then follow the smoother
_AT_ONCE = 2**18  # pairs of a place and a neighbour


@dataclass(frozen=True)
class Smoother:
    """`scales` makes distances along the axes comparable, and is 0 along those that do not count."""

    scales: tuple[float, ...]
    neighbours: int

    def __call__(
        self, places: Kernel, values: Kernel, weights: Kernel, at: Kernel, own: Kernel | None = None
    ) -> Kernel:
        """The rows of `values` at the places `at`. For each, the star with the index in `own` is left out."""
        places, at = self._scaled(places), self._scaled(at)
        tree, count = scipy.spatial.KDTree(places), min(self.neighbours + 1 + (own is not None), len(places))
        pixel = max(self.scales)
        result = np.empty((len(at), values.shape[1]))
        for start in range(0, len(at), step := _AT_ONCE // count):
            part = slice(start, start + step)
            distances, near = tree.query(at[part], np.arange(count) + 1)
            reach = distances[:, -1:] + pixel  # so a star has next to no weight when it joins the neighbours
            weight = weights[near] * (1 - (distances / reach) ** 2) ** 2
            weight *= own is None or near != own[part, None]
            weight /= weight.sum(1, keepdims=True)
            steps = (places[near] - at[part, None]) / reach[..., None]
            middle = np.einsum("nk,nka->na", weight, steps)
            steps -= middle[:, None]
            # Places are known to a pixel, which decides the slope across neighbours that lie on a line.
            doubt = (pixel / reach[..., None]) ** 2 * np.eye(places.shape[1])
            spread = (steps * weight[..., None]).swapaxes(1, 2) @ steps + doubt
            tilt = steps @ np.linalg.solve(spread, -middle[..., None])
            result[part] = np.einsum("nk,nkv->nv", weight * (1 + tilt[..., 0]), values[near])
        return result

    def nodes(self, places: Kernel, shape: Shape, most: int) -> tuple[Kernel, ...]:
        """Those of a grid that follows it, from a little before the first star to a little after the last."""
        scaled = self._scaled(places)
        reach = np.median(scipy.spatial.KDTree(scaled).query(scaled, [min(self.neighbours + 1, len(places))])[0])
        room = np.ptp(places, axis=0) / len(places) ** (1 / scaled.shape[1])
        first, last = np.maximum(places.min(0) - room, 0), np.minimum(places.max(0) + room, np.subtract(shape, 1))
        steps = (last - first) * np.minimum(_NODES_PER_REACH * np.array(self.scales) / max(reach, 1e-9), 1)
        counts = (wanted := np.ceil(steps).astype(int) + 1).copy()
        while counts.prod() > max(most, 2 ** len(shape)):
            counts[np.where(counts > 2, counts / wanted, 0).argmax()] -= 1
        lines = zip(first, last, counts, strict=True)
        return tuple(np.unique(np.linspace(*line).round()) for line in lines)

    def _scaled(self, places: Kernel) -> Kernel:
        return np.asarray((places * self.scales)[:, np.flatnonzero(self.scales)])


def smoothers(places: Kernel, depth: int | None) -> Iterator[Smoother]:
    """Those worth a try, the smoothest first. A stack may vary along the axis `depth`, across it, or both."""
    spans, is_depth = np.maximum(np.ptp(places, axis=0), 1), np.arange(places.shape[1]) == depth
    across, along = ~is_depth / spans[~is_depth].max(), is_depth / spans
    neighbours = min(len(places), _MOST)
    while neighbours >= _FEWEST:
        for scales in [across] if depth is None else [along, across, along + across]:
            yield Smoother(tuple(scales), neighbours)
        neighbours //= 2
