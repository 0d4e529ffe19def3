"""A PSF as a short sum of products of even profiles, if it is close to one and that is quicker than its FFTs."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pisdask.arrays import Kernel
from pisdask.operators.blur.direct import MOST_TERMS, SeparableSum
from pisdask.psf import geometry
from pisdask.regions import Shape
from pisdask.tolerances import EPSILON, ROUNDING

_FFT_COST = {2: 70, 3: 100}  # of a convolution, in the products for each pixel that a direct one could make


def find_terms(kernel: Kernel) -> SeparableSum | None:
    *others, across = (n // 2 + 1 for n in kernel.shape)
    if sum(others) + 3 * across > _FFT_COST[kernel.ndim]:  # as `SeparableSum.cost` of a single term
        return None
    return _found(np.asarray(kernel, float).tobytes(), kernel.shape)


@lru_cache(16)
def _found(values: bytes, shape: Shape) -> SeparableSum | None:
    """Singular vectors along z and y leave a profile along x for each pair of them; the strongest pairs are kept."""
    kernel = geometry.centred_on(np.frombuffer(values).reshape(shape), [n // 2 for n in shape])
    even = kernel = kernel[(np.newaxis,) * (3 - kernel.ndim)]
    for axis in range(3):
        even = (even + np.flip(even, axis)) / 2
    if np.abs(even - kernel).sum() > ROUNDING * kernel.sum():
        return None
    deep, down = (
        np.linalg.svd(np.moveaxis(even, axis, 0).reshape(even.shape[axis], -1), full_matrices=False)[0].T[:MOST_TERMS]
        for axis in range(2)
    )
    across = np.einsum("azx,bz->axb", np.tensordot(deep, even, 1), down)
    strengths = np.abs(across).sum(1) * np.abs(deep).sum(1)[:, None] * np.abs(down).sum(1)
    fan, total = np.zeros(len(deep), np.int64), np.zeros_like(even)
    for a, strongest in zip(*np.unravel_index(np.argsort(-strengths, None), strengths.shape), strict=True):
        for b in range(fan[a], strongest + 1):
            total += deep[a, :, None, None] * np.outer(down[b], across[a, :, b])
        fan[a] = max(fan[a], strongest + 1)
        used, scale = fan > 0, kernel.sum() / total.sum()
        kept = (scale * across * (np.arange(len(down)) < fan[:, None, None]))[used, :, : fan.max()]
        terms = _halved(deep[used], kept, down[: fan.max()], fan[used])
        if terms.cost > _FFT_COST[len(shape)]:
            break
        if np.abs(scale * total - kernel).sum() <= ROUNDING * kernel.sum() and total.min() >= -EPSILON * total.max():
            return terms
    return None


def _halved(deep: Kernel, across: Kernel, down: Kernel, fan: Sequence[int] | Kernel) -> SeparableSum:
    if deep.shape[1] == 1:  # no filter runs along z
        deep, across, fan = np.ones((1, 1)), np.tensordot(deep.T, across, 1), [max(fan)]
    deep, across, down = (
        np.ascontiguousarray(part[:, part.shape[1] // 2 :], np.float32) for part in (deep, across, down)
    )
    return SeparableSum(deep, across, down, np.array(fan, np.int64))


def product(taps: Sequence[Kernel]) -> SeparableSum:
    """Of one even profile for each axis."""
    deep, down, across = [np.ones(1)] * (3 - len(taps)) + list(taps)
    return _halved(deep[None], across[None, :, None], down[None], [1])


def widened(terms: SeparableSum, taps: Sequence[Kernel]) -> SeparableSum:
    """Convolved with one even profile along each axis, without the ends that hold next to no light."""
    halves, lines = (terms.deep, terms.down, terms.across), [np.ones(1)] * (3 - len(taps)) + list(taps)
    deep, down, across = (
        np.apply_along_axis(np.convolve, 1, np.concatenate([half[:, :0:-1], half], 1), line)
        for half, line in zip(halves, lines, strict=True)
    )
    kernel = np.einsum("az,axb,by->zyx", deep, across, down, optimize=True)
    support = geometry.cropped(kernel, ROUNDING / 2)
    deep, down, across = (
        whole[:, (old - new) // 2 : (old + new) // 2]
        for whole, old, new in zip((deep, down, across), kernel.shape, support.shape, strict=True)
    )
    return _halved(deep, across * kernel.sum() / support.sum(), down, terms.fan)
