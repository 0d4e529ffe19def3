"""Hot pixels, dead pixels and cosmic rays: what is sharper than anything that passed through the optics.

No pixel of a PSF's core exceeds its neighbours by more than some ratio, and so no pixel of a sum of PSFs does. Two
opposite neighbours catch thin hits on bright sources, and the median of 5 x 5 catches faint or thick ones. The test
looks only a few pixels far, so that tiles agree.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.operators.neighbours import count_beyond, median_around
from pisdask.operators.simd.compiled import kernel, part
from pisdask.operators.simd.pointwise import in_strips, quotient
from pisdask.significance import SIGNIFICANT

_NARROWER = 0.7  # stars survive under a PSF that is this much narrower than the one given
_SAFE = 1.5  # the ratio along an axis at a FWHM of 2.6 px; such stars survive whatever PSF is given
_AROUND = 4  # pixels on each side that set the local floor, and over which a track may be too faint to see
_LEAST_OF_MANY = 2.0  # standard deviations by which the least of those lies below their mean
# Standard deviations that are enough near an outlier, where a track goes on: noise reaches them once in those pixels.
_BESIDE = float(-special.ndtri(1 / (2 * _AROUND + 1) ** 2 / 2))
_CROWD = 20  # pixels around that are nearly as high; a track has fewer, and a diffraction ring more
_MEDIAN_VARIANCE = math.pi / 2 / 25  # of 25 Gaussian values, over that of one
_ROUNDS = 8  # each follows a track further


def sharpness_of(psf: Kernel) -> Floats:
    """How far starlight can stand above its neighbours along y, along x and their median, as ratios.

    A model's wings are seldom right, so stars may have none: they may be the Gaussian that curves as the PSF's peak
    does. The first row has a margin for the PSF's width. The second, for pixels near an outlier, has none.
    """
    *depth, y, x = np.unravel_index(psf.argmax(), psf.shape)
    return _sharpness(np.pad(psf[tuple(depth)] / psf.max(), 2)[y : y + 5, x : x + 5].astype(float).tobytes()).copy()


@lru_cache(64)
def _sharpness(around_peak: bytes) -> Floats:
    """On a small field, this takes as long as the search for outliers."""
    near, least = np.frombuffer(around_peak).reshape(5, 5), np.finfo(np.float32).eps
    falls = -np.log(np.maximum(near, least))  # a Gaussian's grow with the distance's square
    axes = np.maximum([falls[1::2, 2].mean(), falls[2, 1::2].mean()], math.log(_SAFE) * _NARROWER**2)
    own = np.append(axes, max(np.median(falls), np.median(np.add.outer(*np.outer(axes, np.arange(-2, 3) ** 2)))))
    return np.exp(np.minimum([own / _NARROWER**2, own], -math.log(least))).astype(np.float32)


@part
def _floor(level: Floats, weight: Floats, y: int, x: int, sign: float) -> tuple[float, int]:
    """The lowest level around, and how many pixels there are nearly as high as this one."""
    rows, columns = level.shape
    own = floor = sign * level[y, x]
    crowd = 0
    for counting in range(2):
        for i in range(max(y - _AROUND, 0), min(y + _AROUND + 1, rows)):
            for j in range(max(x - _AROUND, 0), min(x + _AROUND + 1, columns)):
                if weight[i, j] > 0:
                    floor = min(floor, sign * level[i, j])
                    crowd += counting and sign * level[i, j] > floor + (own - floor) / _SAFE
    return floor + _LEAST_OF_MANY * np.sqrt(abs(floor) / weight[y, x]), crowd


@part
def _neighbours(level: Floats, weight: Floats, y: int, x: int, kind: int, spare: Floats) -> tuple[float, float]:
    """The mean along y, the mean along x or the median, with its weight, which is 0 if there is none."""
    rows, columns = level.shape
    if kind < 2:
        dy, dx = 1 - kind, kind
        if not (dy <= y < rows - dy and dx <= x < columns - dx):
            return 0.0, 0.0
        before, after = (y - dy, x - dx), (y + dy, x + dx)
        return (level[before] + level[after]) / 2, 2 * min(weight[before], weight[after])
    median, count = median_around(level, weight, y, x, spare)
    # Beside an edge or a gap, the median of a star's flank would be that of its foot.
    return median, weight[y, x] / _MEDIAN_VARIANCE * (count > 20)


@part
def _replacement(
    level: Floats, weight: Floats, y: int, x: int, sign: float, ratios: Floats, limit: float, spare: Floats
) -> tuple[bool, float]:
    """Whether the pixel lies too far above (`sign` 1) or below (-1) its neighbours, and the value they suggest."""
    own, photon = sign * level[y, x], 1 / weight[y, x]
    found, best, excess = False, own, own - limit**2 / 6 * photon  # less the Poisson distribution's longer tail
    # The median is slow to find, and can pass only where half of the pixels differ by its test's least gap.
    factor = limit**2 * photon * (1 + ratios[2] ** 2 * _MEDIAN_VARIANCE)
    gap = np.sqrt(factor * (factor / 4 + abs(own))) - factor / 2
    for kind in range(3 if count_beyond(level, y, x, sign, gap) >= 10 else 2):
        mean, trust = _neighbours(level, weight, y, x, kind, spare)
        spread = ratios[kind] ** 2 * (abs(mean) + 4 * photon) / trust if trust > 0 else 0.0
        if trust > 0 and excess - sign * mean > limit * np.sqrt(abs(mean) * photon + spread):  # or no floor can matter
            floor, crowd = _floor(level, weight, y, x, sign)
            bound = max(floor + ratios[kind] * max(sign * mean - floor, 0.0), sign * mean)
            if crowd < _CROWD and excess - bound > limit * np.sqrt(max(sign * bound, abs(mean)) * photon + spread):
                found, best = True, min(best, sign * mean)
    return found, sign * best


@kernel("f4[:, ::1], f4[:, ::1], f4[:, ::1], b1[:, ::1]")
def _find(level: Floats, weight: Floats, ratios: Floats, found: Flags) -> None:
    """Each round replaces its outliers in `level` at its end, so that the order of the pixels does not matter."""
    rows, columns = level.shape
    near, busy = np.zeros((rows, columns), np.bool_), np.ones(rows, np.bool_)
    gaps, across, spare = np.zeros(columns, np.float32), np.zeros(columns, np.float32), np.zeros(25, np.float32)
    suspect = np.zeros(columns, np.bool_)
    for again in range(_ROUNDS):
        changes = [(0, 0, 0.0)][:0]
        for y in range(rows):
            if not busy[y]:
                continue
            line, above, below = level[y], level[abs(y - 1) % rows], level[y + 1 if y + 1 < rows else max(y - 1, 0)]
            for x in range(1, columns - 1):
                across[x] = line[x] - (line[x - 1] + line[x + 1]) / np.float32(2)
            for x in range(columns):
                down = line[x] - (above[x] + below[x]) / np.float32(2)
                gaps[x] = gap = down if abs(down) > abs(across[x]) else across[x]
                # Nearly all pixels are too close to their neighbours to need the test.
                suspect[x] = gap * gap * weight[y, x] > np.float32(16) * max(line[x] - gap, np.float32(1))
            tried = near[y] if again else suspect
            for x in range(columns):
                if tried[x] and weight[y, x] > 0 and not found[y, x]:
                    limit, sign = _BESIDE if again else SIGNIFICANT, 1.0 if gaps[x] >= 0 else -1.0
                    odd, value = _replacement(level, weight, y, x, sign, ratios[min(again, 1)], limit, spare)
                    if odd:
                        changes.append((y, x, value))
        busy[:] = False
        for y, x, value in changes:
            level[y, x], found[y, x] = value, True
            top = max(y - _AROUND, 0)
            near[top : y + _AROUND + 1, max(x - _AROUND, 0) : x + _AROUND + 1] = busy[top : y + _AROUND + 1] = True


def find_outliers(counts: Floats, weight: Floats, ratios: Floats, noise_share: float = 1.0) -> Flags:
    """Plane by plane. A pixel's variance is `noise_share` times its `counts`, which are 0 where `weight` is."""
    found, level = np.zeros(counts.shape, bool), in_strips(quotient, counts, weight)
    weight = np.ascontiguousarray(weight if noise_share == 1 else weight / np.float32(noise_share))
    for plane in np.ndindex(counts.shape[:-2]):
        _find(level[plane], weight[plane], ratios, found[plane])
    return found
