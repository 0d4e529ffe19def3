import numpy as np
import pytest
from fields import P, blurred, gaussian, poisson, texture
from scipy import ndimage, special
from tuned import FEW, camera_of, screened, stars, undersampled_stars

import pisdask


def hits(shape, seed=0):
    rng = np.random.default_rng(seed)
    flags = rng.random(shape) < 1e-3
    for start, angle in zip(rng.uniform(12, np.subtract(shape[-2:], 12), (8, 2)), rng.uniform(0, 7, 8), strict=True):
        flags[..., *(start + np.outer(np.arange(9), (np.sin(angle), np.cos(angle)))).astype(int).T] = True
    return flags


@pytest.mark.parametrize(
    ("shape", "psf", "units"),
    [((200, 200), P, np.asarray), ((200, 200), P, camera_of), ((12, 80, 80), gaussian(1.5, 1.3, 1.3), np.asarray)],
)
def test_hits_are_found_and_little_else(shape, psf, units):
    mean, planted = blurred(texture(shape, 400), psf) + 20, hits(shape)
    found = screened(units(poisson(mean + planted * 25 * np.sqrt(mean))), psf).outliers
    assert found[planted].mean() > 0.97
    assert (found & ~ndimage.binary_dilation(planted, iterations=3)).sum() <= 1
    assert (found & ~planted).sum() < 0.2 * planted.sum()


def test_a_gain_that_is_far_too_high_makes_no_outliers():
    image = 30 * poisson(blurred(texture((200, 200), 4)) + 2) + 7
    assert not screened(image, gain=1, offset=0, read_noise=0).outliers.any()


def test_found_hits_give_what_a_mask_gives_and_can_be_kept():
    mean, planted = stars((128, 128), P, 100), hits((128, 128))
    image = poisson(mean + planted * 60 * np.sqrt(mean))
    found, masked, kept = (pisdask.restore(image, P, **FEW, **o) for o in ({}, {"mask": planted}, {"outliers": "keep"}))
    assert np.abs(found - masked).mean() < 0.1 * np.abs(kept - masked).mean()
    assert kept.sum() == pytest.approx(image.sum(), rel=0.01)


def test_dead_pixels_are_found():
    image, planted = poisson(stars((128, 128), P, 400)), hits((128, 128))
    assert np.isnan(screened(image * ~planted).patch.values[planted]).mean() > 0.9  # bright stars hide a few


def undersampled(shape, sigma, sky, seed=0):
    """Stars anywhere within their pixels, up to very bright, and the PSF of one that is centred."""

    def shares(at, n):
        return np.diff(special.ndtr((np.arange(n + 1) - 0.5 - at) / sigma))

    rng, mean = np.random.default_rng(seed), np.full(shape, float(sky))
    for y, x in rng.uniform(0, shape, (80, 2)):
        mean += 1e6 * 1e-4 ** rng.random() * np.outer(shares(y, shape[0]), shares(x, shape[1]))
    return poisson(mean), np.outer(shares(4, 9), shares(4, 9))


@pytest.mark.parametrize("sigma", [0.3, 0.5, 0.8, 1.2])
@pytest.mark.parametrize("sky", [0.05, 300])
def test_stars_survive_under_a_sharp_psf(sigma, sky):
    assert not screened(*undersampled((160, 160), sigma, sky)).outliers.any()


@pytest.mark.parametrize("fwhm", [1.0, 1.2, 1.6, 2.2])
@pytest.mark.parametrize("count", [150, 1000])
def test_stars_survive_under_a_model_with_other_wings(fwhm, count):
    image = undersampled_stars(256, fwhm, count, seed=count) / 2.3
    assert not screened(image, f"moffat:fwhm={np.hypot(fwhm, 0.68):.2f}").outliers.any()


def test_a_swarm_of_hits_does_not_pass_for_noise():
    mean, planted = blurred(texture((200, 200), 400)) + 20, np.random.default_rng(0).random((200, 200)) < 0.03
    strength = 8 * 50 ** np.random.default_rng(1).random(mean.shape)
    assert screened(camera_of(poisson(mean + planted * strength * np.sqrt(mean)))).outliers[planted].mean() > 0.97


def test_stars_survive_under_delta_and_under_a_psf_that_is_too_wide():
    assert not screened(undersampled((160, 160), 0.3, 20)[0], "delta").outliers.any()
    assert not screened(poisson(stars((160, 160), gaussian(1.5, 1.5), 20, 1e6)), P).outliers.any()


@pytest.mark.parametrize("level", [0.003, 0.1, 2])
def test_single_photons_are_no_outliers(level):
    assert not screened(poisson(stars((400, 400), P, level, 300))).outliers.any()
