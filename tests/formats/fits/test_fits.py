import bz2
import gzip
import pickle

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable, Sip
from fields import FIXED, P, flags, gaussian, load_zarr, poisson, star

import pisdask
from pisdask.formats.opening import open_image

RAMP = np.arange(40 * 50).reshape(40, 50)


def distorted_wcs():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN-SIP", "DEC--TAN-SIP"], [150.1, 2.2], [20.5, 31]
    wcs.wcs.cd = np.array([[-3e-5, 4e-5], [4e-5, 3e-5]])
    bend = np.array([[0, 0, 2e-4], [0, 1e-4, 0], [-3e-4, 0, 0]])
    wcs.sip = Sip(bend, bend.T, None, None, wcs.wcs.crpix)
    table = np.random.default_rng(0).normal(0, 0.3, (9, 9)).astype("f4")
    wcs.cpdis1, wcs.cpdis2 = (DistortionLookupTable(t, (1, 1), (1, 1), (8, 8)) for t in (table, table.T.copy()))
    return wcs


def sky_of(path, columns, rows):
    with fits.open(path) as hdus:
        return WCS(hdus[0].header, hdus).all_pix2world(columns, rows, 0)


@pytest.fixture
def field(tmp_path):
    hdus = distorted_wcs().to_fits(relax=True)
    hdus[0].data = poisson(star(1e4, 10)).astype("u2")
    hdus[0].header.update({"BUNIT": "adu", "OBJECT": "Barnard's star", "HIERARCH ESO DET CHIP": "one"})
    hdus.writeto(tmp_path / "field.fits", checksum=True)
    return tmp_path / "field.fits"


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "?"])
def test_every_type_survives_fits(cli, tmp_path, dtype):
    values = (RAMP - 700).astype(dtype)
    np.save(tmp_path / "in.npy", values)
    assert cli("convert", "in.npy", "out.FITS").code == cli("convert", "out.FITS", "back.zarr").code == 0
    with fits.open(tmp_path / "out.FITS") as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal(hdus[0].data, values)
    np.testing.assert_array_equal(load_zarr(tmp_path / "back.zarr"), values)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("kind", ["scaled", "rice", "wide rice", "degenerate"])
def test_reading_matches_astropy(cli, tmp_path, kind, pack):
    data = {"degenerate": RAMP[None, None], "wide rice": np.tile(RAMP, 90)}.get(kind, RAMP).astype("i2")
    hdu = fits.CompImageHDU(data) if "rice" in kind else fits.ImageHDU(data)
    if kind == "scaled":
        hdu.header.update(BSCALE=0.5, BZERO=10, BLANK=7)
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"TELESCOP": "ours"})), hdu]).writeto(tmp_path / "plain.fits")
    (tmp_path / "Étoile 1.dat").write_bytes(pack((tmp_path / "plain.fits").read_bytes()))
    expected = fits.getdata(tmp_path / "plain.fits")
    assert np.isnan(expected).sum() == (kind == "scaled")
    assert cli("convert", "Étoile 1.dat", "out.fits").code == 0
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits"), expected, strict=False)
    assert fits.getheader(tmp_path / "out.fits")["TELESCOP"] == "ours"
    image = pickle.loads(pickle.dumps(open_image(tmp_path / "Étoile 1.dat")))
    box = (*np.s_[0:1, 0:1][: data.ndim - 2], *np.s_[3:9, 20:41])
    np.testing.assert_array_equal(image.read(box), expected[box])


def test_blank_in_unsigned_data_is_nan(tmp_path):
    hdu = fits.PrimaryHDU(RAMP.astype("u2"))
    hdu.header["BLANK"] = 5 - 32768
    hdu.writeto(tmp_path / "in.fits")
    np.testing.assert_array_equal(open_image(tmp_path / "in.fits").read(), np.where(RAMP == 5, np.nan, RAMP))


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (0.5, 10.1)])
def test_a_blank_of_zero_is_nan(cli, tmp_path, kind, scale, zero):
    hdu = kind((RAMP % 7).astype("i2"))
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=0)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(tmp_path / "in.fits")
    assert cli("convert", "in.fits", "out.npy").code == 0
    np.testing.assert_allclose(np.load("out.npy"), np.where(RAMP % 7, RAMP % 7 * scale + zero, np.nan), 1e-6)


def test_several_images_are_listed_and_chosen(cli, tmp_path):
    hdus = [fits.ImageHDU(RAMP + i, name=name, ver=i // 2 + 1) for i, name in enumerate(["SCI", "ERR", "SCI", "ERR"])]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "two.fits")
    fits.HDUList([fits.PrimaryHDU(), *hdus[:2]]).writeto(tmp_path / "one.fits")
    cli("info", "two.fits").refused("--hdu", "SCI,1", "SCI,2")
    cli("info", "two.fits", "--hdu", "SCI").refused("matches 2")
    for number, arguments in enumerate([("two.fits", "--hdu", "sci,2"), ("two.fits", "--hdu", 2), ("one.fits",)]):
        assert cli("convert", *arguments, f"{number}.npy").code == 0
    assert [np.load(tmp_path / f"{number}.npy")[0, 0] for number in range(3)] == [2, 1, 0]


def test_tables_and_cut_files_are_refused(cli, tmp_path, field):
    fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.0])]).writeto(tmp_path / "table.fits")
    cli("info", "table.fits").refused("no image", "table")
    (tmp_path / "cut.fits").write_bytes(field.read_bytes()[:9000])
    cli("info", "cut.fits").refused("cut short")


@pytest.mark.parametrize(
    ("region", "corner", "shape"), [([], (0, 0), (64, 64)), (["--region", "10:50,23:"], (10, 23), (40, 41))]
)
def test_a_restored_file_keeps_its_sky(restore_cli, tmp_path, field, region, corner, shape):
    assert restore_cli(field, "out.fits", "--psf", "gaussian:sigma=0.36arcsec", *flags(FIXED), *region).code == 0
    rows, columns = np.array([0, 0, 1, 1]) * (shape[0] - 1), np.array([0, 1, 0, 1]) * (shape[1] - 1)
    expected = sky_of(field, columns + corner[1], rows + corner[0])
    np.testing.assert_allclose(sky_of(tmp_path / "out.fits", columns, rows), expected, atol=1e-9, rtol=0)
    data, header = fits.getdata(tmp_path / "out.fits", header=True)
    whole = pisdask.restore(fits.getdata(field), "gaussian:sigma=2", **FIXED)
    np.testing.assert_allclose(data, whole[corner[0] :, corner[1] :][: shape[0]], atol=1e-3 * whole.max())
    assert (header["BUNIT"], header["OBJECT"], header["ESO DET CHIP"]) == ("adu", "Barnard's star", "one")
    assert "Restored by pisdask" in str(header["HISTORY"])
    assert not {"BZERO", "CHECKSUM"} & set(header)
    assert (
        restore_cli(field, "out.fits", "--psf", "gaussian:sigma=0.36arcsec", *flags(FIXED), *region).json[
            "tiles_computed"
        ]
        == 0
    )


@pytest.mark.parametrize("between", ["a.zarr", "a.ome.zarr", "a.ome.tif"])
def test_the_sky_survives_other_formats(cli, tmp_path, field, between):
    assert cli("convert", field, between).code == cli("convert", between, "back.fits", "--region", "5:,7:").code == 0
    np.testing.assert_allclose(sky_of(tmp_path / "back.fits", [3], [4]), sky_of(field, [10], [9]), atol=1e-9, rtol=0)
    assert cli("info", between, "--json").json["pixel_size"]["x"] == {"value": pytest.approx(0.18), "unit": "arcsec"}


def test_an_oversampled_psf_is_resampled_by_its_pixel_size(restore_cli, tmp_path, field):
    fits.writeto(tmp_path / "fine.fits", gaussian(8, 8, size=65), fits.Header({"PIXSCALE": 0.045}))
    fits.writeto(tmp_path / "bare.fits", gaussian(8, 8, size=65))
    by_header = restore_cli(field, "a.zarr", "--psf", "fine.fits", *flags(FIXED))
    assert "warning: the PSF fine.fits: resampled" in by_header.err
    assert restore_cli(field, "b.zarr", "--psf", "bare.fits", "--psf-oversampling", 4, *flags(FIXED)).code == 0
    expected = pisdask.restore(fits.getdata(field), P, **FIXED)
    for name in ("a.zarr", "b.zarr"):
        np.testing.assert_allclose(load_zarr(tmp_path / name), expected, atol=0.1 * expected.max())
