import numpy as np
import pytest
from scipy import ndimage

from pisdask.operators.resampling import Warp


def warp_of(dimensions, bent):
    rng = np.random.default_rng(dimensions)
    shape = (7, 12, 15)[-dimensions:]
    bend = rng.uniform(-0.4, 0.4, (2, *shape[-2:])).astype(np.float32) if bent else None
    warp = Warp(shape, np.eye(dimensions) + rng.uniform(-0.1, 0.1, (dimensions,) * 2), np.full(dimensions, 8.3), bend)
    places = np.tensordot(warp.matrix, np.indices(shape), 1) + 8.3
    places[-2:] += 0 if bend is None else bend.reshape(2, *[1] * (dimensions - 2), *shape[-2:])
    return warp, places, (32,) * dimensions


CASES = pytest.mark.parametrize(("dimensions", "bent"), [(2, False), (2, True), (3, True)])


@CASES
def test_a_wave_is_read_at_the_places_of_the_pixels(dimensions, bent):
    warp, places, shape = warp_of(dimensions, bent)
    waves = np.array([0.7, -1.2, 0.9][:dimensions])
    source = np.cos(np.tensordot(waves, np.indices(shape), 1)).astype(np.float32)
    np.testing.assert_allclose(warp.read(source), np.cos(np.tensordot(waves, places, 1)), atol=3e-3)


@CASES
def test_spreading_is_the_adjoint_of_reading(dimensions, bent):
    warp, _, shape = warp_of(dimensions, bent)
    source, values = (np.random.default_rng(n).random(own, np.float32) for n, own in enumerate((shape, warp.shape)))
    assert np.vdot(warp.read(source), values) == pytest.approx(np.vdot(source, warp.spread(values, shape)), 1e-5)


@CASES
def test_blending_is_linear_interpolation_among_zeros(dimensions, bent):
    warp, places, _ = warp_of(dimensions, bent)
    source = np.random.default_rng(0).random((14,) * dimensions, np.float32)
    wanted = ndimage.map_coordinates(source, places, order=1, mode="grid-constant")
    assert 0 < np.count_nonzero(wanted) < wanted.size
    np.testing.assert_allclose(warp.blend(source)[0], wanted, atol=2e-3)


@pytest.mark.parametrize("shape", [(1, 5), (1, 4, 6), (5, 4, 6)])
def test_whole_steps_change_no_value_and_far_places_take_the_edge(shape):
    source = np.random.default_rng(0).random(shape, np.float32)
    eye = np.eye(len(shape))
    np.testing.assert_allclose(Warp(shape, eye, np.zeros(len(shape))).read(source), source, atol=1e-6)
    np.testing.assert_allclose(Warp(shape, eye, np.full(len(shape), -1e9)).read(source), source.flat[0], atol=1e-6)
    np.testing.assert_allclose(Warp(shape, eye, np.full(len(shape), 1e9)).read(source), source.flat[-1], atol=1e-6)
