"""The paper's methods as users meet them."""

import csv
import sys
from pathlib import Path

import numpy as np
import pytest
from fields import COUNTS, decibels, flags, gaussian, load_zarr, lopsided, observe, poisson, save_zarr, texture

import pisdask

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
import experiments

METHODS = ["pis-classic", "rltv", "gis", "pidsplit", "vstsr", "spiral"]
PSF = gaussian(1.2, 1.2)
IMAGE, TRUTH = observe(texture((48, 48), 300), PSF, 8)


def cheaper(method, levels=2):
    if method in ("rltv", "pidsplit"):
        return {"method": method}
    return {"method": method, "levels": levels} | ({"cycles": 2} if method == "spiral" else {})


@pytest.mark.parametrize("method", METHODS)
def test_the_defaults_improve_on_the_input(method):
    assert (
        decibels(pisdask.restore(IMAGE, PSF, method=method, cycles=3 if method == "spiral" else None), TRUTH)
        > decibels(IMAGE, TRUTH) + 0.5
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_dark_masked_stack_is_improved(method):
    psf = lopsided(3, 0.8)
    counts, truth = observe(texture((14, 26, 26), 30), psf, 0.2)
    mask = np.zeros(counts.shape, bool)
    mask[3, 9, 9] = True
    result = pisdask.restore(np.where(mask, 1e6, counts), psf, mask=mask, **COUNTS, **cheaper(method, 1))
    assert result.min() >= 0
    assert decibels(result, truth) > decibels(counts, truth)


@pytest.mark.parametrize(
    ("method", "options", "bound"),
    [
        ("pis-classic", {}, 1e-3),
        ("pis-classic", {"frame": "db2"}, 1e-3),
        ("rltv", {}, 1e-3),
        ("gis", {}, 1e-3),
        ("pidsplit", {}, 1e-3),
        ("vstsr", {}, 1e-3),
        ("spiral", {}, 0.1),
    ],
)
def test_seams(method, options, bound):
    """SPIRAL finds its own steps, which leaves tiles at different points of their way to one optimum."""
    image, _ = observe(texture((40, 158), 300) + np.linspace(0, 40, 158), PSF, 8)
    options = COUNTS | cheaper(method) | options | {"iterations": 32}
    tiled, whole = (pisdask.restore(image, PSF, tile=tile, **options) for tile in (75, 999))
    assert 0 < np.abs(tiled - whole).max() / image.max() < bound


def test_classic_pis_denoises():
    truth = texture((48, 48), 20) + 10
    result = pisdask.restore(poisson(truth), "delta", method="pis-classic", **COUNTS)
    assert decibels(result, truth) > decibels(poisson(truth), truth) + 2


@pytest.mark.parametrize("options", [{}, {"background": 5, "fit_background": True}], ids=["once", "throughout"])
def test_sparse_deconvolution_finds_the_points_and_the_background(options):
    scene = np.zeros((48, 48))
    scene[20, 20], scene[20, 25] = 2000, 1000
    counts, _ = observe(scene, PSF, 30)
    result = pisdask.restore(
        counts, PSF, method="pis-classic", frame="pixel", sparsity=0.2, iterations=300, mu_search=True, **options
    )
    assert np.median(result) == pytest.approx(30, abs=1)
    assert sorted(np.argsort(result, None)[-2:]) == [16 * 40 + 16, 16 * 40 + 21]


@pytest.mark.parametrize("rule", ["objective", "image"])
def test_a_stopping_rule_ends_at_the_first_small_change(rule):
    options, history = COUNTS | cheaper("gis") | {"background": 8, "sparsity": 1}, {}
    stopped = pisdask.restore(IMAGE, PSF, stop=rule, tolerance=2e-3, history=history, **options)
    steps = len(history[0, 0]) - 1
    images = [pisdask.restore(IMAGE, PSF, iterations=steps - back, **options) for back in (2, 1, 0)]
    np.testing.assert_array_equal(stopped, images[2])
    course = history[0, 0][-3:] if rule == "objective" else images
    before, last = (np.linalg.norm(course[i + 1] - course[i]) / np.linalg.norm(course[i]) for i in (0, 1))
    assert last <= 2e-3 < before


def test_the_command_writes_the_history_and_its_settings_repeat_the_result(restore_cli, tmp_path):
    save_zarr(tmp_path / "in.zarr", IMAGE)
    options = {"method": "pis-classic", "frame": "sym4", "levels": 2, "power": 1.5, "tile": 20, "iterations": 6}
    run = ["in.zarr", "out.zarr", "--psf", "gaussian:sigma=1.2"]
    settings = restore_cli(*run, *flags(options), "--history", "h.csv").json["settings"]
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), pisdask.restore(IMAGE, **settings))
    rows = list(csv.DictReader((tmp_path / "h.csv").read_text().splitlines()))
    assert len(rows) == 4 * 7
    assert np.diff([float(row["objective"]) for row in rows if row["tile"] == "1 0"]).max() < 0
    restore_cli(*run, *flags(options | {"power": 2})).refused("--power (was 1.5, now 2.0)")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "gis", "frame": "bior2.2"}, "orthogonal wavelet"),
        ({"method": "spiral", "frame": "undecimated-haar"}, "needs an orthogonal basis"),
        ({"method": "gis", "power": 0.5}, "from 1 to 2"),
        ({"method": "gis", "fit_background": True, "tile": 20, "iterations": 1}, "in one tile"),
        ({"history": __file__}, "is no history"),
    ],
)
def test_options_that_cannot_work_are_refused(options, words):
    with pytest.raises(pisdask.InputError, match=words):
        pisdask.restore(IMAGE, PSF, **options)


def test_an_option_of_another_method_is_warned_of():
    with pytest.warns(pisdask.PisdaskWarning, match="--frame has no effect"):
        pisdask.restore(IMAGE, PSF, method="rl", frame="db2", iterations=1)


@pytest.mark.parametrize("case", [("phantom", 2, 32), ("phantom", 7, 8)])
def test_the_default_beats_the_papers_methods_at_their_best_stop(case):
    rows = experiments.reconstruction(*case, side=64, seed=0, effort=0.1)
    nmse, ssim, *_ = rows.pop("pis")
    assert nmse < min(row[0] for row in rows.values())
    assert ssim > max(row[3] for row in rows.values())
