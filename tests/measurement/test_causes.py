"""Each flaw that makes a fit poor is named, and the remedy that is named mends it."""

import re
from pathlib import Path

import numpy as np
import pytest
from fields import FIXED, P, blurred, flags, gaussian, observe, poisson, texture
from scipy import ndimage
from tuned import stars

import pisdask
from pisdask.psf.parametric.registry import model
from pisdask.psf.parametric.spec import Instrument

SHAPE = (160, 160)
CELLS = observe(texture((174, 174), 600), P, 200)[0]


def complaint(image, psf=P, **options):
    with pytest.warns(pisdask.PisdaskWarning) as told:
        pisdask.restore(image, psf, **options)
    return " ".join(str(own.message) for own in told)


@pytest.mark.slow
def test_a_bright_border_is_named_with_the_region_that_is_sound():
    image = CELLS.copy()
    image[:5] *= 3
    (top,) = re.search(r"border.*--region y=(\d+):160,x=0:160", complaint(image)).groups()
    assert 5 <= int(top) <= 12
    pisdask.restore(image[int(top) :], P)


def test_saturation_at_uneven_levels_is_named_with_its_value():
    full = 2500 * (1 + 0.03 * np.random.default_rng(1).normal(size=SHAPE))
    image = np.minimum(poisson(stars(SHAPE, P, 50, 1e6, 0.001)), full)
    level = float(re.search(r"saturated \(give --saturation ([\d.e+]+)", complaint(image))[1])
    assert 1200 < level < 2400


def test_uneven_depth_is_named():
    more = CELLS * np.where(np.arange(160) > 110, 8, 0)
    image = CELLS + np.sqrt(more) * np.random.default_rng(1).normal(size=SHAPE)
    message = complaint(image)
    assert "depth is uneven" in message and "PSF" not in message
    pisdask.restore(image, P, variance=CELLS + more)


@pytest.mark.slow
def test_stars_of_another_shape_are_named():
    other = gaussian(1.6, 1.6, size=21)
    other = 0.7 * other + 0.3 * ndimage.shift(other, (3, 3))
    image = poisson(stars(SHAPE, gaussian(1.6, 1.6), 50, 3e5, 0.001))
    assert re.search("shape.*--psf auto", complaint(image, other))
    pisdask.restore(image, "auto")


@pytest.mark.slow
def test_coarse_values_get_a_note_and_no_warning(restore_cli):
    np.save("in.npy", np.rint(poisson(stars((96, 96), P, 2, 3e4, 0.001)) / 6))
    done = restore_cli("in.npy", "out.npy", "--psf", "gaussian:sigma=2", "--gain", 6, "--offset", 0, "--read-noise", 0)
    assert done.json["fit"] > 1.3 and not done.json["warnings"]
    assert "rounded, to steps of 6 photons" in done.err


@pytest.mark.slow
def test_the_report_takes_a_widefield_stacks_rise_in_flux_for_no_problem(restore_cli):
    spec = "widefield:na=1.3,ni=1.515,wavelength=520nm,pixel=0.3,0.15,0.15um,spherical=0"
    scene = np.zeros((8, 48, 48))
    scene[4, 12:36:8, 12:36:8] = 1e6
    np.save("in.npy", poisson(blurred(scene, model(spec, Instrument(planes=8, side=48))) + 5))
    done = restore_cli("in.npy", "out.npy", "--psf", spec, "--axes", "zyx", "--report", "r.html", *flags(FIXED))
    assert done.json["flux_ratio"] > 1.1 and "total flux changed" not in Path("r.html").read_text()
