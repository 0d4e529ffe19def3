from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from pisdask.operators import starlet


@cache
def shrunk_blob(shape, depth, strength=2):
    """A blob, its noise, and what the starlet makes of their sum."""
    blob = np.zeros(shape, np.float32)
    blob[tuple(n // 2 for n in shape)] = 1
    blob = 40 * (blob := ndimage.gaussian_filter(blob, 4)) / blob.max()
    noise = (np.random.default_rng(0).poisson(depth * (blob + 5)) / depth - 5 - blob).astype(np.float32)
    level, exposure = np.full(shape, 5, np.float32), np.full(shape, depth, np.float32)
    return blob, noise, starlet.shrunk(blob + noise, level, exposure, strength)


@pytest.mark.parametrize("shape", [(128, 128), (32, 48, 48)])
@pytest.mark.parametrize("depth", [1, 9])
def test_the_starlet_takes_out_wide_noise_and_leaves_a_blob(shape, depth):
    blob, noise, result = shrunk_blob(shape, depth)
    before, after = (ndimage.gaussian_filter(error, 1.5)[blob < 0.1] for error in (noise, result - blob))
    assert np.median(np.abs(after)) < 0.7 * np.median(np.abs(before))
    assert result[blob > 20].mean() == pytest.approx(blob[blob > 20].mean(), rel=0.04)
    np.testing.assert_allclose(shrunk_blob(shape, depth, strength=0)[-1], blob + noise, atol=1e-4)


def smoothed(values, step):
    for axis in range(values.ndim):
        values = ndimage.correlate1d(values, np.kron([1, 2, 1], np.eye(step)[0])[: 2 * step + 1] / 4, axis)
    return values


@pytest.mark.parametrize("shape", [(45, 70), (3, 5), (1, 20, 33), (6, 20, 33)])
def test_the_starlet_follows_its_formula_up_to_the_edges(shape):
    image, exposure = np.random.default_rng(0).uniform(1, 9, (2, *shape))
    spike = np.pad(np.ones((1,) * len(shape)), 16)
    fine, point = smoothed(image, 1), smoothed(spike, 1)
    expected = image - fine
    for step in (2, 4, 8)[: 5 - len(shape)]:
        coarse, wider = smoothed(fine, step), smoothed(point, step)
        noise = (coarse + 5) / exposure * np.sum((point - wider) ** 2)
        energy = smoothed(smoothed((fine - coarse) ** 2, step), step)
        expected += (fine - coarse) * energy**2 / (energy**2 + (2 * noise) ** 2)
        fine, point = coarse, wider
    np.testing.assert_allclose(starlet.shrunk(image, np.full(shape, 5), exposure, 2), expected + fine, atol=1e-4)


IN_A_STACK = pytest.mark.xfail(strict=True, raises=AssertionError, reason="it leaves 0.77 and 0.89 of the error")


@pytest.mark.parametrize("shape", [(128, 128), pytest.param((32, 48, 48), marks=IN_A_STACK)])
@pytest.mark.parametrize("depth", [1, 9])
def test_the_starlet_lowers_the_whole_error_with_that_around_the_blob(shape, depth):
    blob, noise, result = shrunk_blob(shape, depth)
    assert ndimage.gaussian_filter(result - blob, 2).std() < 0.7 * ndimage.gaussian_filter(noise, 2).std()
