"""Clipped stars: found also where the sample did not look, and never fainter than they came."""

import numpy as np
import pytest
from fields import FIXED, P, poisson
from tuned import FEW, calibrated, stars

import pisdask
from pisdask import regions
from pisdask.calibration.flaws.saturation import find_spill, raised_to_clip
from pisdask.calibration.patch import Patch

SKY, FULL = 150, 65535
GIVEN = FIXED | {"background": SKY, "points": 0}


def moffat(shape, at, beta):
    y, x = np.indices(shape)
    light = (1 + ((y - at[0]) ** 2 + (x - at[1]) ** 2) * 4 * (2 ** (1 / beta) - 1) / 3.5**2) ** -beta
    return light / light.sum()


def kernel(beta):
    return moffat((33, 33), (16, 16), beta)


def clipped(flux, beta=3, full=FULL, shape=(80, 80)):
    return np.minimum(poisson(flux * moffat(shape, (39.3, 40.4), beta) + SKY), full).astype(np.float32)


@pytest.fixture(scope="module")
def unclipped():
    """What a sample of faint stars shows."""
    return calibrated(poisson(stars((200, 200), P, SKY, 1e4)), **FEW)


def screened(tuned, image):
    return tuned.flaws.screen(Patch(image, regions.whole(image.shape)), tuned.photometry, kernel(3))


@pytest.mark.parametrize(("flux", "full"), [(1.7e6, FULL), (1e7, FULL), (1e9, FULL), (1e6, 4095), (1e7, 60000)])
def test_a_star_that_the_sample_missed_is_found(unclipped, flux, full):
    image = clipped(flux, full=full)
    found = screened(unclipped, image)
    assert found.saturated.any()
    np.testing.assert_array_equal(found.saturated, image == full)
    assert not found.padding.any()


def test_bright_data_and_padding_that_the_sample_missed_are_not_clipped(unclipped):
    image = poisson(stars((200, 200), P, 5000, 1e6)).astype(np.float32)
    image[:40, :40] = FULL
    found = screened(unclipped, image)
    assert found.saturated.sum() < 10
    np.testing.assert_array_equal(found.padding, image == FULL)


@pytest.mark.parametrize("beta", [3, 5])
@pytest.mark.parametrize("flux", [2e6, 1e7, 1e8])
def test_a_star_with_other_wings_is_no_fainter_than_it_came(flux, beta):
    image = clipped(flux, beta)
    result = pisdask.restore(image, kernel(2.5), **GIVEN)
    aperture = np.s_[23:56, 24:57]
    assert result[aperture].sum() > image[aperture].sum() - np.sqrt(image[aperture].sum())


def test_a_star_that_fits_is_left_alone():
    light, given = np.zeros((81, 81), np.float32), np.minimum(1e7 * np.pad(kernel(3), 24), FULL)
    light[40, 40] = 1e7
    assert not raised_to_clip(light, given, given == FULL, kernel(3)).any()


def test_tiles_agree_on_a_raised_star():
    image = clipped(1e7, 5, shape=(80, 240))
    tiled, whole = (pisdask.restore(image, kernel(2.5), tile=(80, side), **GIVEN) for side in (40, 240))
    assert np.abs(tiled - whole).max() < 1e-3 * whole.max()


def test_hot_pixels_at_the_clip_stay_filled_in():
    image = poisson(np.full((80, 80), SKY))
    image[10:70:10, 10], image[40:42, 40:42] = FULL, FULL
    assert pisdask.restore(image, P, **GIVEN).max() < 2 * SKY


def test_a_steep_flank_is_no_spill():
    image = clipped(1e7, 5)
    assert not find_spill(image * (image < FULL), (image < FULL).astype(np.float32)).any()
