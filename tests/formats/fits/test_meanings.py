"""Cards that change what the pixels mean."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from fields import FIXED, flags, poisson, star

from pisdask import PisdaskWarning
from pisdask.formats.opening import open_image

IMAGE = poisson(star(2e5, 5)).astype("f4")
RUN = ("--psf", "gaussian:sigma=2", *flags(FIXED))
SOFT = {"BSOFTEN": 95.0, "BOFFSET": 2.5}


def test_pan_starrs_stacks_are_linear_and_stay_so(cli):
    flux = np.geomspace(1, 1e5, 64).reshape(8, 8) - 30
    stored = np.rint((2.5 * np.log10(np.e) * np.arcsinh((flux - 2.5) / 95 / 2) - 3.5) / 2e-4).astype("i2")
    stored[0, 0] = 32767
    hdu = fits.CompImageHDU(stored, fits.Header(SOFT))
    hdu.header.update(BZERO=3.5, BSCALE=2e-4, BLANK=32767)
    hdu.writeto("stack.fits")
    assert cli("convert", "stack.fits", "linear.fits").code == 0
    flux[0, 0] = np.nan
    for name in ("stack.fits", "linear.fits"):
        np.testing.assert_allclose(open_image(name).read(), flux, rtol=2e-4, atol=0.02)
    assert not SOFT.keys() & fits.getheader("linear.fits").keys()


def test_softening_that_cannot_be_meant_is_named(cli):
    fits.writeto("cutout.fits", IMAGE, fits.Header(SOFT))
    with pytest.warns(PisdaskWarning, match="taken as linear"):
        np.testing.assert_array_equal(open_image("cutout.fits").read(), IMAGE)
    fits.writeto("half.fits", IMAGE, fits.Header({"BSOFTEN": 95.0}))
    cli("info", "half.fits").refused("BSOFTEN = 95.0 and BOFFSET = None", "mend")


def test_another_instruments_boffset_means_nothing(tmp_path):
    fits.writeto(tmp_path / "in.fits", IMAGE, fits.Header({"BOFFSET": "off"}))
    np.testing.assert_array_equal(open_image(tmp_path / "in.fits").read(), IMAGE)


def test_a_colour_mosaic_is_refused_wherever_it_would_be_blurred(cli):
    fits.writeto("raw.fits", IMAGE, fits.Header({"BAYERPAT": "RGGB"}))
    assert cli("convert", "raw.fits", "part.fits", "--region", "2:60,3:60").code == 0
    assert [fits.getval("part.fits", f"{axis}BAYROFF") for axis in "XY"] == [1, 0]
    assert cli("convert", "part.fits", "part.ome.zarr").code == 0
    for name in ("raw.fits", "part.ome.zarr"):
        cli("restore", name, "out.fits", *RUN).refused("BAYERPAT = RGGB", "split it")
    cli("psf", "extract", "raw.fits", "psf.fits").refused("BAYERPAT")
    fits.writeto("grey.fits", IMAGE, fits.Header({"BAYERPAT": "INVALID"}))
    fits.writeto("colours.fits", np.array([IMAGE] * 3), fits.Header({"BAYERPAT": "RGGB"}))
    assert [cli("restore", name, "out.fits", *RUN, "--dry-run").code for name in ("grey.fits", "colours.fits")] == [
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("name", "columns", "cards", "hint"),
    [
        ("EVENTS", "RA DEC", {}, "bin it"),
        ("T", "x y energy", {}, "bin it"),
        ("T", "I", {"PIXTYPE": "HEALPIX"}, "project"),
    ],
)
def test_a_table_of_the_sky_gets_a_hint(cli, name, columns, cards, hint):
    made = [fits.Column(column, "E", array=[1.0]) for column in columns.split()]
    fits.BinTableHDU.from_columns(made, fits.Header(cards), name=name).writeto("in.fits")
    cli("restore", "in.fits", "out.fits", *RUN).refused("holds no image", hint)


def radio_map(unit):
    world = WCS(naxis=2)
    world.wcs.ctype, world.wcs.cdelt, world.wcs.crota = ["RA---SIN", "DEC--SIN"], [-1e-3, 1e-3], [0, 30]
    header = world.to_header()
    header.update(BUNIT=unit, BMAJ=4.71e-3, BMIN=4.71e-3, BPA=10.0)
    fits.writeto("in.fits", IMAGE, header)
    return WCS(header)


def janskys(name):
    values, header = fits.getdata(name, header=True)
    return values.sum(dtype=float) / (header["BMAJ"] * header["BMIN"])


@pytest.mark.parametrize("options", [[], ["--keep-noise", "--layers", "error", "--report", "out.html"]])
def test_a_new_beam_is_in_the_header_and_in_the_unit(restore_cli, options):
    world = radio_map("Jy/beam")
    outcome = restore_cli("in.fits", "out.fits", *RUN, "--resolution", "3,4", *options)
    assert outcome.json["flux_ratio"] == pytest.approx(1, abs=0.01)
    header, (middle, along_x) = fits.getheader("out.fits"), world.pixel_to_world([0, 1], [0, 0])
    assert (header["BMAJ"], header["BMIN"], header["BUNIT"]) == (pytest.approx(4e-3), pytest.approx(3e-3), "Jy/beam")
    assert header["BPA"] == pytest.approx(middle.position_angle(along_x).to_value(units.deg) % 180, abs=0.01)
    assert janskys("out.fits") == pytest.approx(janskys("in.fits"), rel=0.01)


@pytest.mark.parametrize(("unit", "beam"), [("JY/BEAM", 4.71e-3), ("K", None)])
def test_without_a_new_beam_the_old_one_stays_only_for_the_unit(restore_cli, unit, beam):
    radio_map(unit)
    assert "--resolution sets a new" in restore_cli("in.fits", "out.fits", *RUN).err
    assert fits.getheader("out.fits").get("BMAJ") == beam
    assert fits.getdata("out.fits").sum() == pytest.approx(IMAGE.sum(), rel=0.01)
