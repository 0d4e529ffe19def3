"""The camera of crowded, faint and slightly changed data."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from fields import P, blurred, gaussian, poisson, texture
from scipy import ndimage
from tuned import FEW, calibrated, camera_of, stars, undersampled_stars

import pisdask


def diagnosed(image, psf=P):
    return calibrated(image, psf, background=0, **FEW)


def flat_fielded(counts):
    """No longer in even steps, so that only the variance tells the gain."""
    return counts * np.random.default_rng(0).normal(1, 1e-3, counts.shape)


@pytest.mark.parametrize("units", [np.asarray, flat_fielded])
@pytest.mark.parametrize(("fwhm", "count", "seed"), [(1.6, 600, 0), (1.6, 1500, 1), (1.2, 600, 2), (2.5, 1300, 3)])
def test_crowded_stars_are_not_noise(fwhm, count, seed, units):
    image = units(undersampled_stars(256, fwhm, count, seed)) / 2.3
    for crop in (0, 1):
        found = diagnosed(image[crop:, crop:], f"gaussian:fwhm={fwhm}")
        assert found.flaws.correlation is None
        assert found.photometry.camera.gain == pytest.approx(2.3, rel=0.06)
        assert found.photometry.camera.zero == 0


@pytest.mark.slow
def test_a_large_crowd_is_not_noise():
    found = diagnosed(flat_fielded(undersampled_stars(1024, 1.6, 24000)) / 2.3, "gaussian:fwhm=1.6")
    assert found.flaws.correlation is None
    assert found.photometry.camera.gain == pytest.approx(2.3, rel=0.03)


@pytest.mark.slow
def test_a_real_crowd_has_one_gain(samples):
    image = fits.getdata(samples / "astro/spitzer_irac2_image.fits")
    views = [(0, "auto"), (3, "auto"), (1, "gaussian:fwhm=1.6"), (2, "gaussian:fwhm=1.8")]
    gains = [diagnosed(image[crop:, crop:], psf).photometry.camera.gain for crop, psf in views]
    assert max(gains) < 1.05 * min(gains)


def test_resampled_noise_is_found_between_crowded_stars():
    image = ndimage.convolve(undersampled_stars(256, 1.6, 600) / 2.3, np.outer([1, 3, 1], [1, 3, 1]) / 25)
    found = diagnosed(image, "gaussian:fwhm=2.3")
    assert found.flaws.correlation.neighbours == pytest.approx([6 / 11] * 2, abs=0.07)
    assert found.photometry.camera.gain == pytest.approx(2.3, rel=0.3)


@pytest.mark.parametrize("level", [0.03, 0.1])
def test_resampled_single_photons_keep_their_gain(level):
    image = ndimage.convolve(poisson(stars((300, 300), P, level, 300)) / 7, np.outer([1, 3, 1], [1, 3, 1]) / 25)
    assert diagnosed(image).photometry.camera.gain == pytest.approx(7, rel=0.15)


@pytest.mark.parametrize("level", [0.003, 1])
def test_rescaled_counts_are_recognised(level):
    camera = diagnosed(poisson(stars((200, 200), P, level, 300)) / 7 + 3).photometry.camera
    assert (camera.gain, camera.zero) == pytest.approx((7, 3), rel=1e-4)


def test_a_small_camera_image_is_not_taken_for_counts():
    assert diagnosed(np.rint(camera_of(poisson(np.full((24, 24), 3))))).photometry.camera.gain != 1


def test_a_psf_that_is_too_wide_makes_no_correlation():
    scene = 3000 * np.random.default_rng(0).random((250, 250)) ** 4
    assert diagnosed(camera_of(poisson(blurred(scene, gaussian(1.3, 1.3))))).flaws.correlation is None


@pytest.mark.parametrize("taps", [[1], [1, 3, 1]])
def test_like_data_get_a_like_camera(taps):
    counts = poisson(blurred(texture((200, 200), 300)) + 20).astype(int)
    kernel = np.outer(taps, taps) / np.sum(taps) ** 2
    whole, thinned = (
        ndimage.convolve(camera_of(c), kernel) for c in (counts, np.random.default_rng(0).binomial(counts, 0.999))
    )
    first, *others = (diagnosed(image).photometry.camera for image in (whole, thinned, whole[1:], whole[:-1]))
    for other in others:
        assert other.gain == pytest.approx(first.gain, rel=0.02)
        assert (200 - other.zero) / other.gain == pytest.approx((200 - first.zero) / first.gain, rel=0.02)


def test_a_chessboard_has_a_finite_camera():
    camera = diagnosed(np.indices((64, 64)).sum(0) % 2).photometry.camera
    assert np.isfinite([camera.gain, camera.zero]).all()


@pytest.mark.slow
def test_a_non_negative_stack_with_read_noise_stays_non_negative(samples):
    image, psf = tifffile.imread(samples / "micro/bars_data.tif"), samples / "micro/bars_psf.tif"
    assert pisdask.restore(image, psf, **FEW).min() >= 0
