import numpy as np
import pytest
from astropy.io import fits
from fields import P, blurred, decibels, poisson
from scipy import ndimage

import pisdask
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.psf import geometry
from pisdask.settings.schema import Settings


def sources(shape, profile, count, seed, fluxes=(3e3, 6e4)):
    """Sources at random sub-pixel places, drawn from the profile's formula."""
    rng, image = np.random.default_rng(seed), np.zeros(shape)
    grid = np.ogrid[tuple(slice(0, n) for n in shape)]
    for _ in range(count):
        source = profile(*(axis - rng.uniform(3, n - 3) for axis, n in zip(grid, shape, strict=True)))
        image += (
            np.exp(rng.uniform(*np.log(fluxes)))
            * source
            / profile(*(a - n // 2 for a, n in zip(grid, shape, strict=True))).sum()
        )
    return image


def measured(image):
    return assemble(from_array(image), "auto", Settings()).psfs[0].kernel


def moffat(fwhm):
    return lambda y, x: (1 + (y**2 + x**2) * 4 * (2 ** (1 / 3) - 1) / fwhm**2) ** -3


@pytest.mark.parametrize(("fwhm", "seed"), [(2.5, 0), (4, 1), (4, 2), (9, 3)])
def test_fifty_stars_give_the_width_despite_other_things(fwhm, seed):
    shape = (400, 400) if fwhm < 9 else (700, 700)
    mean = sources(shape, moffat(fwhm), 50, seed) + sources(shape, moffat(2.5 * fwhm), 5, 9, (5e4, 1e5))
    image = poisson(mean + sources(shape, moffat(fwhm), 3, 8, (3e6, 4e6)) + 20, seed)
    image[tuple(np.random.default_rng(seed).integers(0, 400, (2, 30)))] += 5000
    expected = geometry.fwhm(moffat(fwhm)(*np.ogrid[-30:31, -30:31]))
    assert geometry.fwhm(measured(np.minimum(image, 12000))) == pytest.approx(expected, rel=0.03)


def misplaced(kernel, other):
    return np.abs(np.subtract(*geometry.stacked([kernel / kernel.sum(), other / other.sum()]))).sum() / 2


def test_undersampled_stars_do_not_widen_the_psf():
    expected = geometry.fwhm(moffat(1.7)(*np.ogrid[-9:10, -9:10]))
    image = poisson(sources((220, 220), moffat(1.7), 80, 0) + 20)
    assert geometry.fwhm(measured(image)) == pytest.approx(expected, rel=0.04)


def test_the_stars_are_found_among_as_many_galaxies():
    galaxies = sum(sources((300, 300), moffat(fwhm), 4, seed) for seed, fwhm in enumerate((4, 4.5, 5, 6, 7), 1))
    image = poisson(sources((300, 300), moffat(3), 20, 0) + 3 * galaxies + 20)
    assert misplaced(measured(image), moffat(3)(*np.ogrid[-20:21, -20:21])) < 0.03


@pytest.mark.parametrize("crop", [1, 3])
def test_a_crop_leaves_the_psf_of_a_crowded_field_alone(crop):
    image = poisson(sources((200, 200), moffat(1.8), 300, 0, (1e2, 3e4)) + 50)
    assert misplaced(measured(image), measured(image[crop:, crop:])) < 0.01


def test_a_crop_leaves_the_psf_of_a_real_field_alone(samples):
    image = fits.getdata(samples / "astro/spitzer_irac2_image.fits")[:, :400]
    assert misplaced(measured(image), measured(image[3:, 3:])) < 0.01


@pytest.mark.parametrize(("count", "size"), [(1, "15"), (2, "3"), (30, "3"), (30, "5,41")])
def test_any_number_of_stars_and_size_give_a_psf(cli, count, size):
    np.save("in.npy", sources((150, 150), moffat(3), count, 1))
    assert cli("psf", "extract", "in.npy", "psf.npy", "--size", size, "--single").code == 0
    assert np.load("psf.npy").sum() == pytest.approx(1)


@pytest.mark.slow
def test_psf_auto_restores_nearly_as_well_as_the_true_psf():
    rng, scene = np.random.default_rng(0), np.zeros((300, 300))
    scene[tuple(rng.integers(0, 300, (2, 50)))] = np.exp(rng.uniform(np.log(3e3), np.log(6e4), 50))
    image = poisson(blurred(scene) + 20)
    assert decibels(pisdask.restore(image, "auto"), scene + 20) > decibels(pisdask.restore(image, P), scene + 20) - 1


def test_beads_in_a_stack_through_the_command(cli, tmp_path):
    def bead(z, y, x):
        return np.exp(-((z / 2.5) ** 2 + (y / 1.5) ** 2 + (x / 1.8) ** 2) / 2)

    np.save(tmp_path / "beads.npy", poisson(sources((40, 110, 110), bead, 12, 0, (3e4, 9e4)) + 3) * 2 + 100)
    assert cli("psf", "extract", "beads.npy", "psf.npy").code == 0
    kernel = np.load(tmp_path / "psf.npy")
    assert geometry.fwhm(kernel) == pytest.approx(2.3548 * np.array([2.5, 1.5, 1.8]), rel=0.03)
    assert ndimage.center_of_mass(kernel) == pytest.approx([n // 2 for n in kernel.shape], abs=0.1)


def test_a_field_without_sources_is_refused(cli, tmp_path):
    np.save(tmp_path / "noise.npy", poisson(np.full((200, 200), 30)))
    cli("psf", "extract", "noise.npy", "psf.fits").refused("no star or bead")
    cli("restore", "noise.npy", "out.fits", "--psf", "auto").refused("no star or bead")
    assert [path.name for path in tmp_path.iterdir()] == ["noise.npy"]
