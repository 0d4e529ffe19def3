"""The whole number of pixels by which two images differ in place, if they show the same things at all."""

import numpy as np
from scipy import fft, special

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.joint.exposure import smoothed
from pisdask.regions import Shape
from pisdask.significance import SIGNIFICANT

# In units of the usual detail. Brighter things count ever less beyond the first, so that no satellite decides.
# The second serves where one star is all that there is.
_KNEES = (3, 100)
_LEAST_PIXELS = 64


def detail_of(values: Floats, good: Flags, variances: Kernel) -> tuple[Floats, Flags]:
    """What is about as fine as the PSF, and where that is known. Beside an edge, any slope would look like detail."""
    kept = np.where(good, values, np.float32(0))
    (fine, near), (coarse, around) = ((smoothed(kept, own), smoothed(good, own)) for own in (variances, 4 * variances))
    known = around > 5 / 6
    with np.errstate(all="ignore"):
        return np.where(known, fine / near - coarse / around, np.float32(0)), known


def compressed(detail: Floats, known: Flags, knee: float = _KNEES[0]) -> Floats:
    sizes = np.abs(detail[known][:: 1 + known.sum() // 4096])
    usual = max(float(np.median(sizes) / special.ndtri(3 / 4)), float(sizes.mean()) / 4) if sizes.size else 0
    return np.arcsinh(detail / np.float32(knee * usual)) if usual else detail


def best_lag(first: tuple[Floats, Flags], second: tuple[Floats, Flags], radii: Shape) -> tuple[Shape | None, bool]:
    """The `lag` within `radii` at which `second[p + lag]` is most like `first[p]`, unless that could be chance.

    With whether it is beyond all doubt. Each is a `detail_of` with where it is known. The correlation is
    normalised over the pixels that both know.
    """
    if min(first[1].sum(), second[1].sum()) < _LEAST_PIXELS:
        return None, False
    size = [fft.next_fast_len(n + radius, True) for n, radius in zip(first[0].shape, radii, strict=True)]
    lags = [np.arange(-radius, radius + 1) for radius in radii]

    def spectra(*arrays: Floats) -> Floats:
        return np.asarray(fft.rfftn(np.array(arrays, np.float32), size))

    def summed(one: Floats, other: Floats) -> Floats:
        return np.asarray(fft.irfftn(one.conj() * other, size)[np.ix_(*lags)])

    masks = spectra(first[1], second[1])
    count = summed(*masks)
    # Of two places that fit alike, as in a regular pattern, the nearer is taken.
    distance = sum((line / max(radius, 1)) ** 2 for line, radius in zip(np.ix_(*lags), radii, strict=True))
    for knee in _KNEES:
        a, b = (compressed(*own, knee) for own in (first, second))
        one, other, one_squared, other_squared = spectra(a, b, a * a, b * b)
        energies = summed(one_squared, masks[1]), summed(masks[0], other_squared)
        if not (least := [float(own.max()) / 1000 for own in energies])[0] > 0 < least[1]:
            return None, False
        alike = summed(one, other) / np.sqrt(np.maximum(energies[0], least[0]) * np.maximum(energies[1], least[1]))
        # By Bartlett's formula, so many pixels make one independent sample.
        powers = np.abs(one) ** 2, np.abs(other) ** 2
        area = max(float(np.mean((powers[0] / powers[0].mean()) * (powers[1] / powers[1].mean()))), 1)
        # Fisher's transformation lets a close match count even in a small overlap.
        score = np.arctanh(np.clip(alike, 0, 99 / 100)) * np.sqrt(np.maximum(count / area - 3, 0))
        score[count < _LEAST_PIXELS] = 0
        peak = np.unravel_index(np.argmax(score * (1 - distance / 10)), score.shape)
        lag = tuple(int(line[at]) for line, at in zip(lags, peak, strict=True))
        inside = all(abs(at) < radius or not radius for at, radius in zip(lag, radii, strict=True))
        if inside and score[peak] ** 2 > SIGNIFICANT**2 + 2 * np.log(1 + score.size / area):
            return lag, bool(score[peak] > 3 * SIGNIFICANT)
    return None, False
