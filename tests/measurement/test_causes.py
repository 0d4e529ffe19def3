"""Each flaw that makes a fit poor is named, and the remedy that is named mends it."""

import re

import numpy as np
import pytest
from fields import P, gaussian, observe, poisson, texture
from scipy import ndimage
from tuned import stars

import pisdask

SHAPE = (160, 160)
CELLS = observe(texture((174, 174), 600), P, 200)[0]
RNG = np.random.default_rng(1)


def complaint(image, psf=P, **options):
    with pytest.warns(pisdask.PisdaskWarning) as told:
        pisdask.restore(image, psf, **options)
    return " ".join(str(own.message) for own in told)


def test_a_bright_border_is_named_with_the_region_that_is_sound():
    image = CELLS.copy()
    image[:4] += 400 * (np.arange(4) % 2)[:, None] + 200
    (top,) = re.search(r"border.*--region y=(\d+):160,x=0:160", complaint(image)).groups()
    assert 4 <= int(top) <= 12
    pisdask.restore(image[int(top) :], P)


def test_saturation_at_uneven_levels_is_named_with_its_value():
    full = 2500 * (1 + 0.03 * np.random.default_rng(1).normal(size=SHAPE))
    image = np.minimum(poisson(stars(SHAPE, P, 50, 1e6, 0.001)), full)
    level = float(re.search(r"saturated \(give --saturation ([\d.e+]+)", complaint(image))[1])
    assert 1200 < level < 2400


def test_uneven_depth_is_named():
    deviation = np.sqrt(CELLS) * np.where(np.arange(160) > 110, 3, 1)
    image = CELLS + np.sqrt(deviation**2 - CELLS) * np.random.default_rng(1).normal(size=SHAPE)
    message = complaint(image)
    assert "depth is uneven" in message and "PSF" not in message
    pisdask.restore(image, P, error=deviation)


def test_stars_of_another_shape_are_named():
    other = gaussian(1.6, 1.6, size=15)
    other = 0.7 * other + 0.3 * ndimage.shift(other, (3, 3))
    image = poisson(stars(SHAPE, other, 50, 3e5, 0.001))
    assert "--psf auto" in complaint(image, gaussian(2, 2, size=15)) or "--psf-refine" in complaint(image)


def test_coarse_values_are_no_poor_fit():
    image = np.rint(poisson(np.kron(stars((80, 80), P, 1, 3e4, 0.001), np.ones((1, 1)))) / 6)
    found = pisdask.measure(image, P, gain=6, offset=0, read_noise=0, layers=())
    assert np.nanmean(np.square(image * 6 - ndimage.convolve(found.image * 6, P))[image < 2]) > 0 and not found.warnings
