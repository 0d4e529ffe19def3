from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from fields import P, blurred, decibels, gaussian, observe, poisson, texture
from scipy import ndimage, signal
from tuned import FEW, calibrated, stars

import pisdask
from pisdask.model.view import View
from pisdask.operators.whitening import Whitening
from pisdask.solvers.method import Recipe
from pisdask.tuning.risk import Probe

AT = np.arange(-3, 4) - 0.5
LANCZOS = np.sinc(AT) * np.sinc(AT / 3) * (abs(AT) < 3)
FILTERS = {
    "lanczos": (LANCZOS, LANCZOS),
    "linear": ([1, 3, 1], [1, 3, 1]),
    "drizzle": ([1, 1, 1], [1, 1, 1]),
    "scanner": ([1], [1, 2, 1]),
    "deskew": ([1], [1], [0, 1, 1]),
    "resliced": ([1, 3, 1], [1], [1]),
}


def resampled(counts, lines):
    for axis, line in enumerate(lines):
        counts = ndimage.correlate1d(counts.astype(float), np.divide(line, np.sum(line)), axis)
    return counts


@pytest.mark.parametrize("name", FILTERS)
def test_the_correlation_and_the_noise_in_the_band_are_measured(name):
    lines = FILTERS[name]
    shape, psf = ((300, 300), P) if len(lines) == 2 else ((24, 96, 96), gaussian(1.5, 1.5, 1.5))
    tuned = calibrated(resampled(poisson(stars(shape, psf, 100, 3e4, 5e-4)), lines) / 50, psf, **FEW)
    expected = [np.dot(line[1:], line[:-1]) / np.dot(line, line) for line in lines]
    assert tuned.flaws.correlation.neighbours == pytest.approx(expected, abs=0.07)
    camera = tuned.photometry.camera  # resampling leaves the noise at frequency 0 as it was
    assert (2 - camera.zero) / camera.gain == pytest.approx(100 / 50**2, rel=0.2)


@pytest.mark.parametrize("sigma", [0.7, 2])
def test_white_noise_under_fine_texture_is_white(sigma):
    psf = gaussian(sigma, sigma)
    scene = 3000 * np.random.default_rng(0).random((250, 250)) ** 4
    assert calibrated(poisson(blurred(scene, psf)) / 7, psf, **FEW).flaws.correlation is None


@cache
def highest_peak_on_blank_sky(name):
    """In units of one pixel's noise before it was resampled."""
    image = resampled(poisson(np.full((200, 200), 200)), FILTERS[name]) - 200
    return pisdask.restore(image, P).max() / np.sqrt(200)


@pytest.mark.parametrize(("name", "most"), [("drizzle", 0.35), ("scanner", 0.35), ("lanczos", 0.5)])
def test_resampled_noise_gives_no_sources(name, most):
    assert highest_peak_on_blank_sky(name) < most


def test_lanczos_leaves_a_sky_as_blank_as_the_other_filters_do():
    assert highest_peak_on_blank_sky("lanczos") < 0.35


def test_resampling_costs_little():
    counts, truth = observe(texture((200, 200), 400), P, 20)
    psf = signal.convolve(P, np.outer(*FILTERS["linear"]) / 25)
    image = resampled(counts, FILTERS["linear"])
    assert decibels(pisdask.restore(image, psf), truth) > decibels(pisdask.restore(counts, P), truth) - 0.5


def test_the_nudge_has_the_noise_of_the_data():
    image = resampled(poisson(np.full((400, 400), 100)), FILTERS["linear"]).astype(np.float32)
    view = replace(View.plain(image, P, 1), noise=calibrated(image, **FEW).flaws.correlation)
    nudged = Probe(view, Recipe()).twin
    ratios = [
        ndimage.gaussian_filter(nudged.counts - image, sigma).std() / ndimage.gaussian_filter(image, sigma).std()
        for sigma in (0, 2)
    ]
    assert ratios[0] == pytest.approx(ratios[1], rel=0.06)


def test_whitening_equals_the_dense_matrix():
    rng, factors = np.random.default_rng(0), (0.7, 0.2)
    weight = np.pad(rng.uniform(0.5, 2, (5, 14)) * (rng.random((5, 14)) > 0.2), 1).astype(np.float32)
    mean = rng.uniform(20, 50, weight.shape).astype(np.float32)
    counts, good = poisson(weight * mean), weight.ravel() > 0
    matrix = np.eye(weight.size)
    for step, factor in zip((16, 1), factors, strict=True):
        differences = (np.eye(weight.size, k=step) - np.eye(weight.size))[good & np.roll(good, -step)]
        matrix += factor * differences.T @ differences
    noise = np.sqrt(np.maximum(weight * mean, 1)).ravel()
    expected = weight.ravel() / noise * (matrix @ ((counts - weight * mean).ravel() / noise))
    result = mean - 5
    Whitening(factors, weight.shape).misfit(result, counts, np.full_like(mean, 5), weight)
    np.testing.assert_allclose(result.ravel(), expected, atol=1e-5)
