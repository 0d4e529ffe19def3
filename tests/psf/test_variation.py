"""What stars and beads say of a PSF's variation and of its width."""

import numpy as np
import pytest
from fields import blurred, gaussian, poisson, seeing, texture

import pisdask
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.psf import geometry
from pisdask.psf.stars import measuring
from pisdask.settings.schema import validated


def field_of(shape, sigmas_at, count, seed=0, sky=20):
    """Gaussian sources between pixels. `sigmas_at` gives their widths along each axis from their place."""
    rng, mean = np.random.default_rng(seed), np.full(shape, float(sky))
    for place in rng.uniform(0, shape, (count, len(shape))):
        box = tuple(slice(max(int(at) - 14, 0), min(int(at) + 15, n)) for at, n in zip(place, shape, strict=True))
        offsets = zip(np.ogrid[box], place, sigmas_at(*place), strict=True)
        mean[box] += 200 * 20 ** rng.random() * np.exp(-sum(((line - at) / s) ** 2 for line, at, s in offsets) / 2)
    return mean


def psf_for(image, psf="auto", **options):
    return assemble(from_array(image).labelled("zyx"[-image.ndim :]), psf, validated(options)).psfs[0]


def sigmas_of(kernel):
    return np.array(geometry.fwhm(kernel)) / 2.3548


def tilted(y, x):
    return 1.3 + y / 600, 1.8 - x / 800


def test_the_variation_is_measured_among_galaxies():
    mean = field_of((300, 400), tilted, 90) + field_of((300, 400), lambda y, x: (2.5 + y % 1, 2.5 + x % 1), 15, 1, 0)
    field = psf_for(poisson(mean)).field
    for place in ((20, 20), (150, 200), (280, 30), (40, 380)):
        assert sigmas_of(field.at(place)) == pytest.approx(tilted(*place), rel=0.04)


@pytest.mark.parametrize(("sigmas_at", "count"), [(lambda y, x: (1.4, 1.6), 90), (tilted, 8)])
@pytest.mark.parametrize("seed", range(2))
def test_without_evidence_there_is_one_psf(sigmas_at, count, seed):
    assert psf_for(poisson(field_of((300, 400), sigmas_at, count, seed), seed)).field is None


def test_frames_of_the_same_stars_are_no_evidence():
    mean = field_of((200, 200), lambda y, x: (1.4 + y % 1 / 5, 1.4 + x % 1 / 5), 30)
    frames = from_array(poisson(np.stack([mean] * 6))).labelled("tyx")
    assert assemble(frames, "auto", validated({})).psfs[0].field is None


def test_beads_give_the_change_with_depth():
    field = psf_for(poisson(field_of((64, 100, 100), lambda z, y, x: (1.4 + z / 64, 1.2, 1.2), 36))).field
    for z in (16, 48):
        assert sigmas_of(field.at([z, 50, 50])) == pytest.approx([1.4 + z / 64, 1.2, 1.2], rel=0.05)


def test_a_mosaic_larger_than_the_sample_is_swept_block_by_block(monkeypatch):
    widths, largest, read = np.random.default_rng(3).uniform(1.2, 1.9, (4, 4)), [0], measuring._read
    image = poisson(field_of((640, 640), lambda y, x: [widths[int(y // 160), int(x // 160)]] * 2, 330))
    monkeypatch.setattr(measuring, "_SAMPLE_PIXELS", 320**2)
    monkeypatch.setattr(measuring.sampling, "BLOCK_SHAPES", {2: (320, 320)})
    monkeypatch.setattr(measuring, "_SAMPLE_BLOCK", {2: (320, 320)})
    monkeypatch.setattr(measuring, "_read", lambda *args: largest.append((own := read(*args))[0].size) or own)
    field = psf_for(image).field
    found = [[sigmas_of(field.at([y, x])).mean() for x in range(80, 640, 160)] for y in range(80, 640, 160)]
    assert np.median(np.abs(found / widths - 1)) < 0.02
    assert max(largest) <= image.size / 4


def test_extract_keeps_the_mosaics_coordinates_and_can_give_one_psf(cli):
    np.save("in.npy", np.pad(poisson(field_of((300, 400), tilted, 90)), [(500, 0), (0, 0)], constant_values=20))
    assert "varies" in cli("psf", "extract", "in.npy", "grid.fits", "--region", "y=500:").err
    grid = pisdask.PsfGrid.load("grid.fits")
    assert sigmas_of(grid.kernels[-1, 0]) == pytest.approx(tilted(grid.y[-1] - 500, grid.x[0]), rel=0.03)
    assert cli("psf", "extract", "in.npy", "one.npy", "--single").code == 0
    assert np.load("one.npy").ndim == 2


@pytest.mark.parametrize(
    ("shape", "true", "given"),
    [
        ((250, 250), (1.5, 2.0), (1.35, 2.2)),
        ((250, 250), (1.5, 1.5), (1.5, 1.5)),
        ((40, 90, 90), (2, 1.2, 1.3), (1.8, 1.3, 1.3)),
    ],
)
def test_refining_finds_each_width_and_says_so(shape, true, given):
    galaxies = field_of(shape, lambda *place: [1.3 * s + at % 1 for s, at in zip(true, place, strict=True)], 4, 1, 0)
    psf = psf_for(poisson(field_of(shape, lambda *place: true, 24) + galaxies), gaussian(*given), psf_refine=True)
    assert sigmas_of(psf.kernel) == pytest.approx(sigmas_of(gaussian(*true)), rel=0.01)
    assert psf.own
    said = [float(word[:-1]) for word in psf.notes[-1].split("by ")[1].split(" x ")]
    assert said == pytest.approx(100 * (np.divide(true, given) - 1), abs=0.7)


def test_refining_a_grid_keeps_its_variation():
    kernels = [
        [gaussian(*np.multiply(tilted(y, x), 1.1), size=21) for x in range(0, 401, 100)] for y in range(0, 301, 100)
    ]
    grid = pisdask.PsfGrid(kernels, y=range(0, 301, 100), x=range(0, 401, 100))
    field = psf_for(poisson(field_of((300, 400), tilted, 30)), grid, psf_refine=True).field
    assert sigmas_of(field.at([300, 0])) == pytest.approx(tilted(300, 0), rel=0.015)


@pytest.mark.parametrize(
    "mean",
    [
        blurred(texture((200, 200), 3000), seeing(4)) + 20,
        field_of((300, 300), lambda y, x: (1.8 + 1.5 * (y % 1), 1.8 + 1.5 * (x % 1)), 40),
        np.full((50, 50), 20),
    ],
)
def test_galaxies_and_cells_are_not_taken_for_points(mean):
    psf = psf_for(poisson(mean), seeing(4), psf_refine=True)
    assert "point sources" not in str(psf) and not psf.own
