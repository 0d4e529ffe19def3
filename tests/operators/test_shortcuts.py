"""The quick stand-ins for NumPy's and SciPy's routines, against those."""

import numpy as np
import pytest
from scipy import ndimage, signal

from pisdask.operators import order
from pisdask.operators.islands import boxes_around, fill_from_nearest
from pisdask.operators.short_filters import correlated
from pisdask.operators.simd import pointwise


@pytest.mark.parametrize("size", [1, 2, 7, 1000])
def test_order_statistics(size):
    values = 1e9 + np.random.default_rng(size).normal(size=size).round(1)
    for share in (0, 0.1, 0.5, 1):
        assert order.quantile(values, share) == pytest.approx(np.quantile(values, share), abs=1e-6)
    np.testing.assert_array_equal(order.ascending(values), np.argsort(values, kind="stable"))


@pytest.mark.parametrize("step", [1, 2])
def test_short_filters_spread_nan(step):
    rng = np.random.default_rng(0)
    values, (down, across) = rng.normal(size=(2, 12, 41)), rng.normal(size=(2, 5))
    values[1, 6, 20] = np.nan
    expected = signal.correlate(values, np.outer(down, across)[None], "valid", "direct")[:, ::step, ::step]
    np.testing.assert_allclose(correlated(values, down, across, step), expected, atol=1e-12)
    assert not correlated(values[:, :3], down, across, step).size


@pytest.mark.parametrize("shape", [(300, 280), (20, 70, 80)])
def test_gaps_are_filled_from_the_nearest_data(shape):
    missing = np.random.default_rng(0).random(shape) < 0.01
    missing[..., :9, :12] = missing[..., -25:-10, -30:-8] = True
    places = np.arange(missing.size, dtype=np.float32).reshape(shape)
    fill_from_nearest(places, missing)
    origins = np.unravel_index(places.astype(int), shape)
    assert not missing[origins].any()
    np.testing.assert_allclose(
        np.linalg.norm(origins - np.indices(shape), axis=0), ndimage.distance_transform_edt(missing)
    )


def test_distant_islands_get_boxes_of_their_own():
    flags = np.zeros((400, 400), bool)
    flags[2:4, 5] = flags[390, 380:383] = True
    assert boxes_around(flags, (3, 3)) == [
        (np.s_[2:4, 5:6], np.s_[0:7, 2:9]),
        (np.s_[390:391, 380:383], np.s_[387:394, 377:386]),
    ]


@pytest.mark.parametrize("shape", [(1, 1), (300, 401), (3, 200, 201)])
def test_a_kernel_in_strips_takes_any_layout(shape):
    light = np.random.default_rng(0).random(np.add(shape, 2), np.float32)[inner := (slice(1, -1),) * len(shape)]
    sky, grid = np.broadcast_to(np.float32(3), shape), np.zeros(np.add(shape, 2), np.float32)
    pointwise.in_strips(pointwise.over_sky, light, 0.5, sky, out=grid[inner])
    np.testing.assert_allclose(grid, np.pad(2 * light + 3, 1), 1e-6)
    np.testing.assert_array_equal(pointwise.in_strips(pointwise.over_sky, light, 0.5, sky), grid[inner])
