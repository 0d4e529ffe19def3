import numpy as np
import pytest
from fields import COUNTS, P, blurred, decibels, flags, gaussian, load_zarr, observe, poisson, save_zarr, texture
from scipy import ndimage
from skimage import data, transform
from tuned import FEW, best_richardson_lucy, calibrated, camera_of, tuned_options

import pisdask
from pisdask.calibration import survey
from pisdask.images import sampling
from pisdask.model.view import View
from pisdask.psf.prepare import Psf
from pisdask.solvers.loop import begin, iterate
from pisdask.solvers.method import Recipe, Weights
from pisdask.tuning.risk import Probe

SCENES = {
    "phantom": transform.resize(data.shepp_logan_phantom(), (174, 174), 0),
    "blobs": texture((174, 174), 1),
    "stars": ndimage.gaussian_filter(np.random.default_rng(1).random((174, 174)) < 0.004, 0.8, output=float) * 4,
}


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("peak", [30, 1000])
def test_no_settings_against_the_best_stopped_richardson_lucy(scene, peak):
    """Overlapping Gaussian blobs suit a linear filter, so there it is enough to keep up."""
    counts, truth = observe(SCENES[scene] * peak, P, 0.02 * peak)
    options = tuned_options(counts)
    result = pisdask.restore(counts, P, **options)
    assert decibels(result, truth) > best_richardson_lucy(counts, P, truth) + (-0.3 if scene == "blobs" else 0.2)
    assert result.sum() == pytest.approx(truth.sum(), rel=0.01)
    longer = pisdask.restore(counts, P, **options | {"iterations": 10 * options["iterations"]})
    assert decibels(longer, truth) > decibels(result, truth) - 0.3


@pytest.mark.parametrize("level", [0.02, 1, 300])
def test_photon_counts_are_recognised(level):
    counts, _ = observe(texture((200, 200), 10 * level), P, level)
    assert vars(calibrated(counts, **FEW).photometry.camera) == COUNTS


@pytest.mark.parametrize("given", [{}, {"gain": 0.4}, {"offset": 100}, {"offset": 100, "read_noise": 1.5}])
def test_the_camera_is_estimated(given):
    counts, _ = observe(texture((300, 300), 400), P, 5)
    camera = calibrated(np.rint(camera_of(counts)), **FEW, **given).photometry.camera
    assert camera.gain == pytest.approx(0.4, rel=0.06)
    assert camera.zero == pytest.approx(100 - 1.5**2 / 0.4, abs=2.5)
    assert given.items() <= vars(camera).items()


@pytest.mark.parametrize("peak", [30, 1000])
@pytest.mark.slow
def test_camera_data_come_close_to_the_known_camera(peak):
    sky = 0.03 * peak
    counts, truth = observe(SCENES["blobs"] * peak, P, sky)
    for image, known in (
        (camera_of(counts), {"gain": 0.4, "offset": 100, "read_noise": 1.5}),
        (1e-3 * (counts - sky), {"gain": 1e3, "offset": -1e-3 * sky, "read_noise": 0}),
    ):
        results = (pisdask.restore(image, P, points=0, iterations=32, **camera) for camera in ({}, known))
        auto, told = ((result - known["offset"]) * known["gain"] for result in results)
        assert decibels(auto, truth) > decibels(told, truth) - 0.5


@pytest.mark.parametrize("level", [50, 500])
def test_the_estimated_risk_is_what_a_second_exposure_shows(level):
    """Under a PSF of one pixel, that is the squared error in units of the noise."""
    mean, rng = level * (1 + texture((256, 256), 1)), np.random.default_rng(0)
    view = View.plain(rng.poisson(mean).astype(np.float32), np.ones((1, 1)), level)
    estimated, true = [], []
    for weights in (Weights(0.01, 0.1), Weights(0.05, 0.1), Weights(0.3, 0.1)):
        estimated.append(next(Probe(view, Recipe()).trials(weights, [24])).risk.sum())
        true.append(np.sum((iterate(begin(view, Recipe(), weights), 24).prediction() - mean) ** 2 / mean))
    np.testing.assert_allclose(np.diff(estimated), np.diff(true), atol=0.15 * np.ptp(true))


@pytest.mark.slow
def test_losing_a_photon_in_a_thousand_moves_the_result_far_less_than_a_new_exposure():
    rng, mean = np.random.default_rng(2), blurred(SCENES["blobs"] * 60 + SCENES["stars"] * 500) + 3
    counts = rng.poisson(mean)
    images = counts, rng.binomial(counts, 0.999), rng.poisson(mean)
    first, nudged, fresh = (np.sqrt(pisdask.restore(image, P)) for image in images)
    assert np.std(nudged - first) < 0.08 * np.std(fresh - first)


@pytest.mark.parametrize("level", [0.05, 0.3])
def test_flux_holds_at_very_few_counts(level):
    counts, _ = observe(SCENES["stars"] * level * 20, P, level)
    assert pisdask.restore(counts, P).sum() == pytest.approx(counts.sum(), rel=0.02)


@pytest.mark.parametrize("bright", [1e3, 1e7])
def test_aperture_flux_holds_from_a_thousand_photons(bright):
    scene = np.zeros((320, 320))
    scene[16::32, 16::32] = 1e3
    scene[16::96, 16::96] = bright
    result = pisdask.restore(poisson(blurred(scene) + 10), P) - 10
    sums = ndimage.uniform_filter(result.astype(float), 13) * 13**2
    for flux in {1e3, bright}:
        assert sums[scene == flux].mean() == pytest.approx(flux, rel=0.02)


@pytest.mark.parametrize("level", [0.05, 5, 1000])
def test_pure_noise_gives_no_sources(level):
    """No excess as large as a point source that a matched filter would only just detect."""
    result = pisdask.restore(poisson(np.full((256, 256), level)), P)
    assert ndimage.uniform_filter(result - level, 5).max() * 25 < 5 * np.sqrt(level / np.sum(P**2))
    assert result.std() < 0.1 * np.sqrt(level)


def test_the_background_follows_a_slow_sky():
    y, x = np.indices((600, 700))
    sky = 100 + 0.15 * x + 30 * np.sin(y / 150)
    scene = 3000.0 * (np.random.default_rng(0).random(sky.shape) < 0.0005)
    found = calibrated(poisson(blurred(scene) + sky), **FEW).sky.on(np.s_[0:600, 0:700], sky.shape)
    assert np.abs(found / sky - 1).max() < 0.03


def test_a_filled_field_is_not_taken_for_sky():
    counts, truth = observe(ndimage.gaussian_filter(SCENES["blobs"], 3) * 2000, P, 5)
    assert np.max(calibrated(counts, **FEW).sky.mesh) < np.quantile(truth, 0.02)


def test_a_background_image_and_an_exposure_map_are_used():
    y, x = np.indices((160, 160))
    sky, exposure = 20 + 0.5 * y, np.where(x < 80, 300.0, 100.0)
    scene = SCENES["stars"][:160, :160] * 1000
    result = pisdask.restore(
        poisson((blurred(scene) + sky) * exposure / 200), P, exposure=exposure, background=sky / 200
    )
    assert decibels(200 * result, scene + sky) > decibels(blurred(scene) + sky, scene + sky) + 4
    for half in (np.s_[:, :80], np.s_[:, 80:]):
        assert 200 * result[half].sum() == pytest.approx((scene + sky)[half].sum(), rel=0.015)


def test_a_mostly_empty_mosaic_is_tuned_on_what_it_holds():
    island, _ = observe(SCENES["stars"] * 3000, P, 2)
    mosaic = poisson(np.full((2100, 2100), 2))
    mosaic[1300:1460, 300:460] = island
    wide, alone = (calibrated(image, points=0, iterations=32).weights.smoothness for image in (mosaic, island))
    assert wide < 3 * alone


@pytest.mark.parametrize(("planes", "shape"), [(1, (10**6, 10**6)), (5000, (512, 512)), (3, (2000, 9000, 9000))])
def test_the_survey_is_bounded_and_spread(planes, shape):
    blocks = sampling.blocks(planes, shape, survey.cell_shape(Psf(gaussian(*[2] * len(shape)))))
    assert 32 <= len({repr(block) for block in blocks}) == len(blocks) <= sampling.BLOCKS
    assert max(region[-1].stop for _, region in blocks) > 0.7 * shape[-1]
    assert max(plane for plane, _ in blocks) >= 0.7 * planes - 1


def test_the_printed_settings_repeat_the_result_on_any_tiling(restore_cli, tmp_path):
    y, x = np.indices((200, 340))
    scene = 2000.0 * (np.random.default_rng(0).random(x.shape) < 0.001)
    image = camera_of(poisson(blurred(scene) + 30 + 0.3 * x + 0.1 * y))
    save_zarr(tmp_path / "in.zarr", image)
    np.save(tmp_path / "psf.npy", P)
    first = restore_cli("in.zarr", "a.zarr", "--psf", "psf.npy", "--tile", 170, "--iterations", 32)
    printed = next(line for line in first.err.splitlines() if line.startswith("settings:")).split()[1:]
    assert any(word.startswith("mesh:") for word in printed)
    assert restore_cli("in.zarr", "b.zarr", "--psf", "psf.npy", "--tile", 170, *printed).json["tuning_solves"] == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "a.zarr"), load_zarr(tmp_path / "b.zarr"))
    np.testing.assert_array_equal(load_zarr(tmp_path / "a.zarr"), pisdask.restore(image, **first.json["settings"]))
    other = restore_cli("in.zarr", "c.zarr", *flags({"psf": "psf.npy", "tile": 100, "iterations": 32}), "--dry-run")
    assert other.json["settings"] | {"tile": 0} == first.json["settings"] | {"tile": 0}
