"""Padding, clipped values and negative sources."""

import numpy as np
import pytest
from fields import P, blurred, gaussian, poisson, texture
from tuned import FEW, calibrated, camera_of, screened, stars

import pisdask
from pisdask.calibration.flaws.padding import measure_padding

Y, X = np.indices((150, 180))
Z, _, DEEP_X = np.indices((16, 48, 72))
SHAPES = {
    "corners": (Y < 40) & (X < 50) | (Y > 120) & (X > 100),
    "wedge": X < 0.4 * Y,
    "column": X == 77,
    "deskewed": (1.5 * Z > DEEP_X) | (Z > 13),
}


@pytest.mark.parametrize("value", [0, 65535])
@pytest.mark.parametrize("name", SHAPES)
def test_padding_comes_back_and_costs_nothing(name, value):
    area = SHAPES[name]
    psf = P if area.ndim == 2 else gaussian(1.5, 1.2, 1.2)
    image = np.where(area, value, np.rint(camera_of(poisson(blurred(texture(area.shape, 300), psf) + 5))))
    found, told = (pisdask.restore(image, psf, **FEW, **options) for options in ({}, {"nodata": value}))
    assert (found[area] == value).all()
    assert np.sqrt(np.mean((found - told)[~area] ** 2)) < 0.02 * told[~area].std()


def test_zero_padding_around_a_subtracted_sky_is_found_also_without_weight():
    area = SHAPES["corners"]
    image = (poisson(stars(area.shape, P, 100)) - 100.3) / 700 * ~area
    for options in ({}, {"weight": 1.0 * ~area}):
        assert not pisdask.restore(image, P, **FEW, **options)[area].any()
    assert pisdask.restore(image, P, **FEW, padding="data")[area].any()


@pytest.mark.parametrize("sky", [0, 0.002, 0.1, 1, 4])
def test_true_zeros_are_data(sky):
    for image in (stars((200, 200), P, sky, 3000, 3e-4), blurred(np.maximum(texture((200, 200), 200) - 60, 0)) + sky):
        assert not screened(poisson(image)).padding.any()


def test_a_clipped_top_is_found_and_does_not_change_the_camera():
    image = np.rint(camera_of(poisson(blurred(texture((200, 200), 2000)) + 20)))
    top = np.quantile(image, 0.97).round()
    whole, clipped = calibrated(image, **FEW), calibrated(np.minimum(image, top), **FEW)
    assert (whole.flaws.saturation, clipped.flaws.saturation) == (None, top)
    assert clipped.photometry.camera.gain == pytest.approx(0.4, rel=0.08)


def test_a_clipped_black_level_is_no_padding_and_does_not_change_the_gain():
    image = camera_of(poisson(blurred(texture((250, 250), 600)) + 20))
    image = np.rint(np.maximum(image - np.quantile(image, 0.25), 0))
    assert not screened(image).padding.any()
    assert calibrated(image, **FEW).photometry.camera.gain == pytest.approx(0.4, rel=0.15)


def test_a_difference_image_is_named_and_a_subtracted_sky_is_not():
    first, second = (poisson(stars((128, 128), P, 100, 2e4, 5e-4, seed), seed) for seed in (0, 1))
    with pytest.warns(pisdask.PisdaskWarning, match="no negative light"):
        pisdask.restore(first - second, P, **FEW)
    uneven = np.where(np.arange(128) < 25, 3, 1) * np.random.default_rng(0).normal(0, 30, (128, 128))
    for image in (first - 100, first - 100 + uneven):
        assert not calibrated(image, **FEW).warnings


@pytest.mark.parametrize("seen", [True, False], ids=["sampled", "missed"])
@pytest.mark.parametrize("sky", [0.1, 0.3, 1])
def test_a_faint_corner_is_data_and_an_empty_one_is_not(sky, seen):
    y, x = np.indices((400, 400))
    faint, empty = (y < 70) & (x < 70), (y > 250) & (x > 250)
    image = poisson(np.where(faint, sky, 100) * ~empty).astype(np.float32)
    found = measure_padding([image if seen else image[100:240]]).find(image)
    assert found[faint].mean() < 0.01
    assert found[empty].all()


def test_dead_columns_beside_each_other_are_padding():
    image = poisson(np.where(np.isin(X, (70, 72, 74)), 0, 100)).astype(np.float32)
    np.testing.assert_array_equal(measure_padding([image]).find(image), image == 0)


@pytest.mark.parametrize(("peak", "sigma"), [(30, 1.5), (20, 1)])
def test_the_terraces_of_smooth_rounded_data_are_no_padding(peak, sigma):
    smooth = blurred(poisson(blurred(texture((150, 180), peak)) + 50), gaussian(sigma, sigma))[8:-8, 8:-8]
    image = np.rint(smooth / 10).astype(np.float32)
    assert np.mean(image[:, 1:] == image[:, :-1]) > 0.7
    assert not measure_padding([image]).find(image).any()
