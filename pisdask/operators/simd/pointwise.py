"""The pixel-by-pixel passes of an iteration, fused, on flat float32 arrays."""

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
