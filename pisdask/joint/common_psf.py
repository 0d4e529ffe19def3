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
_LEAST_CELL = {2: 128, 3: 48}  # pixels between nodes
_MOST_CELLS = {2: 32, 3: 8}
_STEP = 1 / 10  # the share of a PSF's light that may move from one node to the next


@dataclass(frozen=True, eq=False)
class Filter:
    """`gains` are its squared transfer at the frequencies where some image's is greatest."""

    kernel: Kernel
    gains: Kernel


class Target:
    """At one node. `members` yields each PSF with its weight, and may be called again, so that none need be kept."""

    def __init__(self, members: Callable[[], Iterator[tuple[Kernel, float]]], radii: Shape, sides: Shape) -> None:
        self._radii, self._sides = radii, sides
        self._size = [fft.next_fast_len(n + 2 * radius, True) for n, radius in zip(sides, radii, strict=True)]
        total, mean, power = 0.0, 0, 0
        for kernel, weight in members():
            own = self._transfer(kernel)
            total, mean, power = total + weight, mean + weight * own, power + weight * np.abs(own) ** 2
        # The mean's phase is taken out, so that equal PSFs need no filter.
        self._mean, floor = np.conj(mean / total), _FAINT**2
        square = np.abs(self._mean) ** 2
        self._norm = np.sqrt(square * (power / total + 2 * floor) + floor**2)
        self.kernel = np.maximum(self._kernel((power / total + floor) * self._mean.conj() / self._norm, sides), 0)
        peaks = sorted((-own.max(), own.argmax()) for own in (np.abs(self._ratio(kernel)) for kernel, _ in members()))
        self._probes = [0, *(at for _, at in peaks[:_PROBES])]

    def _transfer(self, kernel: Kernel) -> NDArray[Any]:
        padded = np.pad(kernel, [(0, n - m) for n, m in zip(self._size, kernel.shape, strict=True)])
        return np.asarray(fft.rfftn(np.roll(padded, [-(n // 2) for n in kernel.shape], range(kernel.ndim))))

    def _kernel(self, transfer: NDArray[Any], sides: Sequence[int]) -> Kernel:
        return np.asarray(fft.irfftn(transfer, self._size)[np.ix_(*(np.arange(n) - n // 2 for n in sides))])

    def _ratio(self, kernel: Kernel) -> NDArray[Any]:
        return np.asarray((self._transfer(kernel) * self._mean + _FAINT**2) / self._norm)

    def filter_to(self, kernel: Kernel) -> Filter:
        ratio = self._ratio(kernel)
        taps = self._kernel(ratio, [2 * radius + 1 for radius in self._radii])
        # What lies beyond its reach is spread evenly, which changes none of the higher frequencies.
        return Filter(taps + (1 - taps.sum()) / taps.size, np.abs(ratio.ravel()[self._probes]) ** 2)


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

    def _lines(self, cells: Sequence[int]) -> tuple[Kernel, ...]:
        axes = zip(self._shape, cells, strict=True)
        return tuple(
            np.linspace(0, n - 1, count + 1).round() if count else np.array([(n - 1) / 2]) for n, count in axes
        )

    def _shares(self, axis: int, line: Kernel) -> Kernel:
        """For each image and node, how much of the node's weight along `axis` lies within the image."""
        places = np.unique(np.concatenate([np.linspace(-1 / 2, self._shape[axis] - 1 / 2, 257), line]))
        hats = Field(np.zeros(0), (line,)).shares(0, (places[1:] + places[:-1]) / 2) * np.diff(places)[:, None]
        sums = np.vstack([np.zeros(len(line)), hats.cumsum(0)]) / hats.sum(0)
        low, high = np.moveaxis([np.interp(self._bounds[..., axis], places, own) for own in sums.T], -1, 0)
        return np.asarray(high - low).T

    def _chosen_nodes(self) -> tuple[Kernel, ...]:
        """As few as follow the sharpness of what sees each place, and every PSF's own change."""
        count = len(self._shape)
        most = [min(2 ** max(n // _LEAST_CELL[count], 1).bit_length() // 2, _MOST_CELLS[count]) for n in self._shape]
        lines, letters = self._lines(most), "abc"[:count]
        shares = [self._shares(axis, line) for axis, line in enumerate(lines)]
        sharpness = np.log([np.sum(own.psf.mean**2) for own in self._exposures])
        weight, total = (
            np.einsum(
                f"n,{','.join('n' + own for own in letters)}->{letters}", self._weights * of, *shares, optimize=True
            )
            for of in (1, sharpness)
        )
        seen, cells = weight > 0, []
        levels = np.divide(total, weight, out=np.full_like(total, np.nan), where=seen)
        for axis, line in enumerate(lines):
            changes = max(own.psf.change(axis) for own in self._exposures) * self._shape[axis]
            own_change = max(own.psf.change(axis) * np.ptp(own.placement.bounds[:, axis]) for own in self._exposures)
            wanted = math.ceil(changes / _STEP) if own_change > SLIGHT_LIGHT else 0
            tried = [0, *(2**n for n in range(most[axis].bit_length()))]
            cells.append(next((n for n in tried if n >= wanted and _follows(levels, seen, axis, line, n)), most[axis]))
        return self._lines(cells)

    def cell(self, node: Shape) -> Region:
        """The part of the grid that is nearest to it."""
        edges = (
            np.r_[0, (line[1:] + line[:-1]) / 2, n].astype(int) for line, n in zip(self.nodes, self._shape, strict=True)
        )
        return tuple(slice(int(line[at]), int(line[at + 1])) for line, at in zip(edges, node, strict=True))

    def around(self, box: Region) -> Iterator[tuple[Shape, Kernel]]:
        """Each node that matters in `box`, with its weight there."""
        hats = [Field(np.zeros(0), (line,)).shares(0, np.r_[part]) for line, part in zip(self.nodes, box, strict=True)]
        for node in itertools.product(*(np.flatnonzero(own.any(0)).tolist() for own in hats)):
            yield node, math.prod(np.ix_(*(own[:, at].astype(np.float32) for own, at in zip(hats, node, strict=True))))

    def target(self, node: Shape) -> Target:
        """A node that no image sees takes after the first."""
        shares = (self._shares(axis, line)[:, at] for axis, (line, at) in enumerate(zip(self.nodes, node, strict=True)))
        weights, box = self._weights * math.prod(shares), self.cell(node)
        groups: dict[object, tuple[Exposure, float]] = {}
        for number in np.flatnonzero(weights > 0).tolist() or [0]:
            own = self._exposures[number]
            key = own if own.psf.psf.field else own.psf
            groups[key] = own, groups.get(key, (own, 0))[1] + (weights[number] or 1)

        def members() -> Iterator[tuple[Kernel, float]]:
            return ((own.frame.psf_in(own.channel, box), weight) for own, weight in groups.values())

        return Target(members, self.radii, self._sides)

    def psf(self) -> Psf:
        counts = tuple(map(len, self.nodes))
        stack = geometry.stacked([self.target(node).kernel for node in np.ndindex(*counts)])
        found = settled(Field(stack.reshape(*counts, *stack.shape[1:]), self.nodes), regions.whole(self._shape), ())
        return Psf(found.kernel, (), found.field, all(own.psf.psf.own for own in self._exposures))


def _follows(levels: Kernel, seen: NDArray[np.bool_], axis: int, line: Kernel, cells: int) -> bool:
    """Whether so many cells along `axis` leave little of the `levels` unexplained, where those are `seen`."""
    hats = Field(np.zeros(0), (np.linspace(line[0], line[-1], cells + 1),)).shares(0, line)
    rows = zip(*(np.moveaxis(own, axis, -1).reshape(-1, len(line)) for own in (levels, seen)), strict=True)
    left = [row[kept] - hats[kept] @ np.linalg.lstsq(hats[kept], row[kept])[0] for row, kept in rows if kept.any()]
    return bool(np.abs(np.concatenate(left or [[0]])).max() < _STEP)
