"""A microscope's PSF on one plane, which may be a vertical section."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from fields import FIXED, P, blurred, flags, gaussian, poisson, texture

import pisdask
from pisdask.formats.opening import open_image
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.psf import geometry
from pisdask.settings.schema import validated

OPTICS = "na=1.2,ni=1.333,wavelength=520"
STEPS = {"PhysicalSizeZ": 0.2, "PhysicalSizeY": 0.08, "PhysicalSizeX": 0.08}
PLANE = poisson(blurred(texture((48, 56), 100)) + 5).astype("u2")


def job_of(path, data, psf):
    tifffile.imwrite(path, data, ome=True, metadata={"axes": "ZYX"} | STEPS)
    return assemble(open_image(path).arranged(tuple("zyx")), psf, validated({"psf_refine": False}))


@pytest.mark.parametrize("model", ["spinning-disk", "confocal", "widefield"])
@pytest.mark.parametrize("thin", range(3))
def test_a_plane_gets_that_section_of_the_psf(tmp_path, model, thin):
    whole = job_of(tmp_path / "stack.tif", np.ones((48, 48, 56), "u2"), f"{model}:{OPTICS}").psfs[0].kernel
    job = job_of(tmp_path / "plane.tif", np.expand_dims(PLANE, thin), f"{model}:{OPTICS}")
    assert job.layout.plane_shape == PLANE.shape
    own, section = geometry.stacked([job.psfs[0].kernel, whole.take(whole.shape[thin] // 2, thin)])
    np.testing.assert_allclose(own / own.max(), section / section.max(), atol=5e-3)


def test_other_psfs_lie_in_a_vertical_section_too(restore_cli, tmp_path):
    np.save("in.npy", PLANE[:, None])
    np.save("psf.npy", gaussian(2.0, 1.0, 2.0, size=15))
    for number, psf in enumerate(["gaussian:sigma=2", "psf.npy"]):
        assert restore_cli("in.npy", f"{number}.npy", "--axes", "zyx", "--psf", psf, *flags(FIXED)).code == 0
        np.testing.assert_allclose(np.load(f"{number}.npy")[:, 0], pisdask.restore(PLANE, P, **FIXED), rtol=0.02)
    widths = geometry.fwhm(job_of(tmp_path / "xz.tif", PLANE[:, None], "gaussian:fwhm=0.8um").psfs[0].kernel)
    assert widths == pytest.approx((4, 10), rel=0.03)


@pytest.mark.parametrize("options", [{"tile": (1, 32, 32)}, {"resolution": "2,2,2"}])
def test_options_for_three_axes_keep_a_plane_in_3_d(options):
    image = from_array(PLANE[None]).labelled("zyx")
    assert assemble(image, f"confocal:{OPTICS},pixel=0.2,0.08,0.08um", validated(options)).layout.spatial == (0, 1, 2)


def test_a_psf_that_was_binned_to_the_detector_is_not_oversampled(tmp_path):
    fits.writeto(tmp_path / "psf.fits", P, fits.Header({"OVERSAMP": 1, "DET_SAMP": 4}))
    np.testing.assert_allclose(job_of(tmp_path / "in.tif", PLANE[None], str(tmp_path / "psf.fits")).psfs[0].kernel, P)


def test_a_pedestal_is_named_with_its_share_of_the_light():
    wide = np.pad(P, 8)
    with pytest.warns(pisdask.PisdaskWarning, match="pedestal of .*, which held 39% of the light"):
        pisdask.restore(PLANE, 0.61 * wide + 0.39 / wide.size, **FIXED)
