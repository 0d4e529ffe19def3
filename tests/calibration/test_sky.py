"""The background and the tuning sample: right, and alike for like data."""

import numpy as np
import pytest
from fields import P, blurred, poisson, texture
from scipy import ndimage
from tuned import stars

from pisdask import regions
from pisdask.calibration import survey
from pisdask.calibration.patch import Camera, Patch
from pisdask.calibration.sky import SkyEstimate
from pisdask.psf.prepare import Psf

Y, X = np.indices((256, 256))
MEANS = {
    "stars": stars(X.shape, P, 100, 1e4, 1e-3),
    "faint halo": 0.05 + 4 * (1 + ((Y - 128) ** 2 + (X - 128) ** 2) / 400) ** -1.2,
    "filled": blurred(texture(X.shape, 300)) + 3,
    "slope": stars(X.shape, P, 100, 1e4, 5e-4) + 0.1 * X,
}


def inspected(image):
    return survey.inspect(0, Patch(image.astype(np.float32), regions.whole(image.shape)), (208, 208), False)


def sky_of(image, shared=0.0):
    sky = SkyEstimate([inspected(image).bins], Camera(), image.shape, shared).estimate(Psf(P))
    return sky.on(regions.whole(image.shape), image.shape).astype(float)


@pytest.mark.parametrize("name", MEANS)
def test_like_data_get_a_like_sky(name):
    rng, changes = np.random.default_rng(0), []
    for _ in range(12):
        counts = rng.poisson(MEANS[name])
        images = counts, rng.poisson(MEANS[name]), rng.binomial(counts, 0.999) / 0.999, counts[:-1]
        first, *others = (sky_of(image)[:-1] if len(image) == len(counts) else sky_of(image) for image in images)
        changes.append([np.mean((other - first) ** 2) for other in others])
    fresh, thinned, cropped = np.sqrt(np.mean(changes, 0))
    assert thinned < 0.08 * fresh
    # A row holds part of the scene too, so losing it is judged by a pixel's noise.
    assert cropped < 0.01 * np.sqrt(np.median(MEANS[name]))


def test_a_faint_halo_never_tips_the_sky_between_a_level_and_a_mesh():
    rng, mean = np.random.default_rng(0), MEANS["faint halo"]
    for counts in rng.poisson(mean, (150, *mean.shape)):
        assert np.abs(sky_of(rng.binomial(counts, 0.999)) - sky_of(counts)).max() < 0.01


def test_a_level_turns_into_a_mesh_by_degrees():
    noise = np.random.default_rng(0).normal(100, 10, X.shape)
    tilts = np.array([np.ptp(sky_of(noise + height * X / 256)) for height in np.arange(0, 12, 0.05)])
    assert tilts[0] == 0
    assert tilts[-1] == pytest.approx(12, rel=0.15)
    assert np.abs(np.diff(tilts)).max() < 0.5


@pytest.mark.parametrize("level", [0, 0.02, 3, 1e4])
def test_blank_sky_is_found_also_between_bad_pixels(level):
    image = np.where(np.random.default_rng(1).random(X.shape) < 0.3, np.nan, poisson(np.full(X.shape, level)))
    assert sky_of(image) == pytest.approx(level, abs=0.05 * np.sqrt(level))


def test_noise_that_neighbours_share_does_not_lower_the_sky():
    image = ndimage.uniform_filter(poisson(np.full((600, 600), 100.0)).astype(float), 2)
    assert sky_of(image, shared=1.0).mean() == pytest.approx(100, abs=0.3)


def test_like_data_get_the_same_sample():
    rng, mean = np.random.default_rng(0), blurred(texture((1040, 1040), 30)) + 1
    counts = rng.poisson(mean)
    images = counts, *(rng.binomial(counts, 0.999) for _ in range(4))
    first, *others = ([cell.region for cell in survey.choose_sample(inspected(image).cells)] for image in images)
    assert len({repr(region) for region in first}) == 2
    assert all(other == first for other in others)
