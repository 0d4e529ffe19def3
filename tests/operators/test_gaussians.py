import numpy as np
import pytest
from fields import gaussian
from scipy import ndimage, signal, stats

from pisdask.operators.blur.separable import filtered
from pisdask.operators.gaussians import SAMPLED, WELL_SAMPLED, Gaussians, sharpening


def one(place, flux, covariance):
    return Gaussians(np.array([place]), np.array([flux], float), np.array([covariance], float))


@pytest.mark.parametrize("variance", [-0.4, 0, 1.5])
def test_a_source_between_pixels_gives_the_analytic_image(variance):
    place, more = (15.3, 16.55), WELL_SAMPLED - min(variance, 0)
    scene = filtered(one(place, 7, (variance + more) * np.eye(2)).drawn((32, 32)), [sharpening(more)] * 2)
    light = signal.convolve(scene, gaussian(2, 2, size=21), "same")
    expected = 7 * stats.multivariate_normal(place, 4 + variance).pdf(np.moveaxis(np.indices((32, 32)), 0, -1))
    np.testing.assert_allclose(light, expected, atol=5e-3 * expected.max())


@pytest.mark.parametrize("variance", [SAMPLED, 0.5, 3])
@pytest.mark.parametrize("place", [(12.4, 11.9), (10.0, 12.5, 11.27)])
def test_a_source_of_any_width_keeps_its_flux_and_centroid(place, variance):
    image = one(place, 50, variance * np.eye(len(place))).drawn((24,) * len(place))
    assert image.min() >= 0
    assert image.sum() == pytest.approx(50, rel=1e-5)
    np.testing.assert_allclose(ndimage.center_of_mass(image), place, atol=3e-3)


def test_a_tilted_source_over_an_edge_is_scipys_normal_distribution():
    place, covariance = (1.3, 8.6, 14.2), [[2, 0.5, -0.7], [0.5, 1.5, 0.3], [-0.7, 0.3, 3]]
    expected = stats.multivariate_normal(place, covariance).pdf(np.moveaxis(np.indices((10, 16, 16)), 0, -1))
    np.testing.assert_allclose(one(place, 1, covariance).drawn((10, 16, 16)), expected, atol=1e-4 * expected.max())
