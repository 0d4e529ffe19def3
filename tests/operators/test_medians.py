import numpy as np
import pytest
from scipy import ndimage

from pisdask.operators.medians import without_bumps


def filtered(image, steps):
    image = image.astype(np.float32)
    return without_bumps(image, steps, np.empty_like(image))


@pytest.mark.parametrize(("shape", "steps"), [((40, 53), [(6, 9), (1, 2)]), ((17, 21, 30), [(2, 3, 4), (1, 1, 2)])])
def test_away_from_the_ends_it_is_scipys_median(shape, steps):
    expected = image = np.random.default_rng(0).random(shape, np.float32)
    for axis, step in (pair for own in steps for pair in enumerate(own)):
        expected = ndimage.median_filter(expected, footprint=np.arange(2 * step + 1) % step == 0, axes=[axis])
    inner = tuple(slice(n, -n) for n in np.sum(steps, 0))
    np.testing.assert_array_equal(filtered(image, steps)[inner], expected[inner])


@pytest.mark.parametrize("turns", range(4))
def test_a_rise_near_an_end_stays_and_bumps_go_even_from_a_corner(turns):
    level = np.tile(np.clip(np.arange(40.0) - 2, 0, 3), (40, 1))
    bumps = np.zeros_like(level)
    bumps[:3, -3:] = bumps[18:22, 20:24] = 9
    result = filtered(np.ascontiguousarray(np.rot90(level + bumps, turns)), [(8, 8)])
    np.testing.assert_array_equal(result, np.rot90(level, turns))


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 5, 2)])
def test_steps_may_be_longer_than_the_image(shape):
    np.testing.assert_array_equal(filtered(np.full(shape, 4), [(9,) * len(shape)]), 4)
