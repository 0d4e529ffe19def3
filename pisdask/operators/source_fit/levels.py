"""Local means around the sources: the level that they stand on, and the variance of what they leave.

Those are smooth, so they are kept for only every few rows and planes, the nodes. Rows stay whole, as vectors want them.
"""

import math

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Floats, Kernel
from pisdask.operators.blur.direct import Convolver
from pisdask.operators.blur.low_rank import product
from pisdask.operators.simd.compiled import Steps, kernel, part
from pisdask.regions import Region, Shape

Given = tuple[Floats, Floats, Floats, Floats]  # the counts, their weight, the sky and the sources' light
Ties = tuple[Steps, Floats]  # for each row of pixels, the rows of the nodes around it, and their shares in it
_ROWS, _TIES = "f4[:, ::1]", "Tuple((i8[:, ::1], f4[:, ::1]))"
_NODES = 3  # at least, from the middle of a local mean to its end


@part
def _spread(line: Floats, ties: Ties, row: int, nodes: Floats) -> None:
    for k in range(ties[0].shape[1]):
        node, share = nodes[ties[0][row, k]], ties[1][row, k]
        for i in range(len(line)):
            node[i] += share * line[i]


@kernel(f"UniTuple({_ROWS}, 4), {_TIES}, {_ROWS}, f4[:, :, ::1]")
def _vote(given: Given, ties: Ties, lines: Floats, nodes: Floats) -> None:
    """What is left of the counts, times each pixel's say in the level, and that say. Under a source it has little."""
    left, say = lines[0], lines[1]
    for row in range(len(given[0])):
        counts, weight, sky, light = given[0][row], given[1][row], given[2][row], given[3][row]
        for i in range(len(left)):
            dark = sky[i] + np.float32(1)
            share = dark / (dark + light[i])
            left[i], say[i] = share * (counts[i] - weight[i] * (sky[i] + light[i])), share * weight[i]
        for k in range(2):
            _spread(lines[k], ties, row, nodes[k])


@kernel(f"UniTuple({_ROWS}, 4), {_TIES}, {_ROWS}, {_ROWS}, f4, f4, UniTuple({_ROWS}, 3)")
def _subtract(
    given: Given, ties: Ties, lines: Floats, nodes: Floats, doubt: float, darkest: float, out: tuple[Floats, ...]
) -> None:
    level = lines[0]
    for row in range(len(given[0])):
        counts, weight, sky, light = given[0][row], given[1][row], given[2][row], given[3][row]
        mean, left, standard = out[0][row], out[1][row], out[2][row]
        for i in range(len(level)):
            level[i] = 0
        for k in range(ties[0].shape[1]):
            node, share = nodes[ties[0][row, k]], ties[1][row, k]
            for i in range(len(level)):
                level[i] += share * node[i]
        for i in range(len(level)):
            own, rest = weight[i], counts[i] - weight[i] * (sky[i] + light[i] + level[i])
            # While a fit is under way, a source's excess light can take the level far below the sky.
            expected = max(light[i] + max(sky[i] + level[i], sky[i] / np.float32(2)), darkest)
            doubted = expected + own * (doubt * light[i]) * (doubt * light[i])
            mean[i], left[i] = expected, rest / (own if own > 0 else np.float32(1))
            standard[i] = rest / np.sqrt(max(own, np.float32(1e-30)) * doubted)


@kernel(f"{_ROWS}, {_ROWS}, {_TIES}, {_ROWS}, {_ROWS}")
def _square(image: Floats, weights: Floats, ties: Ties, lines: Floats, nodes: Floats) -> None:
    line = lines[0]
    for row in range(len(image)):
        values, weight = image[row], weights[row]
        for i in range(len(line)):
            line[i] = values[i] * values[i] * np.float32(weight[i] > 0)
        _spread(line, ties, row, nodes)


def _rows(image: Floats) -> Floats:
    return image.reshape(-1, image.shape[-1])


class LocalMeans:
    """Over a box of these `sides`, applied twice. The nodes lie at the same places in the mosaic for any `region`."""

    def __init__(self, region: Region, sides: Shape, weight: Floats) -> None:
        self._steps = np.array([*(max(side // _NODES, 1) for side in sides[:-1]), 1])
        self._first = np.array([own.start for own in region]) % self._steps
        nodes, shares, shape, taps = np.zeros((1, 1), np.int64), np.ones((1, 1)), [], []
        for axis, (n, side, step) in enumerate(zip(weight.shape, sides, self._steps.tolist(), strict=True)):
            # The way to the nodes and back gives the rest of the variance.
            reach = math.sqrt(side**2 - 2 * step**2 + 2) / step
            taps.append(reach - np.abs(np.arange(1 - math.ceil(reach), math.ceil(reach))))
            if axis < len(sides) - 1:
                before, past = np.divmod(np.arange(n) + self._first[axis], step)
                shape.append(int(before[-1]) + 2)
                nodes = nodes[:, None, :, None] * shape[-1] + np.stack([before, before + 1], 1)[:, None]
                shares = shares[:, None, :, None] * np.stack([step - past, past], 1)[:, None] / step
                nodes, shares = (own.reshape(-1, 2 << axis) for own in (nodes, shares))
        self._ties, self._lines = (nodes, shares.astype(np.float32)), np.empty((2, weight.shape[-1]), np.float32)
        self._sums, self._means = np.empty((2, 2, *shape, weight.shape[-1]), np.float32)
        whole, self._weight = regions.whole(self._sums[0].shape), weight
        self._filter = Convolver(product([own / own.sum() for own in taps]), whole, whole)
        self._good = np.maximum(self._squares(np.ones_like(weight)), 1e-6)

    def subtract(self, given: Given, doubt: float, darkest: float, out: tuple[Floats, ...]) -> None:
        """`out` gets the mean with the level in it, and the residuals per unit of weight and in standard deviations.

        The share `doubt` of the light counts as noise, and no mean is under `darkest`. `level` is left at the nodes.
        """
        given = _rows(given[0]), _rows(given[1]), _rows(given[2]), _rows(given[3])
        self._sums.fill(0)
        _vote(given, self._ties, self._lines, self._sums.reshape(2, -1, self._sums.shape[-1]))
        for sums, means in zip(self._sums, self._means, strict=True):
            self._filter(sums, means)
        self.level = self._means[0] / np.maximum(self._means[1], 1e-30)
        _subtract(given, self._ties, self._lines, _rows(self.level), doubt, darkest, tuple(map(_rows, out)))

    def _squares(self, image: Floats) -> Floats:
        self._sums[0].fill(0)
        _square(_rows(image), _rows(self._weight), self._ties, self._lines, _rows(self._sums[0]))
        self._filter(self._sums[0], self._means[0])
        return np.asarray(self._means[0])

    def mean_square(self, image: Floats) -> Floats:
        """At the nodes, of the pixels that have data."""
        return np.asarray(self._squares(image) / self._good)

    def at(self, nodes: Floats, places: Kernel) -> Kernel:
        """The values of the `nodes` at `places[n, axis]` in the region."""
        places = (places.clip(0, np.subtract(self._weight.shape, 1)) + self._first) / self._steps
        return np.asarray(ndimage.map_coordinates(nodes, places.T, float, order=1))
