"""Kernels at the nodes of a grid. Between nodes they are interpolated linearly, and beyond them the nearest holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pisdask.arrays import Kernel
from pisdask.psf.geometry import along
from pisdask.regions import Region, Shape

_AVERAGED = 1024  # places along an axis, which stand for all of its pixels


@dataclass(frozen=True, eq=False)
class Field:
    """`kernels` has a leading axis for each of a kernel's own, of length 1 where the PSF does not vary.

    `nodes` holds their rising positions in pixels. `slopes` is the greatest share of its light that the PSF moves
    from one pixel to the next, along each axis, and `sharpest` the kernel with the highest peak. Both come from
    `settled`, and a part keeps those of the whole, so that all tiles treat it alike.
    """

    kernels: Kernel
    nodes: tuple[Kernel, ...]
    slopes: tuple[float, ...] = ()
    sharpest: Kernel = field(default_factory=lambda: np.ones(()))

    @classmethod
    def of(cls, kernel: Kernel) -> "Field":
        """The same kernel everywhere."""
        return cls(kernel[(np.newaxis,) * kernel.ndim], (np.zeros(1),) * kernel.ndim)

    @property
    def ndim(self) -> int:
        return len(self.nodes)

    @property
    def counts(self) -> Shape:
        return tuple(map(len, self.nodes))

    @property
    def shape(self) -> Shape:
        """Of one kernel."""
        return tuple(self.kernels.shape[self.ndim :])

    @property
    def stack(self) -> Kernel:
        """The kernels along one axis."""
        return self.kernels.reshape(-1, *self.shape)

    def with_stack(self, stack: Kernel) -> "Field":
        return replace(self, kernels=stack.reshape(*self.counts, *stack.shape[1:]))

    def shares(self, axis: int, places: Sequence[float] | Kernel) -> Kernel:
        """For each place along `axis`, the weight of each node."""
        count = len(self.nodes[axis])
        index = np.interp(places, self.nodes[axis], np.arange(count))
        return np.asarray(np.maximum(1 - np.abs(index[:, None] - np.arange(count)), 0))

    def sampled(self, places: Sequence[Sequence[float] | Kernel]) -> "Field":
        """With other nodes."""
        kernels = self.kernels
        for axis, line in enumerate(places):
            kernels = along(self.shares(axis, line), kernels, axis)
        return replace(self, kernels=kernels, nodes=tuple(np.asarray(line, float) for line in places))

    def at(self, place: Sequence[float]) -> Kernel:
        """The PSF of a source there."""
        near = self.around(tuple(slice(math.floor(at), math.ceil(at) + 1) for at in place))
        return np.asarray(near.sampled([[at] for at in place]).stack[0])

    def mean(self, region: Region) -> Kernel:
        """Over the pixels of `region`."""
        kernel = self.kernels
        for axis, part in enumerate(region):
            places = np.linspace(part.start, part.stop - 1, min(part.stop - part.start, _AVERAGED))
            kernel = np.tensordot(self.shares(axis, places).mean(0), kernel, 1)
        return kernel

    def around(self, region: Region) -> "Field":
        """Only the nodes that matter in `region`."""
        kept = tuple(
            slice(max(np.searchsorted(line, part.start, "right") - 1, 0), np.searchsorted(line, part.stop - 1) + 1)
            for line, part in zip(self.nodes, region, strict=True)
        )
        nodes = tuple(line[part] for line, part in zip(self.nodes, kept, strict=True))
        return replace(self, kernels=self.kernels[kept], nodes=nodes)

    def seen_from(self, origin: Sequence[float]) -> "Field":
        """With positions counted from `origin`."""
        return replace(self, nodes=tuple(line - at for line, at in zip(self.nodes, origin, strict=True)))

    def transposed(self, order: Sequence[int]) -> "Field":
        kernels = self.kernels.transpose(*order, *(self.ndim + axis for axis in order))
        return Field(np.ascontiguousarray(kernels), tuple(self.nodes[axis] for axis in order))

    def section(self, axis: int) -> "Field":
        """The middle of each kernel along an axis on which they do not vary, without that axis."""
        kernels = self.kernels.take(self.shape[axis] // 2, self.ndim + axis).take(0, axis)
        return Field(kernels, self.nodes[:axis] + self.nodes[axis + 1 :])

    def settled(self) -> "Field":
        """As a run uses it: in single precision, and with one node along an axis without change."""
        kernels, nodes, slopes = np.asarray(self.kernels, np.float32), list(self.nodes), []
        own = tuple(range(self.ndim, 2 * self.ndim))
        for axis, line in enumerate(self.nodes):
            changes = np.moveaxis(np.abs(np.diff(kernels, axis=axis)).sum(own), axis, -1)
            slopes.append(float((changes / np.diff(line)).max(initial=0)))
            if not slopes[-1]:
                kernels, nodes[axis] = kernels.take([0], axis), line[:1]
        sharpest = kernels[np.unravel_index(kernels.argmax(), kernels.shape)[: self.ndim]].astype(float)
        return Field(np.ascontiguousarray(kernels), tuple(nodes), tuple(slopes), sharpest)
