"""The pixels around one source, as the rows of one array, and the sums over them that a fit needs.

The PSF is a mixture of Gaussians here: `[part, 10]` of a place, an upper triangle and a flux, always in 3-D.
"""

import math

from pisdask.arrays import Floats, Kernel
from pisdask.operators.gaussians import falloff, inverted, total
from pisdask.operators.simd.compiled import Steps, part
from pisdask.operators.simd.lanes import WIDTH, Lanes, aligned, full, item, load, minimum, sqrt, store
from pisdask.operators.source_fit.small_matrices import SIDE
from pisdask.tolerances import EPSILON

# From `TERMS` on lie an image and its derivatives. `MEAN` is what is known to fall on a pixel, and `KNOWN` is this
# source's part of that. `DATA` is that part and what the counts hold beyond the mean, per unit of `WEIGHT`.
LEVEL, MISFIT, TERMS = range(3)
WEIGHT, MEAN, KNOWN, DATA, _PRECISION, _Z, _Y, _X = range(SIDE, SIDE + 8)
Images = tuple[Floats, Floats, Floats]  # the weight, the mean and the residuals
IMAGES = "UniTuple(f4[:, :, ::1], 3)"


def blank(offsets: Steps) -> Floats:
    """A stamp for `offsets[pixel, 3]`, filled to whole vectors with pixels of no weight."""
    stamp = aligned((_X + 1, len(offsets) + -len(offsets) % WIDTH))
    stamp[LEVEL], stamp[MEAN], stamp[_Z:, : len(offsets)] = 1, 1, offsets.T
    return stamp


@part
def _greater(a: Lanes, b: Lanes) -> Lanes:
    return 0.0 - minimum(0.0 - a, 0.0 - b)


@part
def cut(stamp: Floats, images: Images, offsets: Steps, middle: Steps) -> None:
    """Read the pixels around `middle`. The source is not yet known in them."""
    weight, mean, residuals = images
    depth, height, width = weight.shape
    first, second, third = middle[0], middle[1], middle[2]
    for i in range(len(offsets)):
        z, y, x = first + offsets[i, 0], second + offsets[i, 1], third + offsets[i, 2]
        if (z | y | x | depth - 1 - z | height - 1 - y | width - 1 - x) >= 0:
            at = (z * height + y) * width + x
            stamp[WEIGHT, i], stamp[MEAN, i], stamp[DATA, i] = item(weight, at), item(mean, at), item(residuals, at)
        else:
            stamp[WEIGHT, i], stamp[MEAN, i], stamp[DATA, i] = 0, 1, 0
    for i in range(0, stamp.shape[1], WIDTH):
        store(stamp[KNOWN], i, full(0.0))
    for i in range(len(offsets), stamp.shape[1]):
        stamp[MEAN, i], stamp[DATA, i] = 1, 0


@part
def add(stamp: Floats, to: int, start: int, factor: float, row: int) -> None:
    """Row `to` becomes row `start` plus `factor` times `row`."""
    for i in range(0, stamp.shape[1], WIDTH):
        store(stamp[to], i, load(stamp[start], i) + factor * load(stamp[row], i))


@part
def set_precision(stamp: Floats, flux: float) -> None:
    """Where the mixture spills light that the PSF does not, a dark pixel would seem to say far too much.

    So the mean is at least the known light, with `flux` more in the first of the terms.
    """
    for i in range(0, stamp.shape[1], WIDTH):
        mean = _greater(load(stamp[MEAN], i), load(stamp[KNOWN], i) + flux * load(stamp[TERMS], i))
        store(stamp[_PRECISION], i, load(stamp[WEIGHT], i) / mean)


@part
def draw(stamp: Floats, row: int, source: Kernel, mixture: Kernel, bells: Floats, deep: bool, shaped: bool) -> None:
    """From `row` on: the image of a `source` of flux 1, laid out as a part of the mixture, and its derivatives.

    Those are by its place and, if `shaped`, by its covariance's upper triangle, where the diagonal's are doubled.
    """
    for m in range(len(mixture)):
        own = mixture[m]
        inverse, determinant = inverted(
            own[3] + source[3], own[4] + source[4], own[5] + source[5],
            own[6] + source[6], own[7] + source[7], own[8] + source[8],
        )  # fmt: skip
        for i in range(3):
            bells[m, i] = own[i] + source[i]
        for i in range(6):
            bells[m, 3 + i] = inverse[i]
        bells[m, 9] = own[9] / math.sqrt(8 * math.pi**3 * determinant)
    apart = stamp.shape[1]
    for i in range(0, apart, WIDTH):
        image = z = y = x = zz = zy = zx = yy = yx = xx = full(0.0)
        for m in range(len(bells)):
            p = bells[m]
            b, c = load(stamp, _Y * apart + i) - p[1], load(stamp, _X * apart + i) - p[2]
            down, across = p[6] * b + p[7] * c, p[7] * b + p[8] * c
            if deep:
                a = load(stamp, _Z * apart + i) - p[0]
                inwards, down, across = p[3] * a + p[4] * b + p[5] * c, down + p[4] * a, across + p[5] * a
                value = p[9] * falloff(a * inwards + b * down + c * across)
                z += value * inwards
                if shaped:
                    zz += value * (inwards * inwards - p[3])
                    zy += value * (inwards * down - p[4])
                    zx += value * (inwards * across - p[5])
            else:
                value = p[9] * falloff(b * down + c * across)
            image, y, x = image + value, y + value * down, x + value * across
            if shaped:
                yy += value * (down * down - p[6])
                yx += value * (down * across - p[7])
                xx += value * (across * across - p[8])
        at = row * apart + i
        store(stamp, at, image)
        if deep:
            at += apart
            store(stamp, at, z)
        store(stamp, at + apart, y)
        store(stamp, at + 2 * apart, x)
        if shaped:
            if deep:
                store(stamp, at + 3 * apart, zz)
                store(stamp, at + 4 * apart, zy)
                store(stamp, at + 5 * apart, zx)
                at += 3 * apart
            store(stamp, at + 3 * apart, yy)
            store(stamp, at + 4 * apart, yx)
            store(stamp, at + 5 * apart, xx)


@part
def normal(stamp: Floats, count: int, scales: Kernel, sums: Kernel, spare: Floats) -> None:
    """The products of the misfit and of `count` terms, each times its scale, with a level taken out of all.

    So `sums` has χ² at `[MISFIT, MISFIT]`, and the log-likelihood's gradient and Fisher's matrix from `TERMS` on.
    The level's scale is how free it is, from 0 to 1.
    """
    apart, rows = stamp.shape[1], TERMS + count
    for i in range(0, rows, 2):
        for j in range(0, i + 2, 4):
            a = b = c = d = e = f = g = h = full(0.0)
            for at in range(0, apart, WIDTH):
                precision, own, other = load(stamp, _PRECISION * apart + at), i * apart + at, j * apart + at
                upper, lower = precision * load(stamp, own), precision * load(stamp, own + apart)
                p, q = load(stamp, other), load(stamp, other + apart)
                r, s = load(stamp, other + 2 * apart), load(stamp, other + 3 * apart)
                a, b, c, d = a + upper * p, b + upper * q, c + upper * r, d + upper * s
                e, f, g, h = e + lower * p, f + lower * q, g + lower * r, h + lower * s
            block = (a, b, c, d, e, f, g, h)
            for k in range(8):
                sums[i + k // 4, j + k % 4] = total(block[k], spare)
    inverse = scales[LEVEL] / max(sums[LEVEL, LEVEL], 1e-30)
    for i in range(MISFIT, rows):
        sums[i, i] *= 1 + math.sqrt(apart) * EPSILON  # or rounding could leave the matrix short of positive
        for j in range(MISFIT, i + 1):
            sums[i, j] = sums[j, i] = (sums[i, j] - sums[i, LEVEL] * sums[j, LEVEL] * inverse) * scales[i] * scales[j]


@part
def significance(stamp: Floats, flux: float, doubt: float, darkest: float, spare: Floats) -> float:
    """In standard deviations, of `flux` in the first of the terms, in place of the known light."""
    gains = full(0.0)
    for i in range(0, stamp.shape[1], WIDTH):
        light, known = flux * load(stamp[TERMS], i), load(stamp[KNOWN], i)
        level = _greater(load(stamp[MEAN], i) - known, _greater(doubt * known, full(darkest)))
        # log(1 + ratio) is 16 artanh(t), by way of the eighth root, without a difference that would lose digits.
        ratio = light / level
        root = sqrt(1.0 + ratio)
        fourth = sqrt(root)
        eighth = 1.0 + sqrt(fourth)
        t = ratio / (1.0 + root) / ((1.0 + fourth) * eighth * eighth)
        square = t * t
        logarithm = t * (16.0 + square * (16 / 3 + square * (16 / 5 + square * (16 / 7 + square * (16 / 9)))))
        gains += load(stamp[WEIGHT], i) * ((light + level) * logarithm - light)
    return math.sqrt(2 * max(total(gains, spare), 0.0))


@part
def best_flux(stamp: Floats, spare: Floats) -> float:
    """Of the first of the terms alone, over a free level. It is never negative."""
    weights = lights = squares = data = products = full(0.0)
    for i in range(0, stamp.shape[1], WIDTH):
        precision, light, own = load(stamp[_PRECISION], i), load(stamp[TERMS], i), load(stamp[DATA], i)
        weights, lights, data = weights + precision, lights + precision * light, data + precision * own
        squares, products = squares + precision * light * light, products + precision * light * own
    light = total(lights, spare)
    level = light / max(total(weights, spare), 1e-30)
    fisher = total(squares, spare) * (1 + math.sqrt(stamp.shape[1]) * EPSILON) - level * light
    return max(total(products, spare) - level * total(data, spare), 0.0) / max(fisher, 1e-30)
