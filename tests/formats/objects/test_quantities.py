import subprocess
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import Angle
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.utils.masked import Masked
from skies import DATA, ERROR, MASK, MEASURING, PSF, SOLVER, SPOILT, brightest, field, same, world

import pisdask
from pisdask import InputError, PisdaskWarning
from pisdask.images.value_units import unit_named

SKY = np.full(DATA.shape, 50.0)


def test_a_masked_quantity_comes_back_as_one():
    found = pisdask.measure(Masked(SPOILT * u.mJy, MASK), PSF * u.one, **MEASURING)
    expected = pisdask.measure(SPOILT, PSF, mask=MASK, **MEASURING)
    assert (found.image.unit, found.error.unit, found.residual.unit) == (u.mJy, u.mJy, u.one)
    np.testing.assert_array_equal(found.image.unmasked.value, expected.image)
    np.testing.assert_array_equal(found.error.mask, MASK)
    assert type(expected.image) is type(pisdask.restore(DATA * u.mJy, PSF, **SOLVER)) is np.ndarray


def test_a_unit_of_ones_own_is_kept():
    unit = u.def_unit("blips")
    found = pisdask.measure(DATA * unit, PSF, error=ERROR * unit, background=50 * unit, **MEASURING)
    assert (found.image.unit, str(found.sources["flux"].unit)) == (unit, "blips")


@pytest.mark.parametrize(
    ("given", "plain"),
    [
        ({"error": 1e3 * ERROR * u.mJy}, {"error": ERROR}),
        ({"error": StdDevUncertainty(1e3 * ERROR, unit="mJy")}, {"error": ERROR}),
        ({"variance": CCDData(1e6 * ERROR**2, unit="mJy2")}, {"variance": ERROR**2}),
        ({"background": 1e3 * SKY * u.mJy}, {"background": SKY}),
        ({"background": 5e4 * u.mJy, "saturation": 1.5 * u.kJy}, {"background": 50, "saturation": 1500}),
        (
            {"gain": 2e-3 * u.electron / u.mJy, "offset": [1e3] * u.mJy, "read_noise": 3 * u.electron},
            {"gain": 2, "offset": 1, "read_noise": 3},
        ),
        ({"resolution": Angle("0d0m0.6s").to(u.rad)}, {"resolution": 3}),
        ({"resolution": [3 * u.pix, 500 * u.mas]}, {"resolution": "3,2.5"}),
    ],
)
def test_options_are_converted_to_the_images_unit(given, plain):
    found = pisdask.measure(CCDData(DATA, unit="Jy", wcs=world()), PSF, **given, **MEASURING)
    expected = pisdask.measure(DATA, PSF, **plain, **MEASURING)
    same(found.image.data, expected.image)
    same(found.error.data, expected.error)


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (DATA * u.Jy, {"error": ERROR * u.s}, "--error is in s and the image in Jy; convert it to Jy"),
        (DATA * u.Jy, {"variance": ERROR * u.mJy}, "convert it to Jy2"),
        (DATA * u.Jy, {"variance": StdDevUncertainty(ERROR)}, "give it as --error"),
        (DATA * u.Jy, {"background": 3 * u.K}, "give it in Jy"),
        (DATA * u.adu, {"read_noise": 3 * u.adu}, "give it in electron"),
        (DATA * u.adu, {"gain": 3 * u.adu / u.electron}, "give it in electron / adu"),
        (DATA, {"background": 3 * u.Jy}, "image's unit is not known"),
        (DATA, {"iterations": 3 * u.s}, "give a plain number"),
        (DATA, {"resolution": 1 * u.arcsec}, "no pixel size"),
    ],
)
def test_what_cannot_be_converted_is_refused(image, options, words):
    with pytest.raises(InputError, match=words):
        pisdask.restore(image, PSF, **options)


@pytest.mark.parametrize(("image", "words"), [(DATA, "has no unit"), (DATA * u.ct, "image's own unit")])
def test_a_map_that_earlier_releases_took_as_it_was_still_is_with_a_warning(image, words):
    with pytest.warns(PisdaskWarning, match=words):
        found = pisdask.restore(image, PSF, variance=DATA * u.ct, **SOLVER)
    np.testing.assert_array_equal(found, pisdask.restore(DATA, PSF, variance=DATA, **SOLVER))


def test_an_exposure_divides_the_unit():
    found = pisdask.measure(DATA * u.ct, PSF, exposure=2 * SKY * u.s, gain=1, offset=0, read_noise=0, **MEASURING)
    assert (found.image.unit, found.sources["flux"].unit) == (u.ct / u.s,) * 2
    assert found.image.value.mean() == pytest.approx(DATA.mean() / 100, rel=0.01)
    assert brightest(found.sources)["flux"][0] == pytest.approx(200, rel=0.05)


def test_combine_converts_its_options_and_refuses_mixed_units():
    images, offsets = [DATA, field(1, corner=(-5, 9))], [(0, 0), (-5, 9)]
    expected = pisdask.combine(images, PSF, offsets, saturation=1500, error=ERROR, **SOLVER)
    options = SOLVER | {"saturation": 1.5 * u.kJy, "error": [ERROR * u.Jy, 1e3 * ERROR * u.mJy]}
    found = pisdask.combine(images * u.Jy, [PSF * u.one] * 2, offsets * u.pix, **options)
    same(found.to_value(u.Jy), expected)
    with pytest.raises(InputError, match="differ in their units"):
        pisdask.combine([DATA * u.Jy, DATA * u.mJy], PSF)


@pytest.mark.parametrize(
    ("text", "unit"),
    [("DN/S", u.DN / u.s), ("e-/sec", u.electron / u.s), ("JY/BEAM", u.Jy / u.beam), ("1e-3 Jy", u.mJy), ("", None)],
)
def test_the_spellings_of_headers_are_understood(text, unit):
    assert unit_named(text) == unit


def test_no_objects_library_is_imported_for_it():
    script = "import sys, pisdask; pisdask.restore, pisdask.measure, pisdask.combine; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"xarray", "astropy.nddata", "astropy.units", "IPython"} & set(loaded)
