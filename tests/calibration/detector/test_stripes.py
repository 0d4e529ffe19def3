import logging

import dask.array as da
import numpy as np
import pytest
from fields import FIXED, blurred, decibels, gaussian, observe, poisson, texture

import pisdask
from pisdask import PisdaskWarning
from pisdask.calibration.detector.steps import Steps
from pisdask.calibration.detector.stripes import AXES, SLIGHT, STRETCHES, are_striped
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.settings.schema import validated
from pisdask.tuning.channel import in_turn

PSF, N = gaussian(1.5, 1.5), 256
COUNTS, TRUTH = observe(texture((N + 10, N + 10), 300) * (np.arange(N + 10) % 133 < 60)[:, None], PSF, 25)
RANDOM = np.random.default_rng(0).normal(size=N)
STRIPED = {
    "columns": COUNTS + 5 * RANDOM,
    "rows": COUNTS + 5 * RANDOM[:, None],
    "every eighth": COUNTS + 16 * (np.arange(N) % 8 == 0) - 2,
    "gains": COUNTS * (1 + 0.08 * RANDOM),
}


def flaws_of(image, psf=PSF, **options):
    return assemble(from_array(image), psf, validated(FIXED | options)).calibrate(0, in_turn).flaws


@pytest.mark.parametrize("kind", STRIPED)
def test_fixed_stripes_are_named_and_taken_out(kind, caplog):
    with caplog.at_level(logging.INFO, "pisdask"):
        sharp = pisdask.restore(STRIPED[kind], PSF)
    assert f"stripes: the {'rows' if kind == 'rows' else 'columns'} differ" in caplog.text
    assert "resampling" not in caplog.text
    assert decibels(sharp, TRUTH) > decibels(pisdask.restore(COUNTS, PSF), TRUTH) - 1


def test_the_measured_profile_is_the_true_one_in_every_block_of_a_stack():
    rng = np.random.default_rng(1)
    stripes = rng.normal(0, 3, 500)
    flaws = flaws_of(poisson(np.full((12, 70, 500), 50)) + stripes, gaussian(1, 1.5, 1.5))
    assert np.std(flaws.columns.added - stripes) < 0.5
    assert flaws.rows is None


def test_bad_columns_leave_no_band_beside_them():
    image, bad = poisson(np.full((N, N), 50)) + 10 * RANDOM, [60, 130, 200]
    image[:, 60] = np.nan
    image[:100, 130] += 900
    image[:, 200] += 900
    error = np.delete(flaws_of(image).columns.added - 10 * RANDOM, bad)
    assert np.abs(np.convolve(error - error.mean(), np.ones(8) / 8, "valid")).max() < 2.5


def test_tiles_and_dask_take_out_the_same_stripes():
    whole = pisdask.restore(image := STRIPED["gains"], PSF, **FIXED)
    for tiled in (pisdask.restore(own, PSF, tile=100, **FIXED) for own in (image, da.from_array(image, 90))):
        np.testing.assert_allclose(tiled, whole, atol=1e-3 * whole.max())


def test_stripes_can_be_kept():
    assert flaws_of(STRIPED["columns"], stripes="keep").columns is None


def test_stripes_that_change_are_warned_of():
    image = COUNTS + np.repeat(np.random.default_rng(0).normal(0, 8, (4, N)), N // 4, 0)
    with pytest.warns(PisdaskWarning, match="the columns have stripes that change"):
        pisdask.restore(image, PSF)


@pytest.mark.parametrize("sigma", [0.7, 1.0, 1.5])
@pytest.mark.parametrize("scene", ["lines", "grating", "edge", "faint"])
def test_a_scene_of_long_lines_is_no_stripes_even_under_a_psf_that_is_too_wide(scene, sigma):
    rng, x = np.random.default_rng(2), np.arange(N)
    profile = {"lines": 300 * rng.random(N) ** 4, "grating": 300 * (x % 4 == 0), "edge": 900 * (x > 99), "faint": 0 * x}
    image = poisson(blurred(np.tile(profile[scene] + 0.02, (N, 1)), gaussian(sigma, sigma)))[8:-8, 8:-8]
    steps = Steps.of(image, AXES["columns"], STRETCHES)
    assert not are_striped([steps], gaussian(1.2 * sigma, 1.2 * sigma), AXES["columns"], SLIGHT)
