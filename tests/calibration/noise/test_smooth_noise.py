"""Noise that was blurred, and images without any."""

import numpy as np
import pytest
from fields import P, blurred, gaussian, poisson, texture
from scipy import ndimage
from tuned import FEW, calibrated

import pisdask

SOURCES = np.zeros((160, 160))
SOURCES[135, 20::30] = 150
COUNTS = poisson(blurred(10 * SOURCES) + 100)
BEAM_NOISE = ndimage.convolve(np.random.default_rng(0).normal(size=SOURCES.shape), P, mode="wrap")
IMAGES = {
    "radio": BEAM_NOISE + blurred(SOURCES),
    "smoothed": ndimage.gaussian_filter(COUNTS, 2),
    "smoothed and rounded": np.rint(ndimage.gaussian_filter(COUNTS, 1.5)),
    "boxed": ndimage.uniform_filter(COUNTS, 5),
    "median of 3": ndimage.median_filter(COUNTS, 3),
    "median of 5": ndimage.median_filter(COUNTS, 5),
}


@pytest.mark.parametrize("name", IMAGES)
def test_smooth_noise_is_named_and_not_sharpened(name):
    image = IMAGES[name]
    with pytest.warns(pisdask.PisdaskWarning, match="already filtered, or its noise went through the PSF"):
        result = pisdask.restore(image, P, sparsity=0.015, smoothness=0.3, iterations=24)
    assert result[:110].std() < image[:110].std()
    assert np.ptp(result) > 1.5 * np.ptp(image)


@pytest.mark.parametrize("sigmas", [(1.2, 1.2), (4, 2.5)])
def test_the_noise_before_the_beam_is_measured(sigmas):
    beam = gaussian(*sigmas)
    image = ndimage.convolve(np.random.default_rng(0).normal(0, 3, (256, 256)), beam, mode="wrap")
    found = calibrated(image, beam, **FEW)
    assert -found.photometry.camera.zero / found.photometry.camera.gain == pytest.approx(9, rel=0.35)
    assert found.flaws.correlation.share == pytest.approx(np.sum(beam**2), rel=0.2)


def test_filtered_noise_is_found_under_a_scene_that_fills_the_image():
    found = calibrated(ndimage.gaussian_filter(poisson(blurred(texture((200, 200), 400)) + 20), 1), **FEW)
    assert found.photometry.camera.gain == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("side", [3, 5])
@pytest.mark.parametrize("sky", [20, 200])
def test_the_noise_under_a_median_filter_is_not_understated(side, sky):
    scene = texture((192, 192), 10 * sky) * (np.arange(192) > 70)
    image = ndimage.median_filter(poisson(blurred(scene) + sky), side)
    found = calibrated(image, **FEW)
    camera, share = found.photometry.camera, found.flaws.correlation.share
    assert 0.8 < share * (sky - camera.zero) / camera.gain / image[:, :55].var() < 4
    assert any("already filtered" in warning for warning in found.warnings)


def test_repeated_pixels_are_not_taken_for_a_median_filter():
    assert not calibrated(np.kron(COUNTS[:80, :80], np.ones((2, 2))), **FEW).warnings


@pytest.mark.parametrize("divisor", [1, 36])
def test_filtered_counts_whose_fine_noise_fits_their_step_are_not_taken_for_counts(divisor):
    found = calibrated(ndimage.convolve(COUNTS, np.outer([1, 4, 1], [1, 4, 1])) / divisor, **FEW)
    assert found.photometry.camera.gain == pytest.approx(divisor / 36, rel=0.2)
    assert found.flaws.correlation.share == pytest.approx(1 / 4, rel=0.2)


def test_a_filter_that_left_only_rounding_is_named():
    image = np.rint(ndimage.gaussian_filter(poisson(blurred(texture((256, 256), 400)) + 20), 1.5))
    assert any("already filtered" in warning for warning in calibrated(image, **FEW).warnings)


@pytest.mark.parametrize("scene", [SOURCES, texture((200, 200), 400)])
def test_a_model_image_has_no_noise(scene):
    (warning,) = calibrated(blurred(scene) + 5, **FEW).warnings
    assert "no photon noise" in warning
