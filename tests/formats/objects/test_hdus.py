import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from skies import DATA, ERROR, MASK, MEASURING, PSF, SOLVER, SPOILT, brightest, field, same, world

import pisdask
from pisdask import InputError, PisdaskWarning
from pisdask.formats.opening import as_image, open_image


def exposure(data=SPOILT, wcs=None):
    """As JWST writes one. Bit 4 of its DQ is harmless."""
    header = (wcs or world()).to_header()
    header["BUNIT"] = "ELECTRONS/S"
    first = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "JWST"}))
    quality = fits.ImageHDU((MASK + 4).astype(np.uint32), name="DQ")
    return fits.HDUList([first, fits.ImageHDU(data, header, "SCI"), fits.ImageHDU(ERROR, name="ERR"), quality])


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("dtype", "cards"),
    [
        ("i2", {"BZERO": 32768}),
        ("i2", {"BZERO": 32768, "BLANK": 50}),
        ("i2", {"BSCALE": 0.5, "BZERO": 7, "BLANK": 50}),
        ("i4", {"BLANK": 0}),
        ("u1", {"BZERO": -128}),
        ("f4", {"BSCALE": 2.0}),
    ],
)
def test_stored_values_are_read_as_from_the_file(tmp_path, kind, dtype, cards):
    stored = kind(np.where(MASK, 0, DATA % 200).astype(dtype))
    stored.header.update(cards)
    fits.HDUList([fits.PrimaryHDU(), stored]).writeto(path := tmp_path / "a.fits")
    expected = open_image(path).read()
    assert np.isnan(expected).any() == ("BLANK" in cards)
    for options in ({}, {"do_not_scale_image_data": True}):
        with fits.open(path, **options) as hdus:
            header = hdus[1].header.tostring()
            np.testing.assert_array_equal(as_image(hdus[1], "it").read(), expected)
            assert hdus[1].header.tostring() == header
            assert hdus[1].data is not None
            np.testing.assert_array_equal(as_image(hdus, "it").read(), expected)


def test_pixels_that_were_changed_since_opening_count(tmp_path):
    fits.PrimaryHDU(DATA.astype(np.uint16)).writeto(tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits") as hdus:
        hdus[0].data = hdus[0].data.astype(np.int16) - 40
        np.testing.assert_array_equal(as_image(hdus, "it").read(), DATA - 40)


def test_a_list_brings_its_maps_and_comes_back_with_its_layers(tmp_path):
    given = exposure()
    headers = [hdu.header.tostring() for hdu in given]
    options = MEASURING | {"region": "4:50,6:58"}
    found = pisdask.measure(given, PSF, **options)
    expected = pisdask.measure(SPOILT, PSF, error=ERROR, mask=MASK, **options)
    assert [hdu.header.tostring() for hdu in given] == headers
    found.image.writeto(tmp_path / "out.fits", output_verify="exception")
    with fits.open(tmp_path / "out.fits") as back:
        assert [hdu.name for hdu in back] == ["PRIMARY", "SCI", "ERR", "RESID", "MASK"]
        for name, plane in (("SCI", expected.image), ("ERR", expected.error), ("MASK", MASK[4:50, 6:58])):
            np.testing.assert_array_equal(back[name].data, plane)
        assert [hdu.header.get("BUNIT") for hdu in back[1:4]] == ["ELECTRONS/S", "ELECTRONS/S", None]
        assert back[0].header["TELESCOP"] == "JWST"
        assert WCS(back["ERR"].header).pixel_to_world(0, 0).separation(world().pixel_to_world(6, 4)).arcsec < 1e-6
    assert found.sources["flux"].unit == u.electron / u.s
    np.testing.assert_array_equal(found.error.data, expected.error)


@pytest.mark.parametrize(
    ("kind", "back"), [(fits.PrimaryHDU,) * 2, (fits.ImageHDU,) * 2, (fits.CompImageHDU, fits.ImageHDU)]
)
def test_one_hdu_comes_back_as_one(kind, back):
    found = pisdask.measure(kind(DATA, fits.Header({"OBJECT": "M31"})), PSF, **MEASURING).image
    assert (type(found), found.header["OBJECT"]) == (back, "M31")
    np.testing.assert_array_equal(found.data, pisdask.measure(DATA, PSF, **MEASURING).image)


def test_hdu_chooses_an_image_with_its_own_maps():
    planes = ("SCI", 1, field(1)), ("WHT", 1, ERROR), ("SCI", 2, DATA), ("WHT", 2, ERROR**-2)
    given = fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(data, name=name, ver=n) for name, n, data in planes)])
    expected = pisdask.restore(DATA, PSF, weight=ERROR**-2, **SOLVER)
    np.testing.assert_array_equal(pisdask.restore(given, PSF, hdu=("SCI", 2), **SOLVER), expected)
    with pytest.raises(InputError, match=r"holds 4 images.*--hdu"):
        pisdask.restore(given, PSF)
    with pytest.raises(InputError, match="hdu applies to"):
        pisdask.restore(given[1], PSF, hdu=1)


@pytest.mark.slow
def test_hdus_serve_as_maps_and_psf_also_for_a_file(tmp_path, scheduler):
    flags = fits.ImageHDU(2 * MASK.astype(np.int16) + 32, fits.Header({"MP_SAT": 1, "HIERARCH MP_DETECTED": 5}))
    psf, error = (fits.HDUList([fits.PrimaryHDU(data)]) for data in (PSF, ERROR))
    sky = np.full(DATA.shape, 50.0)
    maps = {"mask": flags, "error": error, "background": fits.HDUList([fits.PrimaryHDU(sky)])}
    expected = pisdask.restore(SPOILT, PSF, mask=MASK, error=ERROR, background=sky, **SOLVER)
    np.testing.assert_array_equal(pisdask.restore(fits.PrimaryHDU(SPOILT), psf, **maps, **SOLVER), expected)
    np.save(tmp_path / "in.npy", SPOILT)
    options = SOLVER | {"threads": None, "scheduler": scheduler, "report": tmp_path / "report.html"}
    pisdask.restore_file(tmp_path / "in.npy", tmp_path / "out.npy", psf, **maps, **options)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)


def test_lookup_tables_follow_a_region_and_their_lack_is_named():
    bent, table = world(), np.outer(np.arange(8), np.ones(8)).astype(np.float32) / 4
    bent.cpdis1 = bent.cpdis2 = DistortionLookupTable(table, (1, 1), (1, 1), (8, 8))
    (given := bent.to_fits())[0].data = DATA
    found = pisdask.measure(given, PSF, region="4:50,6:58", **MEASURING)
    expected = bent.pixel_to_world(26, 34)
    assert WCS(found.image[0].header, found.image).pixel_to_world(20, 30).separation(expected).arcsec < 1e-6
    with pytest.warns(PisdaskWarning, match="lookup tables"):
        assert "ra" in pisdask.measure(given[0], PSF, **MEASURING).sources.colnames


def test_a_closed_file_is_named(tmp_path):
    exposure().writeto(tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits") as hdus:
        unread = hdus[1]
    with pytest.raises(InputError, match="keep its file open"):
        pisdask.restore(unread, PSF)
    with fits.open(tmp_path / "a.fits", memmap=False) as hdus:
        kept = hdus[1].data
    with pytest.warns(PisdaskWarning, match="closed before its end"):
        np.testing.assert_array_equal(as_image(hdus, "it").read(), kept)


@pytest.mark.slow
def test_combining_lists_gives_what_their_files_give(tmp_path, scheduler):
    paths = [tmp_path / "a.fits", tmp_path / "b.fits"]
    exposure().writeto(paths[0])
    exposure(field(1, corner=(-5, 9)), world((-5, 9))).writeto(paths[1])
    fits.writeto(tmp_path / "psf.fits", PSF)
    expected = pisdask.combine(paths, PSF, **SOLVER)
    with fits.open(paths[0]) as one, fits.open(paths[1]) as two, fits.open(tmp_path / "psf.fits") as psf:
        found = pisdask.combine([one, two], [psf, psf], layers="coverage", **SOLVER)
        options = SOLVER | {"threads": None, "scheduler": scheduler, "psf_refine": True}
        pisdask.combine_files([one, two], tmp_path / "out.fits", [psf, PSF], **options)
    np.testing.assert_array_equal(found.image["SCI"].data, expected)
    same(fits.getdata(tmp_path / "out.fits"), pisdask.combine(paths, PSF, psf_refine=True, **SOLVER))
    star = brightest(found.sources)[0]
    assert WCS(found.image["SCI"].header).world_to_pixel_values(star["ra"], star["dec"]) == pytest.approx(
        (14, 17), 0.01
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pisdask.errors.PisdaskWarning")
@pytest.mark.parametrize(("image", "psf"), [("jwst_nircam_image", "jwst_nircam_psf"), ("decam_image", "decam_psfex")])
def test_real_files_give_the_same_once_opened(samples, tmp_path, scheduler, image, psf):
    image, psf = (samples / "astro" / f"{name}.fits" for name in (image, psf))
    pisdask.restore_file(image, tmp_path / "out.fits", psf, scheduler=scheduler, **SOLVER | {"threads": None})
    with fits.open(image) as hdus, fits.open(psf) as kernel:
        np.testing.assert_array_equal(pisdask.restore(hdus, kernel, **SOLVER), fits.getdata(tmp_path / "out.fits"))
