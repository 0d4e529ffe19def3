import numpy as np
import pytest
from scipy import linalg, ndimage, special, stats

from pisdask.operators.source_fit import ladder
from pisdask.operators.source_fit.levels import LocalMeans


@pytest.mark.parametrize(("first", "size"), [(3, 3), (4, 6)])
def test_the_ladder_gives_the_posterior_of_a_linear_model(first, size):
    """The reference works on the data's covariance, as a Kalman filter does."""
    rng = np.random.default_rng(0)
    design, data, shape = rng.normal(size=(30, first + size)), rng.normal(size=30), rng.normal(size=size) / 3
    priors = np.array([np.cov(rng.normal(size=(size, 20))) * scale for scale in (0.05, 0.1, 0.3)])
    means, odds = rng.normal(size=(3, size)) / 5, np.array([0.5, 0.3, 0.2])
    rungs = np.linalg.inv(priors), -np.linalg.slogdet(priors)[1], means, odds
    found = ladder.posteriors(rungs, (design.T @ design)[None], (design.T @ data)[None], shape[None])[0]

    evidence, steps, variances = [], [], []
    for prior, mean in zip(priors, means, strict=True):
        prior, mean = linalg.block_diag(np.eye(first), prior), np.append(np.zeros(first), mean - shape)
        scatter = design @ prior @ design.T + np.eye(30)
        gain = prior @ design.T @ np.linalg.inv(scatter)
        evidence.append(stats.multivariate_normal(design @ mean, scatter).logpdf(data) - stats.norm.logpdf(data).sum())
        steps.append(mean + gain @ (data - design @ mean))
        variances.append(np.diag(prior - gain @ design @ prior))
    chances = special.softmax(evidence + np.log(odds))
    step = chances @ steps
    np.testing.assert_allclose(found[ladder.EVIDENCE, :3], evidence)
    np.testing.assert_allclose(found[ladder.CHANCES, :3], chances)
    np.testing.assert_allclose(found[ladder.STEPS, : first + size], step)
    np.testing.assert_allclose(found[ladder.VARIANCES, : first + size], chances @ (variances + (steps - step) ** 2))


def mean_squares(image, origin, sides, places):
    region = tuple(slice(at, at + n) for at, n in zip(origin, image.shape, strict=True))
    means = LocalMeans(region, sides, np.ones_like(image))
    return means.at(means.mean_square(image), places - np.array(origin, float))


@pytest.mark.parametrize(("shape", "sides"), [((70, 60), (13, 13)), ((9, 40), (3, 5)), ((40, 36, 30), (11, 7, 7))])
def test_a_local_mean_is_that_of_a_box_applied_twice(shape, sides):
    image, places = np.random.default_rng(1).normal(size=shape).astype("f4"), np.argwhere(np.ones(shape))
    squares, weights = (
        ndimage.uniform_filter(ndimage.uniform_filter(np.pad(own, 13), sides), sides)[*(places + 13).T]
        for own in (image**2, np.ones(shape))
    )
    expected = squares / weights
    assert np.std(mean_squares(image, (0,) * len(shape), sides, places) - expected) < 0.25 * expected.std()


def test_a_local_mean_does_not_depend_on_where_the_tile_starts():
    image, place = np.random.default_rng(2).normal(size=(50, 50, 30)).astype("f4"), np.array([[27.3, 26.6, 15.2]])
    whole, part = (mean_squares(image[z:, y:].copy(), (z, y, 0), (13, 9, 5), place) for z, y in ((0, 0), (5, 7)))
    np.testing.assert_allclose(part, whole, rtol=1e-5)
