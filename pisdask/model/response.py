"""A view's response `H`: from the scene to the view's own pixels. On a given grid, it becomes an `Operator`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

from pisdask import regions
from pisdask.arrays import Kernel
from pisdask.model.grid import PaddedGrid
from pisdask.operators.blur.space_variant.patchwork import Patchwork, block_sides
from pisdask.operators.blur.space_variant.sums import varying_blur
from pisdask.operators.blur.space_variant.terms import terms_of
from pisdask.operators.blur.uniform import UniformBlur
from pisdask.operators.linear import Operator
from pisdask.operators.priors import sweep
from pisdask.psf import geometry
from pisdask.psf.varying.field import Field
from pisdask.regions import Region, Shape

SEEN = 1e-3  # the least share of its light that a pixel of the scene must send to the data, to be solved for
Taps = Sequence[Kernel]  # even profiles, one for each axis, by which the scene is blurred first


class Response(ABC):
    """`kernel` is the typical image of a point, with a sum of 1. That image holds `throughput` of the point's light.

    `spread` is by how many pixels its image elsewhere may be wider. It is the view's `own` if fitted to its points.
    """

    kernel: Kernel
    throughput = 1.0
    spread = 0
    own = False
    field: Field | None = None  # of a PSF that varies, in the mosaic's coordinates

    def margins(self, spread: int) -> Shape:
        """Around the data: room for the kernel with `spread` more, and for a band of held pixels that a prior reads."""
        radii = zip(self.kernel.shape, geometry.radii_holding(self.kernel, SEEN), strict=True)
        return tuple(max(n // 2 + spread, radius + sweep.REACH) for n, radius in radii)

    def support(self, grid: PaddedGrid) -> Region:
        """The part of `grid` in which the scene may have light."""
        return regions.whole(grid.shape)

    @abstractmethod
    def operators(self, grid: PaddedGrid) -> Callable[[Taps], Operator]:
        """Makes `H` on `grid`, each time with buffers of its own."""

    def approximation(self, grid: PaddedGrid, taps: Taps) -> Operator | None:
        """A rough stand-in for `H`, if one is much quicker."""
        return None


class Uniform(Response):
    """Convolution with one PSF."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def operators(self, grid: PaddedGrid) -> Callable[[Taps], Operator]:
        return partial(UniformBlur, self.kernel, grid.shape, grid.window)


class SpaceVariant(Response):
    """Each place has the PSF that `field` gives it, in the mosaic's coordinates."""

    spread = sweep.REACH
    field: Field

    def __init__(self, kernel: Kernel, field: Field) -> None:
        self.kernel, self.field = kernel, field

    def operators(self, grid: PaddedGrid) -> Callable[[Taps], Operator]:
        return partial(varying_blur, terms_of(self.field.seen_from(grid.origin), grid.shape), grid.shape, grid.window)

    def approximation(self, grid: PaddedGrid, taps: Taps) -> Operator | None:
        return Patchwork(self.field, grid.origin, grid.shape, grid.window, taps) if block_sides(self.field) else None


class Truncated(Response):
    """Another response, with a scene that ends `beyond` pixels past the data, and of which it sees `throughput`.

    Those pixels then stand for all light from outside, which suits a PSF that is too wide to pad for.
    """

    def __init__(self, inner: Response, beyond: Shape, throughput: float) -> None:
        self.kernel, self.throughput, self.spread, self.own = inner.kernel, throughput, inner.spread, inner.own
        self._inner, self._beyond, self.field = inner, beyond, inner.field

    def margins(self, spread: int) -> Shape:
        return tuple(n + sweep.REACH for n in self._beyond)

    def support(self, grid: PaddedGrid) -> Region:
        return regions.grown(grid.window, self._beyond, grid.shape)

    def operators(self, grid: PaddedGrid) -> Callable[[Taps], Operator]:
        return self._inner.operators(grid)

    def approximation(self, grid: PaddedGrid, taps: Taps) -> Operator | None:
        return self._inner.approximation(grid, taps)
