"""`H` and its exact adjoint as sums over terms: directly, or by FFTs that the terms share."""

import math
from collections.abc import Sequence

import numpy as np

from pisdask import regions
from pisdask.operators.blur import first_axis, low_rank
from pisdask.operators.blur.choice import Blur
from pisdask.operators.blur.direct import Convolver, Terms
from pisdask.operators.blur.fourier import FFT_COST, Slabs, slab_spectra
from pisdask.operators.blur.varying.terms import Term
from pisdask.operators.simd.compiled import Floats
from pisdask.operators.simd.lanes import aligned
from pisdask.psf.profiles import Kernel
from pisdask.psf.varying.field import Field
from pisdask.regions import Region, Shape

_BUFFERS = 6  # of the grid's size: a second spectrum, the widened image, and the patchwork's own


def varying_blur(terms: Sequence[Term], shape: Shape, window: Region, taps: Sequence[Kernel] = ()) -> Blur:
    """As `make_blur`. The `taps` act first, since they do not commute with the weights."""
    terms = [term for term in terms if regions.extent((_lit(term, window[0]),))[0] > 0]
    profiles = []
    for term in terms:
        if not (found := low_rank.find_terms(term.kernel)):
            break
        profiles.append(found)
    direct = len(profiles) == len(terms)
    blur = DirectSum(terms, profiles, shape, window) if direct else FftSum(terms, shape, window)
    return _Widened(blur, taps, shape) if any(len(line) > 1 for line in taps) else blur


def extra_floats(field: Field, shape: Shape) -> int:
    """At most how many floats for each pixel of a tile of `shape` this needs beyond the blur of one PSF."""
    axes = zip(field.nodes, shape, field.shape, strict=True)
    counts = [min(len(line), math.ceil((n + k) / np.diff(line).min(initial=n + k)) + 3) for line, n, k in axes]
    # Each term has its kernel's spectrum and at least two lines of weights.
    return _BUFFERS + math.ceil(math.prod(counts) * (field.shape[0] + 2) / (shape[0] + field.shape[0]))


def _lit(term: Term, seen: slice) -> slice:
    """The slabs among `seen` that the term's light reaches."""
    radius = len(term.kernel) // 2
    return slice(max(term.slabs.start - radius, seen.start), min(term.slabs.stop + radius, seen.stop))


def _passes(terms: Sequence[Term], shape: Shape) -> float:
    return sum(len(term.places) for term in terms) / shape[0]


class DirectSum:
    """`profiles` holds each term's kernel as products of even profiles."""

    def __init__(self, terms: Sequence[Term], profiles: Sequence[Terms], shape: Shape, window: Region) -> None:
        self.cost = math.ceil(_passes(terms, shape) * max(own.cost for own in profiles))
        self._weighted, self._blurred, self._parts = aligned(shape), aligned(shape), []
        for term, own in zip(terms, profiles, strict=True):
            source, target = (term.slabs, *regions.whole(shape)[1:]), (_lit(term, window[0]), *window[1:])
            self._parts.append((term, target, Convolver(own, source, target), Convolver(own, target, source)))

    def forward(self, image: Floats, out: Floats) -> Floats:
        image = image.copy() if out is image else image
        out[...] = 0
        for term, target, there, _ in self._parts:
            term.weigh(image[term.slabs], self._weighted[term.slabs])
            there(self._weighted, self._blurred)
            out[target] += self._blurred[target]
        return out

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        image = image.copy() if out is image else image
        out[...] = 0
        for term, _, _, back in self._parts:
            back(image, self._blurred)
            term.weigh(self._blurred[term.slabs], out[term.slabs], add=True)
        return out


class FftSum:
    """Each term is transformed within its slabs and convolved along the first axis; the sum is transformed once."""

    def __init__(self, terms: Sequence[Term], shape: Shape, window: Region) -> None:
        self.cost = math.ceil((1 + _passes(terms, shape)) / 2 * FFT_COST[len(shape)])
        self._parts = [(term, slab_spectra(term.kernel, shape[1:])) for term in terms]
        self._sum, self._own = Slabs(shape, padded=True), Slabs(shape, padded=True)
        self._weighted = aligned((self._own.batch, *shape[1:]))
        self._slabs, self._rows, self._all = window[0], window[1:-1], regions.whole(shape)[1:-1]

    def forward(self, image: Floats, out: Floats) -> Floats:
        self._sum.floats[self._slabs] = 0
        for term, taps in self._parts:
            for batch in self._own.batches(term.slabs):
                weighted = self._weighted[: batch.stop - batch.start]
                term.weigh(image[batch], weighted, batch)
                self._own.analyse(weighted, batch, self._all)
            first_axis.convolve(self._own.floats, term.slabs, taps, 1, _lit(term, self._slabs), self._sum.floats, True)
        for batch in self._sum.batches(self._slabs):
            self._sum.synthesise(batch, self._rows, out[batch])
        return out

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        for batch in self._sum.batches(self._slabs):
            self._sum.analyse(image[batch], batch, self._rows)
        out[...] = 0
        for term, taps in self._parts:
            first_axis.convolve(self._sum.floats, self._slabs, taps, -1, term.slabs, self._own.floats)
            for batch in self._own.batches(term.slabs):
                blurred = self._weighted[: batch.stop - batch.start]
                self._own.synthesise(batch, self._all, blurred)
                term.weigh(blurred, out[batch], batch, add=True)
        return out


class _Widened:
    """`H G`, where `G` has one even profile along each axis."""

    def __init__(self, blur: Blur, taps: Sequence[Kernel], shape: Shape) -> None:
        self.cost, self._blur, self._between = blur.cost, blur, np.zeros(shape, np.float32)
        self._filter = Convolver(low_rank.product(taps), regions.whole(shape), regions.whole(shape))

    def forward(self, image: Floats, out: Floats) -> Floats:
        self._filter(image, self._between)
        return self._blur.forward(self._between, out)

    def adjoint(self, image: Floats, out: Floats) -> Floats:
        self._filter(self._blur.adjoint(image, self._between), out)
        return out
