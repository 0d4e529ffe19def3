"""FITS checksums, and the cards that an extension inherits."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from specimens import STACK

from pisdask import limits

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0, "CRPIX1": 3.0, "CRPIX2": 4.0}
CD = {"CD1_1": -3e-5, "CD1_2": 4e-5, "CD2_1": 4e-5, "CD2_2": 3e-5}
LOOKALIKES = {"AP_RAD": 3.5, "BP_FILE": "bad.pl", "A_TEMP": -110, "B_MAG": 12.5, "PC1": "dome", "CD2DARK": 1}


def summed(path, kind):
    hdus = [kind(STACK)] if kind is fits.PrimaryHDU else [fits.PrimaryHDU(), kind(STACK)]
    hdus[-1].header["OBJECT"] = "before"
    fits.HDUList(hdus).writeto(path, checksum=True)
    with fits.open(path, disable_image_compression=True) as written:
        return bytearray(path.read_bytes()), written.fileinfo(len(hdus) - 1)["datLoc"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU])
def test_a_wrong_datasum_is_named_and_an_edited_header_is_not(cli, tmp_path, kind, pack):
    content, start = summed(path := tmp_path / "in.fits", kind)
    path.write_bytes(pack(content.replace(b"before", b"edited")))
    assert cli("info", path).err == ""
    content[start + 1000] ^= 1
    path.write_bytes(pack(content))
    assert "does not match its DATASUM" in cli("info", path).err


def test_a_datasum_that_would_take_too_long_is_said_to_be_untested(cli, tmp_path, monkeypatch):
    summed(tmp_path / "in.fits", fits.PrimaryHDU)
    monkeypatch.setattr(limits, "DATASUM_BYTES", 1000)
    assert "not tested" in cli("info", "in.fits").err


def test_a_flipped_bit_in_gzip_is_refused(cli, tmp_path):
    packed = bytearray(gzip.compress(summed(tmp_path / "in.fits", fits.PrimaryHDU)[0], 0))
    packed[4000] ^= 1
    (tmp_path / "in.fits.gz").write_bytes(packed)
    cli("info", "in.fits.gz").refused("damaged")


@pytest.mark.parametrize("tail", [bytes(2880), b"downloaded from somewhere\n", None], ids=["zeros", "text", "unpadded"])
def test_an_untidy_end_is_no_damage(cli, tmp_path, tail):
    content, start = summed(tmp_path / "in.fits", fits.PrimaryHDU)
    (tmp_path / "in.fits").write_bytes(content + tail if tail else content[: start + STACK.nbytes])
    assert "warning" not in cli("convert", "in.fits", "out.npy").err
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), STACK)


def converted_header(cli, tmp_path, primary, own, kind=fits.ImageHDU, primary_data=None):
    extension = kind(STACK[0], name="SCI")
    extension.header.update(own)
    fits.HDUList([fits.PrimaryHDU(primary_data, fits.Header(primary)), extension]).writeto(tmp_path / "in.fits")
    assert cli("convert", "in.fits", "out.fits", "--hdu", 1, "--region", "2:,5:").code == 0
    return fits.getheader(tmp_path / "out.fits")


@pytest.mark.parametrize(
    ("own", "expected", "options"),
    [
        ({}, SKY | CD, {}),
        ({}, SKY | CD, {"kind": fits.CompImageHDU}),
        ({}, SKY | CD, {"primary_data": STACK[1]}),
        ({"CRPIX1": -2000.0}, SKY | CD | {"CRPIX1": -2000.0}, {}),
        ({"CD1_1": -1e-4, "CD2_2": 1e-4}, SKY | {"CD1_1": -1e-4, "CD2_2": 1e-4}, {}),
        ({"CDELT1": -1e-4, "CDELT2": 1e-4}, SKY | {"CDELT1": -1e-4, "CDELT2": 1e-4}, {}),
        ({"CD1_1A": 1.0}, SKY | CD, {}),
    ],
)
def test_an_inherited_sky_is_kept_and_never_mixed_with_the_extensions_own(cli, tmp_path, own, expected, options):
    header = converted_header(cli, tmp_path, SKY | CD, own | {"INHERIT": True}, **options)
    wanted = WCS(fits.Header(expected))
    np.testing.assert_allclose(WCS(header).wcs_pix2world([[1, 1]], 0), wanted.wcs_pix2world([[6, 3]], 0), rtol=1e-12)


@pytest.mark.parametrize(
    ("own", "kept"), [({"INHERIT": True}, LOOKALIKES | SKY), ({}, LOOKALIKES), ({"INHERIT": False}, {})]
)
def test_cards_that_only_look_like_a_wcs_are_inherited(cli, tmp_path, own, kept):
    header = converted_header(cli, tmp_path, LOOKALIKES | SKY, own)
    assert {keyword for keyword in LOOKALIKES | SKY if keyword in header} == set(kept)
