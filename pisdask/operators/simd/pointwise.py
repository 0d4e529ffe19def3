"""The pixel-by-pixel passes of a solve, fused, on flat float32 arrays."""

import numpy as np

from pisdask.arrays import Floats
from pisdask.operators.simd.compiled import kernel

LEAST_MEAN = 1e-6  # photons; keeps the likelihood finite where the model is dark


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
