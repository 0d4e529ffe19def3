"""The list of sources, against the sources that were put in."""

import numpy as np
import pytest
from fields import COUNTS, blurred, gaussian, lattice, nearest, poisson, rms, seeing, spots, texture
from scipy import ndimage, signal

import pisdask

PSF, SHAPE, SKY = seeing(3.5), (288, 288), 200
GIVEN = {**COUNTS, "background": SKY, "sparsity": 0.03, "smoothness": 0.3, "iterations": 4, "layers": ()}
GIVEN |= {"point_size": 0, "point_share": 0.9}
NOISE = np.sqrt(SKY / (PSF**2).sum())  # of a faint point's flux


def listed(mean, psf=PSF, **options):
    return pisdask.measure(poisson(mean), psf, **GIVEN | options).sources


def pulls(sources, places, fluxes):
    rows, apart = nearest(sources, places)
    assert apart.max() < 2
    errors = [(rows[axis] - at) / rows[f"{axis}_error"] for axis, at in zip("xyz", places.T[::-1], strict=False)]
    return [rms((rows["flux"] - fluxes) / rows["flux_error"]), rms(errors)]


@pytest.mark.parametrize("options", [{}, {"points": 7.5}, {"method": "rl"}], ids=["undrawn", "drawn", "rl"])
def test_stars_are_listed_once_with_true_errors(options):
    places = lattice(SHAPE, 24)
    fluxes = NOISE * np.resize([10, 30, 300], len(places))
    given = {name: None for name in ("sparsity", "smoothness", "point_size", "point_share") if "method" in options}
    sources = listed(spots(SHAPE, places, fluxes, PSF) + SKY, **options | given)
    assert len(sources) == len(places)
    assert pulls(sources, places, fluxes) == pytest.approx([1, 1], abs=0.25)
    assert np.median(sources["pointness"]) > 0.8


def test_fluxes_are_in_the_units_of_the_input():
    places = lattice(SHAPE, 36)
    image = poisson(spots(SHAPE, places, [4000] * len(places), PSF) + SKY) / 8 + 100
    sources = pisdask.measure(image, PSF, **GIVEN | {"gain": 8, "offset": 100, "background": 125}).sources
    assert pulls(sources, places, 500) == pytest.approx([1, 1], abs=0.25)


def test_an_uneven_background_biases_no_flux():
    places = lattice(SHAPE, 24)
    clouds = ndimage.gaussian_filter(texture(SHAPE, 1), 12)
    sources = listed(spots(SHAPE, places, [40 * NOISE] * len(places), PSF) + SKY + 400 * clouds / clouds.max())
    assert pulls(sources, places, 40 * NOISE) == pytest.approx([1, 1], abs=0.25)


def test_neighbours_are_flagged_and_widen_the_errors():
    places = np.concatenate([(first := lattice(SHAPE, 32)), first + np.array([1, 4])])
    sources = listed(spots(SHAPE, places, [60 * NOISE] * len(places), PSF) + SKY)
    assert len(sources) == len(places)
    assert sources["blended"].all()
    assert pulls(sources, places, 60 * NOISE) == pytest.approx([1, 1], abs=0.3)


def test_a_slightly_wrong_psf_splits_no_bright_star():
    places = lattice(SHAPE, 72)
    assert len(listed(spots(SHAPE, places, [3000 * NOISE] * len(places), seeing(3.5, 1.08)) + SKY)) == len(places)


def test_correlated_noise_and_a_varying_psf_leave_the_errors_true():
    places, taps = lattice(SHAPE, 24), np.outer(*[[0.15, 0.7, 0.15]] * 2)
    kernels = [seeing(2.6), seeing(4.6)]
    shares = np.array([1 - places[:, 1] / 287, places[:, 1] / 287])
    mean = sum(spots(SHAPE, places, 16 * NOISE * own, kernel) for own, kernel in zip(shares, kernels, strict=True))
    image = signal.convolve(poisson(mean + SKY) - SKY, taps, "same") + SKY
    grid = pisdask.PsfGrid([signal.convolve(kernel, taps) for kernel in kernels], x=[0, 287])
    sources = pisdask.measure(image, grid, **GIVEN | {"gain": None}).sources
    for half in (places[:, 1] < 144, places[:, 1] > 144):
        assert pulls(sources, places[half], 16 * NOISE) == pytest.approx([1, 1], abs=0.3)


def test_a_galaxy_has_its_size_and_shape():
    places, turn = lattice(SHAPE, 48), np.radians(30)
    y, x = np.mgrid[-12:13, -12:13]
    shape = np.exp(-((x * np.cos(turn) + y * np.sin(turn)) ** 2 / 4 + (y * np.cos(turn) - x * np.sin(turn)) ** 2) / 2)
    light = spots(SHAPE, places, [150 * NOISE] * len(places), signal.convolve(PSF, shape / shape.sum()))
    rows = nearest(listed(light + SKY, point_share=0.3), places)[0]
    assert np.median(rows["pointness"]) < 0.01
    for name, truth in (("size", 2.3548 * 2.5**0.5), ("ellipticity", 0.5)):
        assert np.median(rows[name]) == pytest.approx(truth, rel=0.1)
        assert 0.4 < rows[name].std() / np.median(rows[f"{name}_error"]) < 1.5
    assert np.median(rows["angle"]) == pytest.approx(30, abs=3)


def test_beads_in_a_stack():
    places, psf = lattice(shape := (48, 96, 96), 24), gaussian(2, 1.3, 1.3)
    sources = listed(spots(shape, places, [8000] * len(places), psf) + SKY, psf)
    assert len(sources) == len(places)
    assert pulls(sources, places, 8000) == pytest.approx([1, 1], abs=0.35)
    assert {"z", "z_error", "size_z"} <= set(sources.colnames)


def test_flags():
    places = np.array([[30.0, 30], [30, 80], [1.2, 120], [80, 30], [80, 80]])
    image = poisson(spots((112, 144), places, [5e3, 2e6, 5e3, 5e3, 5e3], PSF) + SKY)
    image[80, 33] = np.nan
    sources = pisdask.measure(np.minimum(image, 30_000), PSF, saturation=30_000, **GIVEN).sources
    rows, apart = nearest(sources, places)
    assert (len(sources), apart.max() < 1) == (5, True)
    raised = [[name for name in ("saturated", "blended", "edge", "masked") if row[name]] for row in rows]
    assert raised == [[], ["saturated"], ["edge"], ["masked"], []]
    assert rows["flux"][1] == pytest.approx(2e6, rel=0.05)


def test_sources_on_the_borders_of_tiles_appear_once():
    shape = (64, 640)
    places = np.stack(np.meshgrid([15.5, 31.5, 47.5], np.arange(31.5, 620, 32)), -1).reshape(-1, 2)
    mean = spots(shape, places, [1e6] * len(places), PSF) + SKY
    whole, tiled = (listed(mean, tile=tile, halo=48) for tile in (640, 32))
    assert len(whole) == len(tiled) == len(places)
    assert sorted(tiled["id"]) == list(range(1, len(places) + 1))
    np.testing.assert_allclose(nearest(tiled, places)[0]["flux"], nearest(whole, places)[0]["flux"], rtol=1e-3)


def test_places_count_from_the_region_and_planes_are_named():
    planes = [spots((64, 96), [at], [9000], PSF) + SKY for at in ((20, 30), (40, 70))]
    sources = listed(np.array(planes), axes="tyx", region="y=10:60,x=20:90")
    assert np.array(sources["t", "y", "x"].as_array().tolist()) == pytest.approx(
        np.array([[0, 10, 10], [1, 30, 50]]), abs=0.2
    )


def test_spots_in_a_cell_are_listed_and_its_rim_and_filaments_are_not():
    y, x = np.indices(SHAPE) - 144
    radius, places = np.hypot(y, x), lattice(SHAPE, 24)
    places = places[np.hypot(*(places - 144).T) < 64]
    scene = 300.0 * (radius < 80) + 2000 * (np.abs(radius - 80) < 0.6) + 3000 * (np.abs(y - x / 8 - 112) < 0.5)
    sources = listed(blurred(scene, PSF) + spots(SHAPE, places, [6000] * len(places), PSF) + SKY, point_share=0.5)
    assert len(sources) <= len(places) + 2
    assert pulls(sources, places, 6000) == pytest.approx([1, 1], abs=0.4)
