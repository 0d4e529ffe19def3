"""Pixels without a usable value."""

import numpy as np
import pytest
from fields import COUNTS, FIXED, P, flags, poisson, star

import pisdask

STAR = poisson(star(1e5, 10)).astype(np.float32)
SHARP = FIXED | {"background": 10}


def with_value(value, at):
    image = STAR.copy()
    image[at] = value
    return image


@pytest.mark.parametrize("at", [np.s_[32, 32], np.s_[31:34, 31:34]], ids=["pixel", "core"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_flagged_nan_is_filled_in(value, at):
    image = with_value(value, at)
    bad = ~np.isfinite(image)
    result = pisdask.restore(image, P, mask=bad, error=np.where(bad, np.nan, 3), **SHARP)
    assert (result - 10).sum() == pytest.approx(1e5, rel=0.05)


def test_a_source_that_is_lost_in_nan_is_named():
    with pytest.warns(pisdask.PisdaskWarning, match="1 source has its centre on NaN"):
        assert np.isnan(pisdask.restore(with_value(np.nan, (32, 32)), P, tile=32, **SHARP)[32, 32])
    pisdask.restore(with_value(np.nan, (32, 37)), P, **SHARP)


def test_the_summary_lists_a_lost_source(restore_cli):
    np.save("in.npy", with_value(np.nan, (32, 32)))
    np.save("psf.npy", P)
    warnings = restore_cli("in.npy", "out.zarr", "--psf", "psf.npy", *flags(SHARP)).json["warnings"]
    assert any("centre on NaN" in message for message in warnings)


@pytest.mark.parametrize(
    "options", [{}, {"gain": 3}, {"outliers": "keep"}, dict.fromkeys(COUNTS)], ids=["counts", "camera", "keep", "auto"]
)
@pytest.mark.parametrize("at", [np.s_[10, 10], np.s_[9:12, 9:12]], ids=["pixel", "block"])
@pytest.mark.parametrize("value", [np.finfo(np.float32).max, np.finfo(np.float32).min, 1e30])
def test_a_value_beyond_single_precision_is_filled_in(value, at, options):
    result = pisdask.restore(with_value(value, at), P, **SHARP | options)
    assert result[at] == pytest.approx(10, abs=3)
    assert (result - 10).sum() == pytest.approx(1e5, rel=0.02)
