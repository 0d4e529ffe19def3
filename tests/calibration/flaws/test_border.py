"""Outermost rows and columns that were blended with zeros."""

import numpy as np
import pytest
import tifffile
from fields import P, blurred, poisson, texture
from tuned import FEW, calibrated, camera_of

import pisdask
from pisdask.calibration.flaws.border import NO_BORDER


def observed(shape):
    return camera_of(poisson(blurred(texture(shape, 300)) + 100)) + 400


def dimmed(image):
    image = image.copy()
    image[:2] *= [[0.65], [0.8]]
    image[:, -1] *= 0.7
    return image


def test_a_dim_border_is_named_and_filled_in():
    image = observed((150, 150))
    assert dict(calibrated(dimmed(image), **FEW).notes)["padding"].startswith("a dim border of up to 3")
    assert calibrated(dimmed(image), **FEW, padding="data").flaws.border == NO_BORDER
    found, clean = (pisdask.restore(one, P, tile=75, **FEW) for one in (dimmed(image), image))
    assert np.abs(found / clean - 1).mean() < 0.005
    assert found.min() > 0.98 * clean.min()


def test_it_is_found_where_the_sample_holds_only_the_middles_of_blocks():
    image = dimmed(camera_of(poisson(np.full((1600, 1600), 100))) + 400)
    assert calibrated(image, **FEW, background=0).flaws.border == (3, 0, 0, 2)


@pytest.mark.parametrize("slope", [0, 2, 30])
def test_a_slope_or_a_scene_that_ends_at_the_edge_is_no_border(slope):
    assert calibrated(observed((100, 100)) + slope * np.arange(100), **FEW).flaws.border == NO_BORDER


def test_a_filtered_airyscan_image_has_one_all_around(samples):
    image, psf = (tifffile.imread(samples / f"micro/celegans_{name}.tif") for name in ("data", "psf"))
    assert all(2 <= width <= 4 for width in calibrated(image, psf, **FEW).flaws.border)
