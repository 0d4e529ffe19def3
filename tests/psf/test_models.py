import numpy as np
import pytest
from astropy.modeling import models as reference
from fields import gaussian
from scipy import special

from pisdask.psf import geometry
from pisdask.psf.models import model
from pisdask.psf.prepare import prepare

OPTICS = "na=0.3,ni=1.0,wavelength=500nm,pixel=0.5,0.1,0.1um"


def offsets(kernel):
    return [index - n // 2 for index, n in zip(np.indices(kernel.shape), kernel.shape, strict=True)]


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("gaussian:sigma=2", reference.Gaussian2D(1, 0, 0, 2, 2)),
        ("Gaussian: sigma=1.5,3, angle=30", reference.Gaussian2D(1, 0, 0, 3, 1.5, np.radians(30))),
        ("gaussian:fwhm=470.964nm,pixel=0.1um", reference.Gaussian2D(1, 0, 0, 2, 2)),
        ("moffat:fwhm=4px,beta=2.5", reference.Moffat2D(1, 0, 0, 2 / np.sqrt(2**0.4 - 1), 2.5)),
        ("airy:radius=0.6arcsec,pixel=200mas", reference.AiryDisk2D(1, 0, 0, 3)),
        ("airy:na=1.0,wavelength=500,pixel=0.1um", reference.AiryDisk2D(1, 0, 0, 0.609835 * 5)),
    ],
)
def test_closed_forms_match_astropy(spec, expected):
    kernel = model(spec)
    y, x = offsets(kernel)
    assert kernel.sum() == pytest.approx(1)
    np.testing.assert_allclose(kernel / kernel.max(), expected(x, y), atol=1e-5)


@pytest.mark.parametrize("spec", ["gaussian:fwhm=9x5x6", "moffat:fwhm=9,5,6", "airy:fwhm=5,6"])
def test_widths_are_ordered_z_y_x(spec):
    kernel = model(spec)
    assert geometry.fwhm(kernel) == pytest.approx((9, 5, 6)[-kernel.ndim :], rel=0.01)


def airy_pattern(radius, wavelength, aperture=0.3):
    v = np.maximum(2 * np.pi * aperture * radius / wavelength, 1e-9)
    return (2 * special.j1(v) / v) ** 2


def test_widefield_is_an_airy_pattern_in_focus_and_a_sinc_along_the_axis():
    kernel = model("widefield:" + OPTICS)
    z, y, x = offsets(kernel)
    shape = kernel / kernel.max()
    np.testing.assert_allclose(shape[z == 0], airy_pattern(0.1 * np.hypot(y, x)[z == 0], 0.5), atol=1e-4)
    axis = (y == 0) & (x == 0)
    np.testing.assert_allclose(shape[axis], np.sinc(0.5 * z[axis] * (1 - np.sqrt(1 - 0.09)) / 0.5) ** 2, atol=2e-3)
    assert np.ptp(kernel.sum((1, 2))[np.abs(z[:, 0, 0]) < 20]) < 0.02 * kernel.sum((1, 2)).max()


@pytest.mark.parametrize(("pinhole", "share"), [(0.01, 1), (8, 0)])
def test_confocal_has_the_limits_of_a_closed_and_an_open_pinhole(pinhole, share):
    kernel = model(f"confocal:{OPTICS},excitation=450nm,pinhole={pinhole}")
    z, y, x = offsets(kernel)
    radius = 0.1 * np.hypot(y, x)[z == 0]
    expected = airy_pattern(radius, 0.45) * airy_pattern(radius, 0.5) ** share
    np.testing.assert_allclose(kernel[z == 0] / kernel.max(), expected, atol=2e-3)


def test_an_index_mismatch_stretches_the_focus_and_keeps_it_centred():
    matched, deep = (
        model(f"widefield:na=1.2,ni=1.515,wavelength=520,pixel=0.1um,0.1um,0.1um{s}") for s in ("", ",ns=1.33,depth=20")
    )
    assert geometry.fwhm(deep)[0] > 1.2 * geometry.fwhm(matched)[0]
    assert np.unravel_index(deep.argmax(), deep.shape) == tuple(n // 2 for n in deep.shape)


@pytest.mark.parametrize("ratio", [4, 2.5, 0.5])
def test_resampling_integrates_over_the_new_pixels(ratio):
    kernel = geometry.resampled(gaussian(6, 6, size=61), (ratio, ratio))
    edges = (np.arange(len(kernel) + 1) - len(kernel) / 2) * ratio
    line = np.diff(special.ndtr(edges / np.sqrt(36 - 1 / 12)))
    np.testing.assert_allclose(kernel, np.outer(line, line), atol=1e-4 * kernel.max())


@pytest.mark.parametrize(
    "psf",
    [
        1 / (1 + np.hypot(*np.mgrid[-7:8, -7:8]) ** 2),
        1 / (1 + np.hypot(*np.mgrid[-20:21, -20:21])),
        np.ones((11, 11)),
        np.hypot(*np.mgrid[-7:8, -7:8]) < 6,
        model("airy:radius=2")[6:-6, 6:-6],
        model("moffat:fwhm=5,beta=2")[28:-28, 28:-28],
    ],
)
def test_wings_and_flat_tops_are_not_taken_for_a_pedestal(psf):
    assert prepare(psf, "psf").kernel.max() == pytest.approx(psf.max() / psf.sum())
