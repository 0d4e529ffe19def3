"""The pixel-by-pixel passes of a solve, fused, on flat float32 arrays."""

from collections.abc import Callable, Iterator

import numpy as np

from pisdask.arrays import Floats
from pisdask.operators.simd.compiled import kernel, packed

LEAST_MEAN = 1e-6  # photons; keeps the likelihood finite where the model is dark
_STRIP = 2**15  # pixels, of which a few arrays fit into the second cache


def strips(*arrays: Floats) -> Iterator[tuple[Floats, ...]]:
    """Like parts of arrays of one shape, so small that several steps on them need not wait for the memory."""
    step = max(_STRIP // max(arrays[0][:1].size, 1), 1)
    return (tuple(array[at : at + step] for array in arrays) for at in range(0, len(arrays[0]), step))


def in_strips(function: Callable[..., None], *terms: Floats | float, out: Floats | None = None) -> Floats:
    """Call a kernel whose last argument is its result, on numbers and on arrays of one shape but of any layout.

    The compiler vectorises only contiguous arrays, so others are copied a strip at a time.
    """
    out = np.empty(np.shape(terms[0]), np.float32) if out is None else out
    for made, *parts in strips(out, *(term for term in terms if isinstance(term, np.ndarray))):
        flat = [packed(parts.pop(0)).ravel() if isinstance(term, np.ndarray) else term for term in terms]
        function(*flat, (result := made if made.flags.c_contiguous else np.empty(made.shape, np.float32)).ravel())
        if result is not made:
            made[...] = result
    return out


@kernel("f4[::1], f4[::1], f4[::1], f4[::1]")
def misfit(blurred: Floats, counts: Floats, background: Floats, weight: Floats) -> None:
    """Replace `H f` by `counts / (H f + b) - M`, whose adjoint blur is the log-likelihood's gradient."""
    for i in range(blurred.size):
        blurred[i] = counts[i] / max(blurred[i] + background[i], np.float32(LEAST_MEAN)) - weight[i]


@kernel("f4[::1], f4[::1], f4[::1], f4[::1]")
def rescale(blurred: Floats, rough: Floats, background: Floats, counts: Floats) -> None:
    """Replace `H f` by the counts that give `rough` the same misfit as `H f` has with `counts`."""
    least = np.float32(LEAST_MEAN)
    for i in range(blurred.size):
        blurred[i] = counts[i] * (max(rough[i] + background[i], least) / max(blurred[i] + background[i], least))


@kernel("f4[::1], f4[::1], f4[::1]")
def ascend(image: Floats, gradient: Floats, step: Floats) -> None:
    """One EM step on the image itself. The floor keeps the values out of the slow denormal range."""
    for i in range(image.size):
        image[i] = max(image[i] * (np.float32(1) + step[i] * gradient[i]), np.float32(1e-20))


@kernel("f4[::1], f4[::1], f4")
def lower_background(background: Floats, smooth: Floats, slack: float) -> None:
    """To at most `slack` above the data's local mean, on the scale of square roots."""
    for i in range(background.size):
        root = np.sqrt(max(smooth[i], np.float32(0))) + slack
        background[i] = min(background[i], root * root)


@kernel("f4[::1], f8, f8, f8, f4[::1], f4[::1]", finite=False)
def photons(values: Floats, zero: float, gain: float, most: float, counts: Floats, weight: Floats) -> None:
    """`gain (values - zero)` with a weight of 1. Both are 0 where that is not within `most` of 0."""
    for i in range(values.size):
        light = (values[i] - zero) * gain
        counts[i], weight[i] = (light, 1) if abs(light) < most else (0, 0)


@kernel("f4[::1], f8, f8, f8, f4[::1]", finite=False)
def input_units(counts: Floats, variance: float, gain: float, offset: float, out: Floats) -> None:
    for i in range(out.size):
        out[i] = (counts[i] - variance) / gain + offset


@kernel("f4[::1], f4[::1], f4[::1]", finite=False)
def quotient(values: Floats, weight: Floats, out: Floats) -> None:
    """A weight of 0 counts as 1."""
    for i in range(out.size):
        out[i] = values[i] / (weight[i] + np.float32(weight[i] == 0))


@kernel("f4[::1], f4[::1], f4, f4, f4[::1]")
def excess(smooth: Floats, background: Floats, share: float, least: float, out: Floats) -> None:
    """Of `smooth` over the background, but at least `sqrt(share background) + least`."""
    for i in range(out.size):
        out[i] = max(smooth[i] - background[i], np.sqrt(background[i] * share) + least)


@kernel("f4[::1], f4[::1], f4[::1], f4[::1], f4, f4[::1]")
def take_out(light: Floats, background: Floats, counts: Floats, weight: Floats, doubt: float, out: Floats) -> None:
    """The counts without `light`, which has a relative error of `doubt`. Under much of it, they are the background."""
    for i in range(out.size):
        level = background[i] + np.float32(1)
        say = level / (level + light[i] + (doubt * light[i]) ** 2)
        out[i] = say * (counts[i] - weight[i] * light[i]) + (np.float32(1) - say) * weight[i] * background[i]


@kernel("f4[::1], f4[::1], f4[::1], f4[::1], f4")
def add_doubtful(light: Floats, background: Floats, counts: Floats, weight: Floats, doubt: float) -> None:
    """Add the background to `light`. The data count for less where `doubt` times the light outweighs their noise."""
    one = np.float32(1)
    for i in range(light.size):
        total = background[i] + light[i]
        trust = one / (one + (doubt * light[i]) ** 2 * weight[i] / (total + one))
        light[i], counts[i], weight[i] = total, counts[i] * trust, weight[i] * trust


@kernel("f4[::1], f4[::1], f4[::1]", finite=False)
def where_weighted(counts: Floats, weight: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = counts[i] * np.float32(weight[i] > 0)


@kernel("f4[::1], f4[::1], f4[::1], f4, f4[::1]")
def scaled_ratio(counted: Floats, expected: Floats, scale: Floats, least: float, out: Floats) -> None:
    for i in range(out.size):
        out[i] = max(counted[i], np.float32(0)) / max(expected[i], least) * scale[i]


@kernel("f4[::1], f4[::1], f4[::1], f4, f4[::1]")
def surplus(ratio: Floats, scale: Floats, weight: Floats, least: float, out: Floats) -> None:
    """Divide `ratio`, which must be contiguous, by `scale`; `out` gets `weight (ratio - 1)`."""
    for i in range(out.size):
        ratio[i] /= max(scale[i], least)
        out[i] = (ratio[i] - np.float32(1)) * weight[i]


@kernel("f4[::1], f4[::1], f4[::1], f4[::1], f4[::1], f4, f4[::1]")
def rebalanced(
    image: Floats, sky: Floats, ratio: Floats, pull: Floats, sensitivity: Floats, least: float, out: Floats
) -> None:
    """The sky times `ratio`, and the light above it after an EM step along `pull`."""
    for i in range(out.size):
        factor = max(pull[i] / max(sensitivity[i], least) + np.float32(1), np.float32(0))
        out[i] = factor * (image[i] - sky[i]) + ratio[i] * sky[i]


@kernel("f4[::1], f4[::1], f4[::1], f4[::1], f4, f4, f4, f4, f4[:, ::1]", finite=False)
def squared_residuals(
    counts: Floats,
    weight: Floats,
    prediction: Floats,
    sky: Floats,
    share: float,
    faint: float,
    noisy: float,
    doubt: float,
    out: Floats,
) -> None:
    """Over their variance, of which a pixel has `share`, and in a second row what to expect of that.

    Beyond `noisy`, they count only against an error of `doubt` times the light. `faint` photons keep all finite.
    """
    for i in range(counts.size):
        mean = abs(weight[i] * prediction[i])
        square, error = (counts[i] - mean) ** 2, doubt * (mean - weight[i] * sky[i])
        out[0, i] = min(square / (mean + faint) / share, noisy + square / max(error * error, faint))
        out[1, i] = mean / (mean + faint)


@kernel("f4[::1], f4, f4[::1], f4[::1]")
def over_sky(light: Floats, gain: float, sky: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = light[i] / gain + sky[i]
