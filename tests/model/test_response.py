import numpy as np
import pytest
from fields import lopsided, seeing, unevenly_blurred
from scipy import signal

from pisdask.model.grid import Grid, Padding
from pisdask.model.response import SpaceVariant, Truncated, Uniform
from pisdask.psf.varying.field import Field

VIEW = Grid((33, 35), (100, 210))
KERNELS, NODES = np.array([[seeing(2 + j, 1.5, 5) for j in range(2)]]), (np.zeros(1), np.array([215.0, 240.0]))
VARYING = SpaceVariant(KERNELS.mean((0, 1)), Field(KERNELS, NODES).settled())


def grid_for(response):
    return VIEW.with_margins(response.margins(response.spread)).rounded(Padding())


def test_the_margin_holds_the_psf():
    grid = grid_for(Uniform(np.full((41, 3), 1 / 123)))
    assert grid.window[0].start >= 20 <= grid.shape[0] - grid.window[0].stop


@pytest.mark.parametrize("response", [Uniform(lopsided(2)), VARYING, Truncated(VARYING, (3, 4), 0.5)])
def test_a_response_blurs_each_place_of_the_mosaic_by_its_own_psf(response):
    grid, rng = grid_for(response), np.random.default_rng(0)
    scene, data = rng.random(grid.shape, np.float32), grid.padded(rng.random(VIEW.shape))
    if isinstance(response, Uniform):
        expected = signal.convolve(scene, response.kernel, "same")
    else:
        expected = unevenly_blurred(scene, KERNELS, [line - at for line, at in zip(NODES, grid.origin, strict=True)])
    blur = response.operators(grid)(())
    np.testing.assert_allclose(blur.forward(scene, grid.zeros())[grid.window], expected[grid.window], rtol=1e-4)
    assert np.vdot(blur.adjoint(data, grid.zeros()), scene) == pytest.approx(np.vdot(data, expected), rel=1e-4)


def test_a_truncated_scene_ends_near_the_data():
    grid = grid_for(response := Truncated(Uniform(lopsided(2)), (3, 4), 0.5))
    ends = [(part.start + at, part.stop + at) for part, at in zip(response.support(grid), grid.origin, strict=True)]
    assert ends == [(97, 136), (206, 249)]
