"""`keep_noise` and the layers, against the scene itself, and against photutils and SEP."""

import numpy as np
import pytest
import sep
from fields import COUNTS, blurred, gaussian, lattice, lopsided, poisson, rms, seeing, spots, texture, unevenly_blurred
from photutils.aperture import CircularAperture, aperture_photometry
from scipy import ndimage, signal

import pisdask

PSF, SHAPE, SKY = seeing(3.5, 1.3), (192, 208), 200
GIVEN = {**COUNTS, "background": SKY, "sparsity": 0.03, "smoothness": 0.3, "iterations": 24}
SCENE = texture(SHAPE, 300)
INNER = np.s_[16:-16, 16:-16]


def beamed(scene, fwhm):
    return ndimage.gaussian_filter(scene, np.divide(fwhm, 2.3548))


def pulls(result, scene=SCENE, sky=SKY):
    return ((result.image - sky - beamed(scene, result.settings["resolution"])) / result.error)[INNER]


@pytest.mark.parametrize("options", [{}, {"method": "rl", "iterations": 3}], ids=["pis", "rl"])
def test_light_far_below_the_noise_comes_back_under_the_beam(options):
    scene, psf = texture(SHAPE, 4), lopsided(2)
    given = {**COUNTS, "background": SKY} if options else GIVEN
    result = pisdask.restore(blurred(scene, psf) + SKY, psf, keep_noise=True, resolution=4, **given | options)
    truth = beamed(scene, 4)[INNER]
    assert rms(result[INNER] - SKY - truth) < 0.02 * truth.std()


def test_the_resolution_is_chosen_from_the_psf_and_makes_no_more_noise_than_the_input_has():
    result = pisdask.measure(image := poisson(np.full(SHAPE, SKY)), PSF, keep_noise=True, **GIVEN)
    assert 2.8 < min(result.settings["resolution"]) <= max(result.settings["resolution"]) < 3.6
    finer = pisdask.restore(image, PSF, keep_noise=True, resolution=2, **GIVEN)
    assert max(result.image.std(), finer.std()) < 1.02 * image.std()
    np.testing.assert_array_equal(pisdask.restore(image, **result.settings | {"psf": PSF}), result.image)


def with_depth(mean):
    depth = np.where(np.arange(SHAPE[1]) < 100, 0.3, 2.0) * np.ones(SHAPE)
    image = (poisson(mean * depth) / depth - 50) / 4
    return image, PSF, {"exposure": None, "weight": depth, "gain": None, "offset": None, "background": None}, 4, -50


def with_exposure(mean):
    exposure = np.linspace(0.3, 2, SHAPE[1]) * np.ones(SHAPE)
    return poisson(mean * exposure) / 4, PSF, {"exposure": exposure, "gain": 4, "background": SKY / 4}, 4, 0


def with_gaps(mean):
    mask = np.random.default_rng(1).random(SHAPE) < 0.02
    mask[:, 90] = True
    return poisson(mean), PSF, {"mask": mask}, 1, 0


def resampled(mean):
    taps = np.outer(*[[0.15, 0.7, 0.15]] * 2)
    return signal.convolve(poisson(mean), taps, "same"), signal.convolve(PSF, taps), {"gain": None}, 1, 0


@pytest.mark.parametrize("observed", [with_depth, with_exposure, with_gaps, resampled])
def test_the_error_is_the_scatter_about_the_scene(observed):
    image, psf, options, gain, shift = observed(blurred(SCENE, PSF) + SKY)
    result = pisdask.measure(image, psf, keep_noise=True, resolution=4, **GIVEN | options)
    off = ((result.image * gain - shift - SKY - beamed(SCENE, 4)) / (result.error * gain))[INNER]
    assert [rms(half) for half in np.hsplit(off, 2)] == pytest.approx([1, 1], abs=0.12)
    assert np.nanstd(result.residual[INNER]) == pytest.approx(1, abs=0.15)


def test_a_psf_that_varies_gives_one_beam_everywhere():
    kernels, nodes = np.array([[seeing(2.8), seeing(4.2)]]), ([0], [0, SHAPE[1] - 1])
    image = poisson(unevenly_blurred(10 * SCENE, kernels, nodes) + SKY)
    result = pisdask.measure(image, pisdask.PsfGrid(kernels[0], x=nodes[1]), keep_noise=True, **GIVEN)
    assert [rms(half) for half in np.hsplit(pulls(result, 10 * SCENE), 2)] == pytest.approx([1, 1], abs=0.12)


def test_a_stack_has_true_errors_too():
    scene, psf = texture((40, 64, 64), 400), gaussian(2, 1.3, 1.3)
    result = pisdask.measure(poisson(blurred(scene, psf) + SKY), psf, keep_noise=True, **GIVEN)
    off = (result.image - SKY - beamed(scene, result.settings["resolution"])) / result.error
    assert rms(off[10:-10, 10:-10, 10:-10]) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(("peak", "least", "bright"), [(30, 0.8, 0.6), (3000, 0.9, 0.85)])
def test_the_error_without_the_noise_covers_the_bias_too(peak, least, bright):
    """Less so where all of the scene lies below the noise."""
    scene = texture(SHAPE, peak)
    image = poisson(blurred(scene, PSF) + SKY)
    result = pisdask.measure(image, PSF, resolution=3.5, **GIVEN)
    within = np.abs(pulls(result, scene)) < 2
    assert least < within.mean() < 0.99
    assert within[scene[INNER] > np.percentile(scene, 95)].mean() > bright
    np.testing.assert_array_equal(result.image, pisdask.restore(image, PSF, resolution=3.5, **GIVEN))


def test_the_residuals_are_those_of_the_image_as_it_is():
    places = lattice(SHAPE, 40)
    image = poisson(blurred(SCENE, PSF) + spots(SHAPE, places, [1e5] * len(places), PSF) + SKY)
    result = pisdask.measure(image, PSF, layers="residual", **GIVEN, points=7.5)
    mean = blurred(result.image, PSF)
    expected = (image - mean) / np.sqrt(mean)
    assert result.error is None
    np.testing.assert_allclose(result.residual[INNER], expected[INNER], atol=0.05)


def test_photutils_finds_the_flux_of_stars_of_any_brightness():
    places = lattice(shape := (320, 320), 20)
    fluxes = np.resize([200, 2000, 20_000], len(places))
    image = poisson(spots(shape, places, fluxes, PSF) + SKY)
    result = pisdask.measure(image, PSF, keep_noise=True, **GIVEN, points=7.5)
    radius = 1.5 * result.settings["resolution"][0]
    sums = aperture_photometry(result.image - SKY, CircularAperture(places[:, ::-1], radius))["aperture_sum"]
    for flux in np.unique(fluxes):
        own = np.asarray(sums)[fluxes == flux]
        assert own.mean() == pytest.approx(flux, abs=3 * own.std() / np.sqrt(len(own)) + 0.003 * flux)


def test_sep_finds_no_more_in_blank_sky_than_on_a_smoothed_input():
    def found(image):
        sky = sep.Background(image := np.ascontiguousarray(image, np.float32))
        return len(sep.extract(image - sky.back(), 3, err=sky.globalrms))

    image = poisson(np.full((512, 512), SKY))
    kept = pisdask.restore(image, PSF, keep_noise=True, **GIVEN)
    assert found(kept) <= found(ndimage.gaussian_filter(image, 1)) > 0


@pytest.mark.parametrize("keep", [True, False])
def test_tiles_leave_no_seams_in_any_layer(keep):
    image = poisson(blurred(texture((96, 420), 300), PSF) + SKY)
    whole, tiled = (pisdask.measure(image, PSF, keep_noise=keep, tile=n, **GIVEN) for n in (512, 140))
    assert np.abs(tiled.image - whole.image).max() < 0.05 * np.median(whole.error)
    np.testing.assert_allclose(tiled.error, whole.error, rtol=0.05)
    np.testing.assert_allclose(tiled.residual, whole.residual, atol=0.02)


def test_no_error_is_given_where_no_value_was_measured():
    image = poisson(blurred(SCENE, PSF) + SKY)
    image[:40], image[100, 100] = 0, np.nan
    result = pisdask.measure(image, PSF, keep_noise=True, nodata=0, **GIVEN)
    for layer in (result.error, result.residual):
        np.testing.assert_array_equal(np.isnan(layer), ~(image > 0))
    assert result.error[40].mean() > 1.1 * result.error[60].mean()


def test_measure_lists_its_warnings_and_leaves_files_to_restore_file():
    with pytest.warns(pisdask.PisdaskWarning, match="single channel") as given:
        result = pisdask.measure(poisson(np.full((48, 48), SKY)), PSF, link_channels=True, layers=(), **GIVEN)
    assert (result.warnings, len(result.sources)) == ([str(own.message) for own in given], 0)
    with pytest.raises(pisdask.InputError, match=r"sources\.write"):
        pisdask.measure(SCENE, PSF, catalogue="stars.csv")
    with pytest.raises(pisdask.InputError, match="use measure"):
        pisdask.restore(SCENE, PSF, layers="error")
    with pytest.raises(pisdask.InputError, match="error or residual"):
        pisdask.measure(SCENE, PSF, layers="variance")
