"""Few kernels `h_k` and their weights `w_k`, which together give the PSF at every place of a grid.

Neighbouring kernels are so alike that a few of them, mixed with weights of either sign, give all the others. Where
that fails, each node along the first axis gets terms of its own, which cover only the slabs up to the next node.
"""

from dataclasses import dataclass

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats, Kernel
from pisdask.operators.simd.compiled import kernel
from pisdask.psf.varying.field import Field
from pisdask.regions import Shape
from pisdask.tolerances import EPSILON, UNSEEN_LIGHT


@kernel("f4[:, ::1], f4[:, ::1], f4[::1], b1, f4[:, ::1]")
def _weigh(image: Floats, lines: Floats, places: Floats, add: bool, out: Floats) -> None:
    for slab in range(len(places)):
        node = int(places[slab])
        low, high, share = lines[node], lines[min(node + 1, len(lines) - 1)], places[slab] - np.float32(node)
        source, target = image[slab], out[slab]
        if add:
            for i in range(len(low)):
                target[i] += source[i] * (low[i] + share * (high[i] - low[i]))
        else:
            for i in range(len(low)):
                target[i] = source[i] * (low[i] + share * (high[i] - low[i]))


@dataclass(frozen=True, eq=False)
class Term:
    """The weight is zero outside `slabs` of the first axis.

    Within them it is interpolated between `lines`, each a flattened slab, at the fractional indices `places`.
    """

    kernel: Kernel
    slabs: slice
    lines: Floats
    places: Floats

    def weigh(self, image: Floats, out: Floats, add: bool = False) -> None:
        """`out = w image`, or `out += w image`. Both hold just this term's slabs."""
        _weigh(image.reshape(len(self.places), -1), self.lines, self.places, add, out.reshape(len(self.places), -1))


def terms_of(field: Field, shape: Shape) -> list[Term]:
    """For a grid of `shape`, whose first pixel is the field's origin."""
    field = field.around(regions.whole(shape))
    kernels = field.kernels.reshape(field.counts[0], -1, *field.shape).astype(float)
    index = np.interp(np.arange(shape[0]), field.nodes[0], np.arange(len(kernels)))

    def made(chosen: Kernel, mixes: Kernel, slabs: slice, places: Kernel) -> list[Term]:
        weights = mixes.T.reshape(len(chosen), -1, *field.counts[1:])
        for axis in range(1, field.ndim):
            weights = np.tensordot(weights, field.shares(axis, np.arange(shape[axis])), (2, 1))
        lines = np.ascontiguousarray(weights.reshape(*weights.shape[:2], -1), np.float32)
        return [
            Term(*pair, places.astype(np.float32)) for pair in zip(chosen, [slabs] * len(lines), lines, strict=True)
        ]

    apart = []
    for node, own in enumerate(kernels):
        share = 1 - np.abs(index - node)
        if len(lit := np.flatnonzero(share > 0)):
            chosen, mixes = _mixed(own, len(own)) or (own, np.eye(len(own)))
            apart += made(chosen, np.concatenate([0 * mixes, mixes]), slice(lit[0], lit[-1] + 1), share[lit])
    # A term also costs something for the slabs that its light spreads to.
    spread = field.shape[0] / 2
    most = int(sum(len(term.places) + spread for term in apart) / (shape[0] + spread))
    together = _mixed(kernels.reshape(-1, *field.shape), most) if len(kernels) > 1 else None
    return made(*together, slice(0, shape[0]), index) if together else apart


def _mixed(kernels: Kernel, most: int) -> tuple[Kernel, Kernel] | None:
    """Up to `most` of the kernels, and for every kernel the mix of those that gives it. Each mix sums to 1."""
    flat = kernels.reshape(len(kernels), -1)
    rest, chosen = flat.copy(), []
    for _ in range(most):
        chosen.append(int(np.einsum("ij,ij->i", rest, rest).argmax()))
        direction = rest[chosen[-1]] / np.linalg.norm(rest[chosen[-1]])
        rest -= np.outer(rest @ direction, direction)
        # Negative light would let a bright star outweigh the sky in its wings, where the likelihood then breaks down.
        if np.abs(rest).sum(1).max() <= 2 * UNSEEN_LIGHT and (flat - rest).min() >= -EPSILON * flat.max():
            mixes = np.linalg.lstsq(flat[chosen].T, flat.T)[0].T
            return kernels[chosen], mixes / mixes.sum(1, keepdims=True)
    return None
