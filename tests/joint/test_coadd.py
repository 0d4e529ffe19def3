import numpy as np
import pytest
from exposures import QUICK, Spots, job_of, layers_of, pixels, scan
from fields import decibels, gaussian, lopsided, nearest, poisson, rms, spots
from scipy import ndimage

import pisdask
from pisdask.inputs.several import coadd_layers
from pisdask.joint.merging import coadd
from pisdask.psf import geometry

SIGMAS, OFFSETS = (1.8, 1.2, 2.6), np.array([(0, 0), (2.5, 4.3), (5.2, 1.6)])
PSFS = [gaussian(sigma, sigma) for sigma in SIGMAS]
STATED = {"offsets": OFFSETS, "keep_positions": True}


def exposures(scene, shape=(112, 112), offsets=OFFSETS, sky=50):
    return [
        poisson(scene.seen(shape, at, sigma) + sky, n)
        for n, (at, sigma) in enumerate(zip(offsets, SIGMAS, strict=True))
    ]


def residuals(job, scene, sky=50):
    """Of the combined image around the scene under its PSF, in standard deviations."""
    layers = layers_of(job)
    light = spots(layers["data"].shape, scene.places, scene.fluxes, job.psfs[0].kernel)
    return (layers["data"] - light - sky) / layers["error"] / np.sqrt(1 + light / sky)


def inside(count=25, fluxes=(1e3, 3e4)):
    scene = Spots.scattered((70, 70), count, fluxes)
    return Spots(scene.places + 22, scene.fluxes, scene.sizes)


def test_the_combined_image_is_the_scene_under_its_psf_and_beats_a_plain_mean():
    job = job_of(exposures(scene := inside()), PSFS, **STATED)
    found = residuals(job, scene)[8:-8, 8:-8]
    assert 0.9 < rms(found) < 1.2
    assert rms(ndimage.gaussian_filter(found, 2)) * np.sqrt(16 * np.pi) == pytest.approx(1, abs=0.2)
    powers = [np.sum(own**2) for own in PSFS]
    assert np.sum(job.psfs[0].kernel ** 2) == pytest.approx(np.mean(powers), 0.03)  # no information is lost


def test_a_lopsided_psf_moves_no_star():
    scene, psfs = inside(), [lopsided(2), lopsided(2, 1.8).T]
    images = [
        poisson(spots((112, 112), scene.places - at, scene.fluxes, psf) + 50)
        for at, psf in zip(OFFSETS, psfs, strict=False)
    ]
    job = job_of(images, psfs, offsets=np.add(OFFSETS[:2], [(0, 0), (0.6, -0.4)]))
    assert rms(residuals(job, scene)[8:-8, 8:-8]) < 1.25


def test_a_masked_core_of_the_sharpest_image_costs_no_flux():
    images, mask = exposures(scene := inside()), np.zeros((112, 112), np.uint8)
    for y, x in (scene.places - OFFSETS[1]).round().astype(int):
        mask[y - 1 : y + 1, x - 1 : x + 2] = 1
    job = job_of([images[0], np.where(mask, 1e6, images[1]), images[2]], PSFS, mask=["none", mask, "none"], **STATED)
    layers = layers_of(job)
    assert (layers["data"][8:-8, 8:-8] - 50).sum() == pytest.approx(scene.fluxes.sum(), 0.03)
    assert layers["coverage"][8:-8, 8:-8].min() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("count", [2, 3])
def test_a_satellite_and_a_blunt_cosmic_ray_are_left_out_and_no_star_is(count):
    clean = exposures(Spots.scattered((112, 112), 30, (1e3, 5e4)))[:count]
    y, x = np.indices((112, 112))
    dirty = [clean[0] + 400 * np.exp(-((y - 0.6 * x - 20) ** 2) / 8), clean[1] + 3e3 * (np.hypot(y - 15, x - 80) < 2.5)]
    options = STATED | {"offsets": OFFSETS[:count]}
    wanted, found, kept = (
        layers_of(job_of([*images, *clean[len(images) :]], PSFS[:count], **options, **more))
        for images, more in ((clean, {}), (dirty, {}), (dirty, {"outliers": "keep"}))
    )
    part = np.s_[8:-8, 8:-8]
    assert np.mean(wanted["flags"][part] > 0) < 0.003
    extra = [ndimage.median_filter((own["data"] - wanted["data"])[part], 3) for own in (found, kept)]
    assert np.quantile(extra[0], 0.98) < 8 < 80 < np.quantile(extra[1], 0.98)
    assert abs(extra[0][7:14, 73:80]).max() < 15


def test_a_faint_satellite_is_left_out_of_a_field_whose_mean_lies_far_above_its_sky():
    x = np.arange(112)
    sky = 100 + 600 / (1 + np.exp((90 - x) / 3))
    scene = Spots.scattered((112, 112), 30, (1e3, 1e4)).seen((112, 112), 0, 1.5) + sky
    trail = 50 * np.exp(-((x - 40) ** 2) / 8)
    job = job_of([poisson(scene + trail * (n == 1), n) for n in range(3)], gaussian(1.5, 1.5), keep_positions=True)
    assert abs(np.median((layers_of(job)["data"] - scene)[:, 39:42])) < 3
    assert [row["background"] for row in job.origins.rows] == pytest.approx([100] * 3, abs=6)


def test_single_photons_are_no_intruders():
    scene = Spots.scattered((96, 96), 10, (30, 300))
    images = [poisson(scene.seen((96, 96), 0, 1.5) + 0.02, n) for n in range(3)]
    layers = layers_of(job_of(images, gaussian(1.5, 1.5), keep_positions=True, keep_levels=True))
    assert layers["data"].sum() == pytest.approx(np.mean(images, 0).sum(), 0.01)


def test_a_star_that_all_images_clip_is_not_fainter_than_it_came():
    scene = Spots(np.array([(50.0, 52.0), (30, 80), (85, 30)]), np.array([2e6, 2e4, 3e4]), np.zeros(3))
    images = [np.minimum(own, 2e4) for own in exposures(scene)]
    result = pisdask.combine(images, PSFS, saturation=2e4, **STATED, **QUICK)
    assert (images[0] - 50)[35:66, 37:68].sum() < (result - 50)[35:66, 37:68].sum() < 2.4e6


def test_blocks_and_images_that_are_read_again_change_nothing(monkeypatch):
    images = exposures(Spots.scattered((200, 200), 150), (200, 200))
    images[0][60:64] += 300
    whole = layers_of(job_of(images, PSFS, **STATED))["data"]
    monkeypatch.setattr(coadd_layers, "_KEPT_PIXELS", 0)
    monkeypatch.setattr(coadd, "_HELD", 0)
    job = job_of(images, PSFS, **STATED)
    part = job.mosaic.read((slice(57, 110), slice(93, 140)))[0]
    assert np.abs(part - whole[57:110, 93:140]).max() < 1e-4 * np.nanmax(whole)


def test_stars_keep_their_fluxes_where_the_images_that_see_them_change():
    places = np.array([(y, x) for y in (20.3, 44.6) for x in np.arange(20.2, 630, 30.4)])
    scene, offsets = Spots(places, np.full(len(places), 2e4), np.zeros(len(places))), [(0, 0), (0, 240.5), (0, 120.3)]
    images = exposures(scene, (64, 400), offsets)
    found = pisdask.combine(images, PSFS, offsets, layers="coverage", keep_positions=True)
    rows, apart = nearest(found.sources, places)
    assert (len(found.sources), apart.max() < 0.1) == (len(places), True)
    assert 0 < rows["edge"].mean() < 1 / 3
    np.testing.assert_allclose(rows["flux"][~rows["edge"]], 2e4, rtol=0.04)
    assert found.coverage[32, [60, 180, 300, 460, 580]] == pytest.approx([1, 2, 3, 2, 1])


def test_each_image_may_have_a_psf_that_varies():
    places = np.array([(y, x) for y in (20.3, 44.6) for x in np.arange(20.2, 380, 30.4)])
    nodes, images, grids = np.linspace(0, 399, 5), [], []
    for n, widths in enumerate([(1.2, 2.2), (1.9, 1.5)]):
        sigmas = np.interp(places[:, 1], (0, 399), widths)
        scene = Spots(places, np.full(len(places), 2e4), sigmas**2)
        images.append(poisson(scene.seen((64, 400), 0, 0) + 50, n))
        grids.append(pisdask.PsfGrid([gaussian(own, own, size=19) for own in np.linspace(*widths, 5)], x=nodes))
    rows, _ = nearest(pisdask.combine(images, grids, layers="coverage").sources, places)
    np.testing.assert_allclose(rows["flux"], 2e4, rtol=0.03)
    assert np.median(rows["pointness"]) > 0.9


def test_dithered_frames_undo_their_aliasing():
    scene, dithers = inside(), np.array([(0, 0), (1.1, 0.4), (0.55, 2.0), (1.4, 1.6)])
    images = [poisson(4 * scene.at(2 * (pixels((56, 56)) + at) + 0.5, 1.3) + 200, n) for n, at in enumerate(dithers)]
    job = job_of(images, gaussian(1.3, 1.3), offsets=dithers, oversample=2)
    layers, truth = layers_of(job), 4 * scene.seen((114, 116), 0, 1.3) + 200
    assert rms(((layers["data"] - truth) / np.sqrt(truth))[8:-8, 8:-8]) < 1.15
    found = pisdask.combine(images, gaussian(1.3, 1.3), dithers, oversample=2, layers="coverage")
    assert np.median(nearest(found.sources, scene.places)[0]["flux"] / scene.fluxes) == pytest.approx(1, abs=0.03)


def test_errors_are_true_where_the_depth_changes():
    images = exposures(Spots.scattered((150, 260), 30), (150, 200), offsets := [(0, 0), (0.4, 60.5), (0.3, 30.2)])
    more = {"keep_noise": True, "resolution": 4, "layers": "error,coverage", "points": 0}
    found = pisdask.combine(images, PSFS, offsets, **more, **QUICK)
    truth = Spots.scattered((150, 260), 30).seen(found.image.shape, 0, 4 / 2.3548) + 50
    pulls = (found.image - truth) / found.error
    for images in (1, 3):
        assert rms(pulls[np.abs(found.coverage - images) < 0.01]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("peak", [0.03, 1])
def test_a_scan_is_nearly_as_good_as_one_image_of_its_scene(peak):
    scene = Spots.scattered((172, 172), 200, (500 * peak, 1e4 * peak), 6)
    fields, _, true, _ = scan(2, 2, sky=30 * peak, spots=scene)
    truth = (scene.seen((172, 172), 0, 0.8) + 30 * peak)[8:-8, 8:-8]
    one = pisdask.restore(poisson(scene.seen((172, 172), 0, 1.5) + 30 * peak), gaussian(1.27, 1.27))
    corner = -np.ceil(true.min(0) - 0.5).astype(int)
    found = pisdask.combine(fields, gaussian(1.27, 1.27), true)[corner[0] :, corner[1] :][8:164, 8:164]
    assert decibels(found, truth) > decibels(one[8:-8, 8:-8], truth) - 0.5


def test_two_views_with_crossed_psfs_are_sharp_along_both_axes():
    scene, shape = Spots.scattered((36, 36, 36), 60, (3e4, 2e5)), (36, 36, 36)
    turn = np.array([[0, 0, 1, 0], [0, 1, 0, 0], [-1, 0, 0, 35.0]])
    first = poisson(scene.seen(shape, 0, np.array([3, 1.1, 1.1])) + 5)
    second = poisson(scene.at(pixels(shape) @ turn[:, :3].T + turn[:, 3] + 0.7, np.array([1.1, 1.1, 3])) + 5, 1)
    job = job_of([first, second], gaussian(3, 1.1, 1.1), affines=[np.eye(3, 4), turn])
    np.testing.assert_allclose(job.origins.rows[1]["shift"], 0.7, atol=0.1)
    kernel = job.psfs[0].kernel
    assert max(geometry.fwhm(kernel)) < 2.3548 * 1.6
    light = spots(shape, scene.places, scene.fluxes, kernel) + 5
    assert decibels(*(own[6:-6, 6:-6, 6:-6] for own in (layers_of(job)["data"], light))) > 25
