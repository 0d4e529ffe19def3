import numpy as np
import pytest
from exposures import Spots, column, job_of, layers_of, pixels, scan
from fields import gaussian, poisson, rms

from pisdask.joint.matching.network import solve_network
from pisdask.joint.matching.overlaps import find_overlaps
from pisdask.joint.placement import Placement

PSF = gaussian(1.5, 1.5)
Y, X = np.mgrid[-1:1:96j, -1:1:96j]
FLAT = (1 - 0.2 * (Y - 0.2) ** 2 - 0.15 * X**2) / (1 - 0.2 * (Y - 0.2) ** 2 - 0.15 * X**2).mean()


def nights(gains=(1, 0.5, 1.6), skies=(40, 90, 25), sigmas=(1.6, 1.1, 2.4)):
    spots, true = Spots.scattered((128, 128), 60), np.array([(0, 0), (3.3, 5.8), (6.6, 1.2)])
    parts = enumerate(zip(true, sigmas, gains, skies, strict=True))
    images = [poisson(gain * spots.seen((128, 128), at, sigma) + sky, n) for n, (at, sigma, gain, sky) in parts]
    return images, [gaussian(sigma, sigma) for sigma in sigmas], true


@pytest.mark.parametrize("stated", [None, [(0, 0), (5, 4), (1, -6)]])
def test_exposures_get_their_places_throughputs_backgrounds_and_noise(stated):
    images, psfs, true = nights()
    job = job_of(images, psfs, offsets=stated)
    np.testing.assert_allclose(column(job, "offset") - column(job, "offset")[0], true, atol=0.04)
    np.testing.assert_allclose(column(job, "throughput"), [1, 0.5, 1.6], rtol=0.01)
    skies = column(job, "background") - column(job, "throughput") * (column(job, "background")[0] - 40)
    np.testing.assert_allclose(skies, [40, 90, 25], atol=0.4)
    np.testing.assert_allclose(column(job, "noise") ** 2, column(job, "background"), rtol=0.05)
    assert job.origins.warnings == []


def test_units_that_differ_a_hundredfold_and_a_sloping_sky_are_levelled():
    images, psfs, true = nights()
    slope = np.linspace(-4, 4, 128)
    plain = layers_of(job_of(images, psfs, offsets=true))["data"]
    odd = layers_of(job_of([images[0], 100 * images[1] - 5e4, images[2] + slope], psfs, offsets=true))["data"]
    assert np.nanmedian(np.abs(odd - plain)) < 0.2


def test_positions_and_levels_can_be_kept():
    images, psfs, true = nights((1, 1, 1), (40, 40, 43))
    job = job_of(images, psfs, offsets=true + 0.3 * np.sign(true), keep_positions=True, keep_levels=True)
    assert not column(job, "shift").any()
    assert len({*column(job, "background")}) == len({*column(job, "throughput")}) == 1


def test_a_scan_gets_its_places_and_its_shading():
    fields, stated, true, spots = scan(3, 3, flat=FLAT)
    job = job_of(fields, PSF, offsets=stated)
    np.testing.assert_allclose(column(job, "offset"), true, atol=0.12)
    shading = job.origins.coadd.alignment.levels[0].shading
    assert rms(shading.on((slice(0, 96),) * 2, (96, 96)) - FLAT) < 0.015
    truth = spots.seen((248, 248), 0, 1.5) + 30

    def pattern(job):
        blocks = [own[8:-8, 8:-8].reshape(8, 29, 8, 29).mean((1, 3)) for own in (layers_of(job)["data"], truth)]
        return rms(blocks[0] / blocks[1] - 1)

    assert pattern(job) < 0.01 < 0.04 < pattern(job_of(fields, PSF, offsets=stated, shading="none"))
    assert pattern(job_of(fields, PSF, offsets=stated, exposure=FLAT)) < 0.01


def test_shading_spares_a_cameras_offset_and_fields_may_bleach():
    fields, stated, _, _ = scan(3, 3, flat=FLAT)
    left = np.random.default_rng(1).uniform(0.8, 1.2, 9)
    job = job_of(
        [2 * own * share + 400 for own, share in zip(fields, left / left[0], strict=True)], PSF, offsets=stated
    )
    # Overlaps cannot tell a slope across the whole scan from one of the shading.
    errors, plane = np.log(column(job, "throughput") / left), np.column_stack([np.ones(9), stated])
    assert np.abs(errors - plane @ np.linalg.lstsq(plane, errors)[0]).max() < 0.02
    assert job.origins.coadd.alignment.levels[0].shading.dark == pytest.approx(400, abs=15)


def test_a_field_with_nothing_to_match_keeps_its_stated_place():
    spots = Spots.scattered((96, 120), 120, (500, 1e4), 6)
    fields, stated, true, _ = scan(1, 4, flat=FLAT, spots=spots)
    job = job_of(fields, PSF, offsets=stated)
    np.testing.assert_allclose(column(job, "offset")[1], true[1], atol=0.15)
    np.testing.assert_array_equal(column(job, "offset")[2:], stated[2:])
    assert any("nothing to match in image 2, image 3" in note.text for note in job.origins.notes)


def test_images_that_show_different_things_are_not_levelled_in_silence():
    fields = [scan(1, 1, seed=seed)[0][0] for seed in range(4)]
    job = job_of(fields, PSF, offsets=[(0, 0), (0, 70), (70, 0), (70, 70)])
    assert not column(job, "shift").any()
    np.testing.assert_allclose(column(job, "throughput"), 1, atol=0.02)
    assert "nothing to match" in job.origins.warnings[0]


def test_a_rotation_that_was_not_stated_is_warned_of():
    spots, turn = Spots.scattered((160, 160), 120), np.radians(1.2)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    images = [poisson(spots.at(pixels((160, 160)) @ own.T, 1.5) + 30, n) for n, own in enumerate((np.eye(2), matrix))]
    assert job_of(images, PSF).origins.warnings
    assert not job_of(images, PSF, affines=[np.eye(2), matrix]).origins.warnings


def test_one_false_match_is_outvoted_by_the_loops_around_it():
    true = np.random.default_rng(0).normal(0, 2, (16, 2))
    pairs = np.array(find_overlaps([Placement.at((10, 10), 8.0 * np.array(at)) for at in np.ndindex(4, 4)]).pairs)
    assert len(pairs) == 24
    differences = true[pairs[:, 0]] - true[pairs[:, 1]]
    differences[10] += 9
    found = solve_network(16, pairs, differences, np.tile(400 * np.eye(2), (24, 1, 1)), 0.02)
    np.testing.assert_allclose(found.values, true - true[0], atol=0.02)


def test_many_exposures_of_one_field_need_few_pairs_and_groups_stay_tied():
    rng = np.random.default_rng(0)
    found = find_overlaps([Placement.at((100, 100), rng.uniform(0, 5, 2) + 90 * (n % 2)) for n in range(60)])
    assert (found.apart, len(found.pairs) < 200) == ([], True)
    assert any((one + other) % 2 for one, other in found.pairs)
