import numpy as np
import pytest
from fields import P, blurred, decibels, gaussian, observe, poisson, texture
from scipy import ndimage
from tuned import FEW, screened, stars

import pisdask

DEPTH = np.where(np.arange(160) < 80, 0.1, 1.0) * np.where(np.arange(160) < 50, 3, 1)[:, None]


@pytest.mark.parametrize("own_noise", [None, 1, 3])
def test_the_depth_is_recovered_with_or_without_the_sources_noise(own_noise):
    rate = poisson(stars(DEPTH.shape, P, 300) * DEPTH) / DEPTH
    variance = (300 if own_noise is None else ndimage.uniform_filter(rate, own_noise)) / DEPTH
    ratio = screened(rate - 300, variance=17 * variance).patch.depth / DEPTH
    assert np.nanquantile(np.abs(np.log(ratio / np.nanmedian(ratio))), 0.99) < 0.25


def test_a_weight_never_scales_the_result():
    rate = poisson(stars(DEPTH.shape, P, 300) * DEPTH) / DEPTH
    first, second = (pisdask.restore(rate, P, **FEW, weight=factor * DEPTH) for factor in (1, 2.0**-30))
    np.testing.assert_allclose(first, second, rtol=1e-3)
    for half in (np.s_[:, :80], np.s_[:, 80:]):
        assert first[half].sum() == pytest.approx(rate[half].sum(), rel=0.01)


def test_an_exposure_map_helps():
    scene = texture((174, 174), 600)
    truth = observe(scene, P, 100)[1]
    counts = poisson((blurred(scene)[7:-7, 7:-7] + 100) * DEPTH)
    mapped, divided = pisdask.restore(counts, P, exposure=DEPTH), pisdask.restore(counts / DEPTH, P, **FEW)
    assert decibels(mapped, truth) > decibels(divided, truth) + 1


@pytest.mark.parametrize("exposed", [True, False], ids=["counts", "rate"])
def test_gamma_ray_sources_sharpen_with_exposure_and_background(exposed):
    """Exposures in cm² s are huge, and a background model comes either as expected counts or as a rate."""
    psf, (y, x) = gaussian(2.5, 2.5), np.indices((120, 120))
    exposure, sky = 3e11 * (1 + x / 100), (0.3 + 2 * np.exp(-(((y - 60) / 20) ** 2))) / 3e11
    scene = np.zeros(x.shape)
    scene[20::40, 20::40] = 600 / 3e11
    counts = poisson((blurred(scene, psf) + sky) * exposure)
    result = pisdask.restore(counts, psf, exposure=exposure, background=sky * exposure if exposed else sky) - sky

    def within(image, side):
        return ndimage.uniform_filter(image.astype(float), side)[scene > 0].sum() * side**2

    assert within(result, 15) == pytest.approx(scene.sum(), rel=0.1)
    assert within(result, 3) > 2 * within(counts / exposure - sky, 3)


@pytest.mark.parametrize("columns", [80, 140])
@pytest.mark.parametrize(
    ("kind", "usual", "mark"), [("error", 17, 1e30), ("error", 17, 9999), ("variance", 300, 1e30), ("weight", 1, 1e-30)]
)
def test_a_placeholder_is_as_a_zero(kind, usual, mark, columns):
    marked = np.broadcast_to(np.arange(160) < columns, DEPTH.shape)
    image = np.where(marked, np.random.default_rng(0).normal(0, 50, DEPTH.shape), poisson(stars(DEPTH.shape, P, 300)))
    found, told = (pisdask.restore(image, P, **FEW, **{kind: np.where(marked, value, usual)}) for value in (mark, 0))
    np.testing.assert_allclose(found, told, rtol=1e-4)


def test_errors_near_zero_do_not_pass_for_the_real_ones():
    image = poisson(stars(DEPTH.shape, P, 300))
    depth = screened(image, error=np.where(np.indices(DEPTH.shape)[1] < 100, 1e-20, 17)).patch.depth
    assert np.nanmedian(depth[:, 100:]) == pytest.approx(1)
