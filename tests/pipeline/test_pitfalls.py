"""Faults that users of deconvolution tools run into, with everything on auto unless a setting is the point."""

import numpy as np
import pytest
from fields import COUNTS, FIXED, P, blurred, gaussian, poisson, star
from scipy import ndimage

import pisdask
from pisdask import InputError, PisdaskWarning
from pisdask.psf.prepare import prepare

noise_free = pytest.mark.filterwarnings("ignore:the data show no photon noise")
STAR = poisson(star(1e4, 10))


def peak_of(image):
    return np.unravel_index(np.nanargmax(image), image.shape)


@pytest.mark.parametrize("method", ["pis", "rl"])
def test_zeros_stay_zeros(method):
    np.testing.assert_allclose(pisdask.restore(np.zeros((40, 40)), P, method=method), 0, atol=1e-12)


@noise_free
@pytest.mark.parametrize("method", ["pis", "rl"])
@pytest.mark.parametrize(
    "image", [poisson(np.full((64, 64), 0.01)), star(1e7, 0).astype(np.float32)], ids=["faint", "bright"]
)
def test_extremes_stay_finite_and_non_negative(image, method):
    result = pisdask.restore(image, P, iterations=500, method=method)
    assert np.isfinite(result).all()
    assert result.min() >= 0
    assert result.sum() == pytest.approx(image.sum(), rel=0.02 if image.max() > 1e3 else 0.3)


@pytest.mark.parametrize("bad", [np.s_[20, 40], np.s_[:3], np.s_[:, 48:]], ids=["pixel", "border", "tile"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_only_bad_pixels_are_nan_afterwards(bad, value):
    image = star(1e4, 100)
    clean = pisdask.restore(image, P, **FIXED)
    image[bad] = value
    result = pisdask.restore(image, P, tile=(64, 16), **FIXED)
    np.testing.assert_array_equal(np.isnan(result), ~np.isfinite(image))
    assert np.nanmax(np.abs(result / clean - 1)) < 0.03


def test_negative_pixels_go_into_the_noise_model():
    sky, flux = [], []
    for seed in range(4):
        image = poisson(star(1e4, 0), seed) + np.random.default_rng(seed).normal(0, 3, (64, 64))
        result = pisdask.restore(image, P)
        sky.append(result[:16].mean())
        flux.append(result[22:43, 22:43].sum())
    assert abs(np.mean(sky)) < 0.15  # clipping at zero would leave 1.2
    assert np.mean(flux) == pytest.approx(1e4, rel=0.02)


def test_flat_stays_flat_beside_no_data():
    image = np.full((64, 64), 100.0)
    np.testing.assert_allclose(pisdask.restore(image, P), 100, rtol=1e-3)
    image[:, 40:] = 0
    np.testing.assert_allclose(pisdask.restore(image, P, nodata=0), image, rtol=1e-3)


def test_nothing_appears_on_the_far_edge():
    result = pisdask.restore(poisson(star(1e6, 10, at=(1, 32))), P)
    assert result[-8:].max() < 15
    assert peak_of(result) == (1, 32)


def test_a_saturated_star_is_a_peak():
    result = pisdask.restore(np.minimum(poisson(star(1e7, 10)), 65535), P, saturation=65535)
    assert peak_of(result) == (32, 32)
    assert result.sum() == pytest.approx(1e7, rel=0.1)


def test_a_masked_hot_pixel_leaves_no_moat():
    image, mask = poisson(np.full((64, 64), 100)), np.zeros((64, 64), bool)
    image[30, 30], mask[30, 30] = 6e4, True
    assert np.abs(pisdask.restore(image, P, mask=mask)[20:40, 20:40] - 100).max() < 6


def test_channels_and_time_points_stay_apart():
    image = np.zeros((2, 2, 64, 64), np.float32)
    image[0] = poisson(star(2e4, 2)), poisson(star(1e5, 10))
    image[1] = poisson(np.full((64, 64), 2)), poisson(np.full((64, 64), 10))
    result = pisdask.restore(image, P, axes="tcyx")
    assert result[0, 1].sum() / result[0, 0].sum() == pytest.approx(5, rel=0.02)
    assert result[1, 0].max() < 4
    assert result[1, 1].max() < 14


@pytest.mark.parametrize("kind", [">f4", ">u2", "i1", "f2", "f8", "u8", "fortran", "read-only", "strided"])
def test_any_array_layout_gives_the_same_result(kind):
    native = np.minimum(poisson(star(2e3, 5)), 127)
    layouts = {"fortran": np.asfortranarray, "read-only": np.copy, "strided": lambda a: a.repeat(2, 1)[:, ::2]}
    image = layouts[kind](native) if kind in layouts else native.astype(kind)
    image.flags.writeable = kind != "read-only"
    result = pisdask.restore(image, P)
    np.testing.assert_array_equal(result, pisdask.restore(native, P))
    np.testing.assert_array_equal(image, native)
    assert result.dtype == np.dtype("=f4")


@pytest.mark.parametrize(
    ("shape", "psf"),
    [((33, 35), P), ((101, 103), P), ((7, 9), P), ((1, 1), P), ((1, 40), P), ((3, 30, 30), gaussian(2, 1, 1))],
)
def test_the_shape_is_kept(shape, psf):
    result = pisdask.restore(poisson(np.full(shape, 50)), psf)
    assert result.shape == shape
    assert result.mean() == pytest.approx(50, rel=0.2)


def test_an_l_shaped_psf_leaves_the_star_in_place():
    psf = np.zeros((9, 9))
    psf[4, 4:], psf[4:7, 4], psf[4, 4] = 1, 1, 1.5
    result = pisdask.restore(poisson(star(1e5, 1, psf=psf / psf.sum())), psf)
    assert result[31:34, 31:34].sum() > 0.95e5
    assert peak_of(result) == (32, 32)


def test_an_even_psf_is_centred_at_half_its_size():
    np.testing.assert_array_equal(*(pisdask.restore(STAR, psf, **FIXED) for psf in (np.pad(P, (1, 0)), P)))
    with pytest.warns(PisdaskWarning, match="--psf-recenter"):
        assert peak_of(pisdask.restore(STAR, np.pad(P, (0, 1)), **FIXED)) == (33, 33)


def test_a_psf_off_centre_is_named_and_recentred_on_request():
    corner, off = np.fft.ifftshift(np.pad(P, 8)), np.pad(P, ((6, 0), (0, 4)))
    with pytest.raises(InputError, match=r"corner.*--psf-recenter"):
        pisdask.restore(STAR, corner, **FIXED)
    with pytest.warns(PisdaskWarning, match=r"\(\+3.0, -2.0\) px"):
        pisdask.restore(STAR, off, **FIXED)
    for psf in (corner, off):
        np.testing.assert_allclose(prepare(psf, "psf", recenter=True).kernel, P, atol=1e-9)


def test_a_psf_is_normalised_and_cleaned():
    scaled = prepare(100 * P, "psf")
    np.testing.assert_allclose(scaled.kernel, P)
    assert "normalised" in str(scaled)
    wide = np.pad(P, 10)
    noise = np.random.default_rng(0).normal(0, 1e-4, wide.shape)
    for psf, said in (
        (wide + noise, "negative"),
        (1e4 * P + 100, "pedestal"),
        (1e4 * (wide + noise) + 100, "pedestal"),
    ):
        with pytest.warns(PisdaskWarning) as caught:
            kernel = prepare(psf, "psf").kernel
        assert said in str(caught[0].message)
        assert kernel.min() >= 0
        assert kernel.max() == pytest.approx(P.max(), rel=0.015)


@pytest.mark.parametrize("psf", [np.zeros((9, 9)), np.where(P.max() == P, np.nan, P), -P, np.ones(9), P + 0j])
def test_an_unusable_psf_is_refused(psf):
    with pytest.raises(InputError, match="PSF"):
        pisdask.restore(STAR, psf)


def test_a_psf_among_zeros_is_cropped():
    np.testing.assert_allclose(prepare(np.pad(P, 121), "psf").kernel, P)


@noise_free
def test_noise_free_data_are_sharpened_with_a_warning():
    scene = ndimage.gaussian_filter(np.random.default_rng(0).random((96, 96)) < 0.01, 1, output=float)
    with pytest.warns(PisdaskWarning, match="noise"):
        result = pisdask.restore(blurred(scene), P)
    assert np.linalg.norm(result - scene) < 0.5 * np.linalg.norm(blurred(scene) - scene)


def test_a_masked_array_is_read_as_nan():
    image = np.ma.masked_greater(STAR, 380)
    with pytest.warns(PisdaskWarning, match="centre on NaN"):
        np.testing.assert_array_equal(np.isnan(pisdask.restore(image, P, **COUNTS)), image.mask)
