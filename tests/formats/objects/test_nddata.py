import copy

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    NDDataRef,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from astropy.wcs import WCS, Sip
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS
from fields import gaussian
from skies import DATA, ERROR, MASK, MEASURING, PSF, SOLVER, SPOILT, STARS, brightest, field, same, world

import pisdask
from pisdask import InputError, PisdaskWarning


def ccd(**more):
    return CCDData(
        **{"data": SPOILT, "unit": "Jy", "mask": MASK, "uncertainty": StdDevUncertainty(ERROR), "wcs": world()} | more
    )


def apart(sources, expected):
    return SkyCoord(sources["ra"], sources["dec"]).separation(expected).arcsec.max()


def test_it_gives_what_its_file_gives(tmp_path, scheduler):
    given = ccd(meta={"FILTER": "r"})
    given.write(tmp_path / "in.fits")
    options = MEASURING | {"resolution": "0.7arcsec", "region": "4:50,6:58", "layers": "error,residual"}
    found = pisdask.measure(given, PSF, **options)
    del options["threads"]
    pisdask.restore_file(tmp_path / "in.fits", tmp_path / "out.fits", PSF, scheduler=scheduler, **options)
    expected = CCDData.read(tmp_path / "out.fits", hdu_uncertainty="ERR")
    np.testing.assert_array_equal(found.image.data, expected.data)
    np.testing.assert_array_equal(found.image.uncertainty.array, expected.uncertainty.array)
    np.testing.assert_array_equal(found.residual.data, fits.getdata(tmp_path / "out.fits", "RESID"))
    assert found.image.wcs.pixel_to_world(3, 4).separation(expected.wcs.pixel_to_world(3, 4)).arcsec < 1e-6


@pytest.mark.parametrize(
    ("uncertainty", "option"),
    [
        (StdDevUncertainty(1e3 * ERROR, unit="mJy"), {"error": ERROR}),
        (VarianceUncertainty(1e6 * ERROR**2, unit="mJy2"), {"variance": ERROR**2}),
        (InverseVariance(1e-6 / ERROR**2, unit="mJy-2"), {"weight": ERROR**-2}),
    ],
)
def test_every_uncertainty_is_read_in_its_own_unit(uncertainty, option):
    found = pisdask.measure(CCDData(DATA, unit="Jy", uncertainty=uncertainty), PSF, **MEASURING)
    expected = pisdask.measure(DATA, PSF, **option, **MEASURING)
    same(found.image.data, expected.image)
    same(found.error.data, expected.error)
    assert found.settings["gain"] == pytest.approx(expected.settings["gain"], rel=1e-2)
    assert not np.allclose(expected.error, pisdask.measure(DATA, PSF, **MEASURING).error, rtol=0.1)


def test_an_unknown_uncertainty_is_not_guessed():
    given, plain = NDData(DATA, uncertainty=UnknownUncertainty(ERROR**2)), pisdask.restore(DATA, PSF, **SOLVER)
    with pytest.warns(PisdaskWarning, match="UnknownUncertainty of the image is not used"):
        np.testing.assert_array_equal(pisdask.restore(given, PSF, **SOLVER), plain)
    np.testing.assert_array_equal(
        pisdask.restore(given, PSF, variance=given.uncertainty, **SOLVER),
        pisdask.restore(DATA, PSF, variance=ERROR**2, **SOLVER),
    )


def test_restore_returns_a_plain_array_with_nan_at_masked_pixels():
    found = pisdask.restore(ccd(), PSF, **SOLVER)
    assert (type(found), found.dtype) == (np.ndarray, np.float32)
    np.testing.assert_array_equal(found, pisdask.restore(np.ma.array(SPOILT, mask=MASK), PSF, error=ERROR, **SOLVER))
    assert np.isnan(pisdask.restore(ccd(), PSF, mask=MASK[::-1], **SOLVER)[MASK]).all()


def test_options_replace_or_decline_what_it_brings():
    declined = pisdask.restore(ccd(), PSF, error="none", mask="none", **SOLVER)
    np.testing.assert_array_equal(declined, pisdask.restore(SPOILT, PSF, **SOLVER))
    options = MEASURING | {"variance": DATA, "mask": MASK | MASK[::-1]}
    found = pisdask.measure(ccd(), PSF, **options).image
    np.testing.assert_array_equal(found.data, pisdask.measure(SPOILT, PSF, **options).image)
    np.testing.assert_array_equal(found.mask, options["mask"])


def test_mask_bits_choose_among_the_flags_of_its_mask():
    found = pisdask.measure(NDData(SPOILT, mask=4 * MASK + 1), PSF, mask_bits=4, **MEASURING).image
    np.testing.assert_array_equal(found.mask, MASK)


@pytest.mark.parametrize("kind", [CCDData, NDData, NDDataRef])
def test_measure_gives_back_its_kind_and_leaves_it_unchanged(kind):
    meta = {"object": "M31", "steps": ["flat"], "LTV1": 0.0, "a rather long name": 0.1 + 0.2, 7: None, "END": 1}
    given = kind(SPOILT, unit="mJy", mask=MASK, uncertainty=VarianceUncertainty(ERROR**2), wcs=world(), meta=meta)
    before = copy.deepcopy(given)
    found = pisdask.measure(given, PSF, region=np.s_[4:50, 6:58], **MEASURING)
    assert [type(own) for own in (found.image, found.error, found.residual)] == [kind] * 3
    assert [found.image.unit, found.error.unit, found.sources["flux"].unit] == [u.mJy] * 3
    assert found.residual.unit == u.one
    assert found.image.meta == before.meta | {"LTV1": -6}
    np.testing.assert_array_equal(found.image.mask, MASK[4:50, 6:58])
    np.testing.assert_array_equal(found.image.uncertainty.array, found.error.data)
    stars = brightest(found.sources)
    assert apart(stars, world().pixel_to_world(*STARS.T[::-1])) < 0.02
    assert apart(stars, found.error.wcs.pixel_to_world(stars["x"].value, stars["y"].value)) < 1e-6
    assert (given.meta, given.wcs.to_header()) == (before.meta, before.wcs.to_header())
    assert found.image.meta["steps"] is not given.meta["steps"]
    np.testing.assert_array_equal(given.data, before.data)


def test_its_settings_repeat_a_measurement():
    found = pisdask.measure(ccd(), "gaussian:sigma=0.28arcsec", **MEASURING)
    same(pisdask.measure(ccd(), **found.settings).image.data, found.image.data)


def test_a_result_can_be_written_and_its_beam_is_the_new_one(tmp_path):
    header = fits.Header({"BMAJ": 0.6 / 3600, "BMIN": 0.6 / 3600, "BPA": 0.0})
    found = pisdask.measure(ccd(meta=header, unit="Jy/beam"), PSF, resolution=0.8 * u.arcsec, **MEASURING)
    found.image.write(tmp_path / "out.fits")
    back = CCDData.read(tmp_path / "out.fits")
    assert (back.header["BMAJ"] * 3600, header["BMAJ"] * 3600) == pytest.approx((0.8, 0.6))
    assert (back.unit, back.mask.sum(), type(back.uncertainty)) == (u.Jy / u.beam, 3, StdDevUncertainty)


def test_its_own_psf_is_the_default():
    expected = pisdask.restore(DATA, PSF, **SOLVER)
    np.testing.assert_array_equal(pisdask.restore(NDData(DATA, psf=PSF), **SOLVER), expected)
    np.testing.assert_array_equal(pisdask.restore(NDData(DATA, psf=PSF.T), PSF, **SOLVER), expected)
    with pytest.raises(InputError, match="psf is missing"):
        pisdask.restore(NDData(DATA))


@pytest.mark.parametrize("wrap", [lambda psf, wcs: NDData(psf, wcs=wcs), lambda p, w: fits.ImageHDU(p, w.to_header())])
def test_a_psf_brings_its_pixel_size(wrap):
    fine, wcs = gaussian(2.8, 2.8), world()
    wcs.wcs.cd /= 2
    with pytest.warns(PisdaskWarning, match="resampled"):
        expected = pisdask.restore(DATA, fine, psf_oversampling=2, **SOLVER)
    with pytest.warns(PisdaskWarning, match="0.2 arcsec and the PSF's 0.1 arcsec"):
        same(pisdask.restore(NDData(DATA, wcs=world()), [wrap(fine, wcs)], **SOLVER), expected)


def test_a_wcs_that_is_not_of_fits_is_followed_and_given_back():
    bent, terms = world(), np.zeros((3, 3))
    terms[2, 0] = 1e-3
    bent.sip, bent.wcs.ctype = Sip(terms, terms.T, None, None, bent.wcs.crpix), ["RA---TAN-SIP", "DEC--TAN-SIP"]
    given = NDData(DATA, wcs=HighLevelWCSWrapper(SlicedLowLevelWCS(bent, np.s_[3:, 5:])))
    found = pisdask.measure(given, PSF, region="4:50,6:58", resolution="0.7arcsec", **MEASURING)
    stars = brightest(found.sources)
    expected = bent.pixel_to_world(stars["x"].value + 11, stars["y"].value + 7)
    assert apart(stars, expected) < 0.002
    assert found.image.wcs.pixel_to_world(stars["x"].value, stars["y"].value).separation(expected).arcsec.max() < 1e-6


def test_a_wcs_that_cannot_be_followed_is_named():
    given = NDData(DATA, wcs=HighLevelWCSWrapper(SlicedLowLevelWCS(WCS(naxis=3), 0)))
    with pytest.warns(PisdaskWarning, match="no pixel size"):
        found = pisdask.measure(given, PSF, region="4:50,6:58", **MEASURING)
    assert found.image.wcs.pixel_to_world(0, 0) == given.wcs.pixel_to_world(6, 4)


def test_combine_aligns_by_the_wcs_and_gives_that_of_its_grid():
    first = CCDData(SPOILT, unit="adu", mask=MASK, wcs=world(), psf=PSF)
    second = CCDData(field(1, corner=(-5, 9)), unit="adu", wcs=world((-5, 9)), psf=PSF)
    found = pisdask.combine([first, second], layers="error,coverage", keep_positions=True, **MEASURING)
    assert (type(found.image), found.image.shape, found.image.unit) == (CCDData, (61, 69), u.adu)
    assert found.coverage.unit == u.one
    stars, expected = brightest(found.sources), world().pixel_to_world(*STARS.T[::-1])
    assert apart(stars, expected) < 0.02
    np.testing.assert_allclose(found.image.wcs.world_to_pixel(expected)[::-1], (STARS + np.array([5, 0])).T, atol=1e-6)
    np.testing.assert_array_equal(found.image.mask, found.coverage.data == 0)
    assert found.image.mask[25:28, 8].all()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (NDData(DATA, mask=MASK[:9]), "the mask of the image is 9"),
        (NDData(DATA, uncertainty=StdDevUncertainty(ERROR[:9])), "uncertainty of the image is 9.*--error none"),
        (NDData(DATA[0]), "2 or more axes"),
        (NDData(np.stack([DATA] * 3, -1)), "colour or x"),
    ],
)
def test_refusals(given, words):
    with pytest.raises(InputError, match=words):
        pisdask.measure(given, PSF)
