from dataclasses import replace

import numpy as np
import plain_step
import pytest
from fields import blurred, gaussian, lopsided, poisson, texture
from scipy import signal

from pisdask.model.grid import Padding
from pisdask.model.pixel_noise import Correlation
from pisdask.model.view import View
from pisdask.operators.blur.separable import gaussian_taps
from pisdask.solvers.method import Recipe, Weights
from pisdask.solvers.pis import iteration
from pisdask.solvers.problem import Problem

# For a weight of 0.05: the smoothness, and the damping and the Wiener shrinkage's share that follow from it.
PRIORS = {"smooth": (0.4, 0.0156, 1), "between": (0.02, 0.000324, 0.488), "crisp": (0, 0, 0)}


def view_of(shape, psf, flawed):
    """The kernel lies among zeros, so that the grid's rim, where the two versions differ, is far from the data."""
    depth = np.linspace(0.3, 2, shape[-1], dtype=np.float32) * np.ones(shape, np.float32) if flawed else 1
    view = View.plain(poisson(depth * (blurred(texture(shape, 300), psf) + 0.5)), np.pad(psf, 5), 0.5)
    if not flawed:
        return view
    depth[..., 5:8, 4:9] = 0
    return replace(view, weight=depth, noise=Correlation((), 0.6, (0.3, 0.1, 0.2)[: len(shape)]))


@pytest.mark.parametrize("flawed", [False, True], ids=["clean", "uneven, masked and correlated"])
@pytest.mark.parametrize(
    ("shape", "psf", "name"),
    [
        *(((30, 41), lopsided(2), name) for name in PRIORS),
        ((30, 41), gaussian(1.5, 1.5), "smooth"),
        ((9, 14, 13), lopsided(3, 0.6), "between"),
    ],
    ids=[*PRIORS, "convolved directly", "3-D"],
)
def test_the_compiled_iteration_follows_the_plain_one(shape, psf, name, flawed):
    view, (smoothness, damping, wiener) = view_of(shape, psf, flawed), PRIORS[name]
    problem = Problem(view, Padding(spread=4, multiple=4))
    fused = iteration.Pis(problem, Weights(0.05, smoothness), Recipe())

    kernel = np.pad(view.response.kernel, 4)
    for axis, width in enumerate(problem.widths):  # G, which is narrower along an axis that the PSF hardly blurs
        taps = gaussian_taps(smoothness * min(width / min(problem.widths.max(), 3), 1) ** 2)
        kernel = signal.convolve(kernel, taps.reshape(-1, *[1] * (len(shape) - 1 - axis))[(None,) * axis], "same")
    data = plain_step.Data(
        problem.counts, problem.weight, problem.background, kernel, view.noise.whitening if flawed else ()
    )
    strength, threshold = np.multiply((0.05 * wiener, 0.05 * (1 - wiener)), 1 if len(shape) == 2 else (0.25, 0.5))
    prior = plain_step.Prior(damping, strength, threshold, problem.free, 1 / problem.local_exposure() if flawed else 1)
    state = plain_step.State(*[np.sqrt(problem.start(), dtype=float)] * 2)

    first = state.amplitude
    for count, momentum in zip(range(10), plain_step.momenta(iteration.MOMENTUM_CAP), strict=False):
        fused.step()
        state = plain_step.step(state, data, prior, momentum, adapt=count in (0, 3, 7))
    expected = signal.convolve(state.amplitude**2, kernel, "same") + problem.background
    np.testing.assert_allclose(fused.amplitude, state.amplitude, atol=2e-3)
    np.testing.assert_allclose(fused.prediction(), expected[problem.window], rtol=1e-3)
    assert np.abs(state.amplitude - first).max() > 1
