import numpy as np
import pytest
from fields import P, decibels, gaussian, observe, poisson
from scipy import ndimage
from tuned import best_richardson_lucy, stars

import pisdask


def test_a_psf_that_is_too_wide_is_named_and_does_no_harm():
    scene = ndimage.gaussian_filter(np.random.default_rng(1).random((150, 150)) < 0.003, 0.7, output=float) * 1e5
    counts, truth = observe(scene, P, 50)
    wrong = gaussian(2.4, 2.4, size=15)
    with pytest.warns(pisdask.PisdaskWarning, match="PSF looks too wide.*--psf-refine"):
        result = pisdask.restore(counts, wrong)
    assert decibels(np.sqrt(result), np.sqrt(truth)) > decibels(np.sqrt(counts), np.sqrt(truth)) + 1
    assert decibels(result, truth) > best_richardson_lucy(counts, wrong, truth, most=12)


def test_a_poor_fit_is_said_in_the_terminal_and_the_summary(restore_cli):
    np.save("in.npy", poisson(stars((96, 96), P, 50, 1e3)) * 4)
    job = ["--psf", "gaussian:sigma=2", "--sparsity", 0.02, "--smoothness", 0.3, "--iterations", 16]
    good = restore_cli("in.npy", "good.zarr", *job)
    assert (good.json["fit"], good.json["warnings"]) == (pytest.approx(1, abs=0.15), [])
    for _ in range(2):  # also when the output is found complete
        poor = restore_cli("in.npy", "poor.zarr", *job, "--gain", 1, "--offset", 0, "--read-noise", 0)
        (message,) = poor.json["warnings"]
        assert poor.json["fit"] > 3
        assert "leave out --gain" in message
        assert f"warning: {message}" in poor.err
