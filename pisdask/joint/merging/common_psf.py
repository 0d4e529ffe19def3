"""The PSF of the one image that several amount to, and the filter from that image to each of them.

With weights `w`, its transfer function is `sqrt(Σ w |H_i|²)`, which loses nothing (Kaiser; Zackay and Ofek).
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from pisdask import regions
from pisdask.arrays import Kernel
from pisdask.joint.exposure import Exposure
from pisdask.psf import geometry
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.psf.prepare import Psf
from pisdask.psf.varying.field import Field
from pisdask.psf.varying.prepare_field import settled
from pisdask.regions import Region, Shape
from pisdask.tolerances import SLIGHT_LIGHT

_FAINT = 1 / 100  # of a transfer function, below which the images are simply averaged
_WIDTHS = 4  # of the widest PSF, that a filter reaches
_PROBES = 5
_LEAST_CELL = 40  # pixels between nodes
_MOST_CELLS = {2: 32, 3: 8}
UNEVEN = 1 / 6  # of the sharpness, by which a place may differ from its nodes; the steps mend that
_STEP = 1 / 10  # the share of a PSF's light that may move from one node to the next


@dataclass(frozen=True, eq=False)
class Filter:
    """`gains` are its squared transfer at the frequencies where some image's is greatest."""

    kernel: Kernel
    gains: Kernel


class Target:
    """At one node. Each call of `members` yields the PSFs with their weights and sharpness, so none is kept."""

    def __init__(
        self, members: Callable[[], Iterator[tuple[Kernel, float, float]]], radii: Shape, sides: Shape
    ) -> None:
        self._radii, self._sides = radii, sides
        self._size = [fft.next_fast_len(n + 2 * radius, True) for n, radius in zip(sides, radii, strict=True)]
        total, mean, power, sharpness = 0.0, np.zeros(()), np.zeros(()), 0.0
        for kernel, weight, own_sharpness in members():
            sharpness += weight * own_sharpness
            own = self._transfer(kernel)
            total, mean, power = total + weight, mean + weight * own, power + weight * np.abs(own) ** 2
        self.sharpness = sharpness / total
        # The mean's phase is taken out, so that equal PSFs need no filter.
        self._mean, floor = np.conj(mean / total), _FAINT**2
        square = np.abs(self._mean) ** 2
        self._norm = np.sqrt(square * (power / total + 2 * floor) + floor**2)
        exact = (power / total + floor) * self._mean.conj() / self._norm
        self.kernel = np.maximum(self._kernel(exact, sides), 0)
        # A PSF has no negative light. Where that of crossed views would, the image is filtered to do without.
        lacking = self._transfer(self.kernel / self.kernel.sum()) - exact
        self.finish = None
        if np.abs(lacking).max() > SLIGHT_LIGHT / 4:
            self.finish = self._taps(1 + lacking * exact.conj() / (np.abs(exact) ** 2 + 25 * floor))
        peaks = sorted((-own.max(), own.argmax()) for own in (np.abs(self._ratio(kernel)) for kernel, *_ in members()))
        self._probes = [0, *(at for _, at in peaks[:_PROBES])]

    def _transfer(self, kernel: Kernel) -> NDArray[Any]:
        padded = np.pad(kernel, [(0, n - m) for n, m in zip(self._size, kernel.shape, strict=True)])
        return np.asarray(fft.rfftn(np.roll(padded, [-(n // 2) for n in kernel.shape], range(kernel.ndim))))

    def _kernel(self, transfer: NDArray[Any], sides: Sequence[int]) -> Kernel:
        return np.asarray(fft.irfftn(transfer, self._size)[np.ix_(*(np.arange(n) - n // 2 for n in sides))])

    def _ratio(self, kernel: Kernel) -> NDArray[Any]:
        return np.asarray((self._transfer(kernel) * self._mean + _FAINT**2) / self._norm)

    def _taps(self, transfer: NDArray[Any]) -> Kernel:
        """What lies beyond their reach is spread evenly, which changes none of the higher frequencies."""
        taps = self._kernel(transfer, [2 * radius + 1 for radius in self._radii])
        return np.asarray(taps + (1 - taps.sum()) / taps.size)

    def filter_to(self, kernel: Kernel) -> Filter:
        return Filter(self._taps(ratio := self._ratio(kernel)), np.abs(ratio.ravel()[self._probes]) ** 2)


class CommonPsf:
    """Of one channel, on a grid of `shape`. It varies with the images' own PSFs, and with which of them see a place."""

    def __init__(self, exposures: Sequence[Exposure], shape: Shape) -> None:
        self._exposures, self._shape = exposures, shape
        self._bounds = np.array([own.placement.bounds for own in exposures]) + np.array([[-1 / 2], [1 / 2]])
        self._weights = np.array([own.weight for own in exposures])
        psfs = {own.psf for own in exposures}
        self._sides = tuple(np.max([own.sides for own in psfs], 0).tolist())
        widest = FWHM_PER_SIGMA * np.sqrt(np.max([own.variances for own in psfs], 0))
        self.radii = tuple(
            min(math.ceil(_WIDTHS * own), n // 2 + 4) for own, n in zip(widest, self._sides, strict=True)
        )
        self.nodes = self._chosen_nodes()

    def _shares(self, axis: int, line: Kernel) -> Kernel:
        """For each image and node, how much of the node's weight along `axis` lies within the image."""
        places = np.unique(np.concatenate([np.linspace(-1 / 2, self._shape[axis] - 1 / 2, 257), line]))
        hats = Field(np.zeros(0), (line,)).shares(0, (places[1:] + places[:-1]) / 2) * np.diff(places)[:, None]
        sums = np.vstack([np.zeros(len(line)), hats.cumsum(0)]) / hats.sum(0)
        low, high = np.stack([np.interp(self._bounds[..., axis].T, places, own) for own in sums.T], 1)
        return np.asarray(high - low).T

    def _chosen_nodes(self) -> tuple[Kernel, ...]:
        """As few as follow the sharpness of what sees each place, and every PSF's own change."""
        count, letters = len(self._shape), "abc"[: len(self._shape)]
        lines = [np.linspace(0, n - 1, 2 + min(n // _LEAST_CELL, 4 * _MOST_CELLS[count])).round() for n in self._shape]
        shares = [self._shares(axis, line) for axis, line in enumerate(lines)]
        product = f"n,{','.join('n' + own for own in letters)}->{letters}"
        sharpness = [own.psf.sharpness for own in self._exposures]
        weight, total = (np.einsum(product, self._weights * of, *shares, optimize=True) for of in (1, sharpness))
        levels, nodes = np.log(np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)), []
        for axis, line in enumerate(lines):
            changes = [(own.psf.change(axis), np.ptp(own.placement.bounds[:, axis])) for own in self._exposures]
            steepest = max((slope for slope, side in changes if slope * side > SLIGHT_LIGHT), default=0)
            cells = min(math.ceil(steepest * self._shape[axis] / _STEP), (len(line) + 1) // 3, _MOST_CELLS[count])
            rows = np.moveaxis(levels, axis, -1).reshape(-1, len(line))
            chosen = _following(rows[np.isfinite(rows).any(1)], cells, _MOST_CELLS[count])
            nodes.append(line[chosen] if chosen else line[[0, -1]].mean(keepdims=True))
        return tuple(nodes)

    def cell(self, node: Shape) -> Region:
        """The part of the grid over which an image's own PSF is averaged for it."""
        found = []
        for line, at, n in zip(self.nodes, node, self._shape, strict=True):
            reach = n / 2 if len(line) == 1 else np.diff([line[0], *line, line[-1]])[at : at + 2].min() / 4
            found.append(slice(math.floor(line[at] - reach), math.ceil(line[at] + reach) + 1))
        return tuple(found)

    def around(self, box: Region) -> Iterator[tuple[Shape, Kernel]]:
        """Each node that matters in `box`, with its weight there."""
        hats = [Field(np.zeros(0), (line,)).shares(0, np.r_[part]) for line, part in zip(self.nodes, box, strict=True)]
        for node in itertools.product(*(np.flatnonzero(own.any(0)).tolist() for own in hats)):
            lines = (own[:, at].astype(np.float32) for own, at in zip(hats, node, strict=True))
            yield node, np.asarray(math.prod(np.ix_(*lines)))

    def target(self, node: Shape) -> Target:
        """A node that no image sees takes after the first."""
        shares = (self._shares(axis, line)[:, at] for axis, (line, at) in enumerate(zip(self.nodes, node, strict=True)))
        weights, box = self._weights * math.prod(shares), self.cell(node)
        groups: dict[object, tuple[Exposure, float]] = {}
        for number in np.flatnonzero(weights > 0).tolist() or [0]:
            own = self._exposures[number]
            key = own if own.psf.psf.field else own.psf
            groups[key] = own, groups.get(key, (own, 0))[1] + (weights[number] or 1)

        def members() -> Iterator[tuple[Kernel, float, float]]:
            return ((own.frame.psf_in(own.channel, box), weight, own.psf.sharpness) for own, weight in groups.values())

        return Target(members, self.radii, self._sides)

    def psf(self) -> Psf:
        counts = tuple(map(len, self.nodes))
        stack = geometry.stacked([self.target(node).kernel for node in np.ndindex(*counts)])
        found = settled(Field(stack.reshape(*counts, *stack.shape[1:]), self.nodes), regions.whole(self._shape), ())
        return Psf(found.kernel, (), found.field, all(own.psf.psf.own for own in self._exposures))


def _following(rows: Kernel, cells: int, most: int) -> list[int]:
    """The places along `rows` from which they can be interpolated, among them the ends of so many even `cells`.

    None if the rows are about level. NaN is where no image lies.
    """
    places = np.arange(rows.shape[1])
    if not cells and np.nanmean((rows - np.nanmean(rows, 1, keepdims=True)) ** 2) < UNEVEN**2:
        return []
    rows = np.array(
        [np.interp(places, places[known], row[known]) for row, known in zip(rows, np.isfinite(rows), strict=True)]
    )
    chosen = {round(at) for at in np.linspace(0, places[-1], max(cells, 1) + 1).tolist()}
    while len(chosen) <= most:
        hats = Field(np.zeros(0), (np.array(sorted(chosen), float),)).shares(0, places)
        if (left := np.mean((rows - rows[:, sorted(chosen)] @ hats.T) ** 2, 0)).max() < (UNEVEN / 2) ** 2:
            break
        chosen.add(int(left.argmax()))
    return sorted(chosen)
