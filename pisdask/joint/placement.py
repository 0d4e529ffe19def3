"""Where an image's pixels lie on the scene's grid. Places count from the centre of the first pixel."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from pisdask import regions
from pisdask.arrays import Kernel
from pisdask.operators.resampling import Warp
from pisdask.regions import Region, Shape

_MESH = 16  # pixels between the places at which a distortion is inverted
_INVERSIONS = 6  # each gains as many digits as the distortion's slope has zeros


@dataclass(frozen=True, eq=False)
class Placement:
    """The pixel `p` lies at `matrix p + offset`, plus a distortion along the last two axes.

    `bend` has that distortion's Chebyshev coefficients over the image, for each of the two axes.
    """

    shape: Shape
    matrix: Kernel
    offset: Kernel
    bend: Kernel | None = None

    @classmethod
    def at(cls, shape: Shape, offset: Kernel | float = 0.0) -> "Placement":
        return cls(shape, np.eye(len(shape)), np.zeros(len(shape)) + offset)

    def moved(self, shift: Kernel) -> "Placement":
        return replace(self, offset=self.offset + shift)

    def then(self, matrix: Kernel, offset: Kernel) -> "Placement":
        """On another grid, on which the present one's place `q` is `matrix q + offset`."""
        bend = None if self.bend is None else np.tensordot(matrix[-2:, -2:], self.bend, 1)
        return Placement(self.shape, matrix @ self.matrix, matrix @ self.offset + offset, bend)

    @cached_property
    def area(self) -> float:
        """Of one pixel, in those of the grid."""
        return float(abs(np.linalg.det(self.matrix)))

    @property
    def steps(self) -> Kernel:
        """How far apart its pixels lie along each axis of the grid."""
        return np.asarray(np.abs(self.matrix).max(1))

    def scaled(self, points: Kernel) -> Kernel:
        """Its own places along the last two axes, from -1 to 1 across the image."""
        return np.asarray(np.clip((2 * points[..., -2:] + 1) / self.shape[-2:] - 1, -1, 1))

    def _bent(self, points: Kernel) -> Kernel:
        found = np.zeros(points.shape)
        if self.bend is not None:
            down, across = np.moveaxis(self.scaled(points), -1, 0)
            found[..., -2:] = np.stack([chebyshev.chebval2d(down, across, own) for own in self.bend], -1)
        return found

    def to_grid(self, points: Kernel) -> Kernel:
        return np.asarray(points @ self.matrix.T + self.offset + self._bent(points))

    def to_view(self, points: Kernel) -> Kernel:
        inverse = np.linalg.inv(self.matrix).T
        found = straight = (points - self.offset) @ inverse
        for _ in range(0 if self.bend is None else _INVERSIONS):
            found = straight - self._bent(found) @ inverse
        return np.asarray(found)

    @cached_property
    def bounds(self) -> Kernel:
        """The least and the greatest place of its pixels' centres on the grid."""
        return _span(self.to_grid(_outline(regions.whole(self.shape), self.bend is not None)))

    def footprint(self, box: Region) -> Region:
        """The part of the grid's `box` that its pixels reach."""
        low, high = self.bounds
        return _within(np.ceil(low - self.steps), np.floor(high + self.steps) + 1, box)

    def seeing(self, box: Region, margin: int = 0) -> Region:
        """Its pixels around the grid's `box`."""
        low, high = _span(self.to_view(_outline(box, self.bend is not None)))
        return _within(np.floor(low) - margin, np.ceil(high) + 1 + margin, regions.whole(self.shape))

    def from_grid(self, part: Region, box: Region) -> Warp:
        """Reads an array on the grid's `box` at the pixels of its own `part`."""
        bend = None
        if self.bend is not None:
            lines = [(2 * np.r_[own] + 1) / n - 1 for own, n in zip(part[-2:], self.shape[-2:], strict=True)]
            down, across = (chebyshev.chebvander(line, self.bend.shape[-1] - 1) for line in lines)
            bend = down @ self.bend @ across.T
        return Warp(regions.extent(part), self.matrix, self.matrix @ _corner(part) + self.offset - _corner(box), bend)

    def onto_grid(self, part: Region, box: Region) -> Warp:
        """Reads an array of its own `part` at the pixels of the grid's `box`."""
        inverse, bend = np.linalg.inv(self.matrix), None
        if self.bend is not None:
            nodes = [np.arange(own.start // _MESH, own.stop // _MESH + 2) * _MESH for own in box[-2:]]
            mesh = np.stack(np.meshgrid(*([own.start] for own in box[:-2]), *nodes, indexing="ij"), -1).astype(float)
            rest = (self.to_view(mesh) - (mesh - self.offset) @ inverse.T).reshape(*map(len, nodes), -1)
            down, across = (
                np.maximum(1 - np.abs(np.r_[own][:, None] - line) / _MESH, 0)
                for own, line in zip(box[-2:], nodes, strict=True)
            )
            bend = down @ np.moveaxis(rest, -1, 0)[-2:] @ across.T
        return Warp(regions.extent(box), inverse, inverse @ (_corner(box) - self.offset) - _corner(part), bend)


def _corner(box: Region) -> Kernel:
    return np.array([part.start for part in box], float)


def _outline(box: Region, curved: bool) -> Kernel:
    lines = (np.linspace(part.start, part.stop - 1, 9) if curved else (part.start, part.stop - 1) for part in box)
    return np.array(list(itertools.product(*lines)), float)


def _span(points: Kernel) -> Kernel:
    return np.array([points.min(0), points.max(0)])


def _within(starts: Kernel, stops: Kernel, box: Region) -> Region:
    """It is empty along an axis on which nothing is left."""
    ends = zip(starts.tolist(), stops.tolist(), box, strict=True)
    return tuple(slice(first := max(int(a), own.start), max(min(int(b), own.stop), first)) for a, b, own in ends)
