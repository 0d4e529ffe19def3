from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from fields import COUNTS, FIXED, blurred, flags, gaussian, lopsided, poisson, seeing, star, unevenly_blurred
from scipy import ndimage, stats
from tuned import calibrated

import pisdask
from pisdask.model.view import View
from pisdask.solvers.method import Weights
from pisdask.solvers.pis.sources.detection import compact_sources
from pisdask.solvers.pis.sources.gaps import gaps

SKY = 100
WITH_POINTS = {**FIXED, "background": SKY, "smoothness": 1, "points": 5.5, "point_size": 0.64}


def lattice(shape, step, seed=0):
    cells = np.indices([n // step for n in shape]).reshape(len(shape), -1).T
    return step * (cells + 0.5) + np.random.default_rng(seed).uniform(-1, 1, cells.shape)


def apart(shape, place):
    return np.sqrt(sum((at - centre) ** 2 for at, centre in zip(np.indices(shape), place, strict=True)))


def spots(shape, places, flux, sigma=0.8):
    bells = (np.exp(-(apart(shape, place) ** 2) / (2 * sigma**2)) for place in places)
    return flux * sum(bell / bell.sum() for bell in bells)


def sources_of(mean, psf, share=0.5):
    """Those that are drawn with most of their flux."""
    weights = Weights(points=5.5, point_size=0.64, point_share=share)
    found = compact_sources(View.plain(poisson(mean), psf, SKY), weights)
    return found and found.measured[found.measured.shares > 0.5]


def nearest(found, places):
    return found[np.linalg.norm(found.places[:, None] - places, axis=2).argmin(0)]


@pytest.mark.parametrize("shape", [(96, 120), (24, 48, 48)])
def test_points_are_found_where_they_are(shape):
    psf, places = lopsided(len(shape)), lattice(shape, 24)
    found = sources_of(blurred(spots(shape, places, 3e4), psf) + SKY, psf)
    assert len(found.fluxes) == len(places)
    assert np.linalg.norm(found.places[:, None] - places, axis=2).min(0).max() < 0.08
    np.testing.assert_allclose(found.fluxes, 3e4, rtol=0.04)


@pytest.mark.parametrize("flux", [1500, 3e4])
def test_the_errors_of_flux_and_place_are_true(flux):
    shape, psf = (264, 264), seeing(3.5)
    places = lattice(shape, 24)
    found = nearest(sources_of(blurred(spots(shape, places, flux), psf) + SKY, psf, 0.95), places)
    for pulls in ((found.fluxes - flux) / found.flux_errors, (found.places - places) / found.place_errors):
        assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.25)


def test_a_resolved_source_gets_its_size_and_shape_with_true_errors():
    shape, psf, covariance = (224, 224), seeing(3.5), np.array([[2.6, 0.9], [0.9, 1.4]])
    places, pixels = lattice(shape, 32), np.moveaxis(np.indices(shape), 0, -1)
    scene = sum(1e4 * stats.multivariate_normal(place, covariance).pdf(pixels) for place in places)
    found = nearest(sources_of(blurred(scene, psf) + SKY, psf, 0.2), places)
    assert found.pointness.max() < 0.01
    assert np.sqrt(np.mean(((found.covariances - covariance) / found.covariance_errors) ** 2)) == pytest.approx(
        1, abs=0.3
    )


@pytest.mark.parametrize("fwhm", [3, 5])
def test_equal_stars_at_three_quarters_of_the_fwhm_are_told_apart(fwhm):
    """Each has a S/N of 300. They are true points, or their own width would count towards the FWHM."""
    shape, psf = (96, 128), seeing(fwhm)
    angles, flux = np.arange(12) * 0.5, 300 * np.sqrt(4000 / np.sum(psf**2))
    arms = 0.75 * fwhm / 2 * np.transpose([np.sin(angles), np.cos(angles)])
    places = np.concatenate([lattice(shape, 32) + arms, lattice(shape, 32) - arms])
    scene = np.fft.ifft2(sum(ndimage.fourier_shift(np.full(shape, flux, complex), place) for place in places)).real
    found = compact_sources(View.plain(poisson(blurred(scene, psf) + 4000), psf, 4000), Weights(points=5)).measured
    found = nearest(found[found.shares > 0.5], places)
    assert np.linalg.norm(found.places - places, axis=1).max() < 0.05 * fwhm
    np.testing.assert_allclose(found.fluxes, flux, rtol=0.12)


def test_a_source_takes_its_light_by_degrees():
    """Without noise, so that only the evidence changes."""
    shape, psf, fluxes = (40, 40), seeing(3.5), np.linspace(100, 700, 25)
    image, weights = blurred(spots(shape, [(20.2, 19.7)], 1), psf), Weights(points=5, point_size=0.64)
    found = [compact_sources(View.plain((flux * image + SKY).astype("f4"), psf, SKY), weights) for flux in fluxes]
    shares = np.array([own.light.sum() if own else 0 for own in found]) / fluxes
    assert shares[0] == 0
    assert shares[-1] > 0.9
    assert -0.02 < np.diff(shares).min() <= np.diff(shares).max() < 0.25


@pytest.mark.parametrize("flux", [700, 5000])
def test_equal_puncta_come_out_equal(flux):
    shape, psf = (120, 120), seeing(4)
    places = lattice(shape, 20)
    result = pisdask.restore(poisson(blurred(spots(shape, places, flux, 0.5), psf) + flux / 25), psf)
    peaks = ndimage.maximum_filter(result, 5)[*np.rint(places).astype(int).T] - flux / 25
    assert peaks.max() < 2.5 * peaks.min()


@pytest.mark.parametrize(("flux", "cell"), [(1500, 60), (2200, 60), (6000, 600)])
def test_clear_spots_near_a_cells_edge_keep_their_share_and_the_edge_gets_none(flux, cell):
    shape, psf, angles = (140, 140), seeing(5), np.arange(12) * np.pi / 6
    places = 70 + 42 * np.transpose([np.sin(angles), np.cos(angles)])
    found = sources_of(blurred(spots(shape, places, flux) + cell * (apart(shape, (70, 70)) < 58), psf) + SKY, psf, 0.95)
    assert len(found) == len(places)
    assert np.linalg.norm(found.places[:, None] - places, axis=2).min(1).max() < 1.5


@pytest.mark.parametrize("radius", [18, 24, 45])
@pytest.mark.parametrize("cell", [100, 5000])
def test_a_curved_edge_is_no_row_of_points(radius, cell):
    shape, psf = (110, 110), seeing(3)
    counts = poisson(blurred(cell * (apart(shape, (55, 55)) < radius), psf) + SKY)
    found = compact_sources(View.plain(counts, psf, SKY), Weights(points=7.5, point_size=0.64, point_share=0.95))
    assert not found or found.measured.shares.sum() < 0.5


def test_a_star_in_a_corner_keeps_its_flux():
    shape, psf, places = (64, 64), seeing(4), np.array([[1.2, 1.6], [61.5, 62.1]])
    found = sources_of(blurred(spots(shape, places, 3e4), psf) + SKY, psf, 0.95)
    np.testing.assert_allclose(nearest(found, places).fluxes, 3e4, rtol=0.1)


def test_the_sources_do_not_depend_on_their_order():
    """Mirroring the columns reverses the order within each row."""
    shape, psf, rng = (64, 96), seeing(3.5), np.random.default_rng(5)
    counts = poisson(blurred(spots(shape, rng.random((30, 2)) * shape, 5000), psf) + SKY)
    one, other = (
        compact_sources(View.plain(own, psf, SKY), Weights(points=5.5, point_size=0.64)).light
        for own in (counts, counts[:, ::-1])
    )
    np.testing.assert_allclose(other[:, ::-1], one, atol=1e-3 * one.max())


def points_among(found):
    return int((found.pointness > 0.5).sum()) if found else 0


def test_an_edge_on_galaxy_is_no_row_of_points():
    shape, psf = (96, 240), seeing(4.2)
    scene = np.zeros(shape)
    for number, (row, column) in enumerate(lattice(shape, 48).astype(int)):
        line = np.exp(-np.abs(np.arange(-12, 13)) / (2 + 0.15 * number))
        scene[row - 12 : row + 13, column] = 4e4 * line / line.sum()
    assert not points_among(sources_of(blurred(ndimage.gaussian_filter(scene, 0.8), psf) + SKY, psf))


def test_noise_galaxies_and_a_filament_hold_no_point():
    shape, psf = (200, 200), seeing(3.5)
    scene = sum(300 * np.exp(-apart(shape, place) / 4) for place in lattice((100, 200), 50))
    scene[150] += 3000
    assert not points_among(sources_of(blurred(scene, psf) + SKY, psf))


@cache
def errors_at_a_resolution(flux):
    """Those of the stars' median flux, of their centroids in pixels, and of nine in ten's shape over their peak."""
    shape, kernels = (120, 168), np.array([[seeing(3), seeing(4.2, 1.5)]])
    places = lattice(shape, 24)
    counts = poisson(unevenly_blurred(spots(shape, places, flux), kernels, ([0], [0, 167])) + SKY)
    options = {name: value for name, value in WITH_POINTS.items() if not name.startswith("point")}
    result = pisdask.restore(counts, pisdask.PsfGrid(kernels[0], x=[0, 167]), resolution=2.6, **options) - SKY
    stamps = [result * (apart(shape, place) < 5) for place in places]
    error = np.std(np.array([ndimage.center_of_mass(stamp) for stamp in stamps]) - places)
    ideal = [spots(shape, [ndimage.center_of_mass(stamp)], stamp.sum(), 2.6 / 2.3548) for stamp in stamps]
    misshapen = [np.abs(a - b).max() / b.max() for a, b in zip(stamps, ideal, strict=True)]
    lost = 1 - np.median([stamp.sum() for stamp in stamps]) / flux
    return {"flux": abs(lost), "place": error, "shape": np.percentile(misshapen, 90)}


@pytest.mark.parametrize("flux", [2500, 1e6])
def test_resolution_gives_round_stars_with_their_flux_and_place_under_a_varying_psf(flux):
    errors = errors_at_a_resolution(flux)
    assert errors["flux"] < 0.01 + flux**-0.5
    # The Cramér-Rao bound is 2.5 times the root for the faint stars and 2.3 for the bright; 70 values scatter by 9%.
    assert errors["place"] < 3 * np.sqrt(1 / flux + 80 * SKY / flux**2)
    assert errors["shape"] < 0.02 + flux**-0.5


SHAPE = pytest.mark.xfail(strict=True, raises=AssertionError, reason="the shape is off by 3.3%")


@pytest.mark.parametrize(("name", "most"), [("flux", 0.02), pytest.param("shape", 0.03, marks=SHAPE)])
def test_resolution_keeps_faint_stars_closely_too(name, most):
    """The photons fix the median flux of these 35 stars to 0.8%."""
    assert errors_at_a_resolution(2500)[name] < most


def test_resolution_takes_a_unit_from_the_file(restore_cli, tmp_path):
    counts = poisson(blurred(spots((48, 48), [(24, 24)], 1e5), seeing(4)) + SKY)
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.25 / 3600, "CDELT2": 0.25 / 3600}
    fits.writeto(tmp_path / "in.fits", counts, fits.Header(cards))
    np.save(tmp_path / "psf.npy", seeing(4))
    restore_cli("in.fits", "out.fits", "--psf", "psf.npy", "--resolution", "0.75arcsec", *flags(WITH_POINTS))
    row = fits.getdata(tmp_path / "out.fits").sum(0) - 48 * SKY
    assert row.sum() / row.max() == pytest.approx(3 * 1.0645, rel=0.02)


@pytest.mark.parametrize(
    ("value", "said"),
    [("2um", "no pixel size along y"), (0.3, "1 to 64"), ("2,2,2", "one per blurred axis"), ("wide", "a number")],
)
def test_a_resolution_that_cannot_be_met_is_refused(value, said):
    with pytest.raises(pisdask.InputError, match=said):
        pisdask.restore(np.ones((32, 32)), gaussian(1, 1), resolution=value)


@pytest.mark.parametrize("bleeds", [False, True])
def test_a_clipped_star_keeps_its_flux_and_leaves_no_hole(bleeds):
    shape, psf, full = (96, 96), seeing(3.5, radius=24), 20000
    counts = np.minimum(poisson(blurred(spots(shape, [(47.3, 48.6)], 1e7), psf) + SKY), full)
    if bleeds:
        counts[20:75, 48:50], counts[[19, 75], 48:50] = full, full / 3
    result = pisdask.restore(counts, psf, saturation=full, **WITH_POINTS | {"points": 0}) - SKY
    assert result.sum() == pytest.approx(1e7, rel=0.05)
    assert np.abs(result[apart(shape, (47, 49)) > 6]).max() < 2 * SKY**0.5


def test_a_trail_that_ends_beside_the_core_does_not_sway_the_star():
    shape, psf, full = (96, 96), seeing(3.5, radius=24), 20000
    counts = np.minimum(poisson(blurred(spots(shape, [(47.3, 48.6)], 1e7), psf) + SKY), full)
    counts[40:56, 46:52], counts[[39, 56], 46:52] = full, 0.9 * full
    view = View.plain((counts * (counts < full)).astype(np.float32), psf, SKY)
    found = compact_sources(replace(view, weight=(counts < full).astype(np.float32)), Weights(point_size=0.64)).measured
    assert found.fluxes @ found.shares == pytest.approx(1e7, rel=0.03)


def test_a_clipped_star_with_steep_wings_is_fitted_on_a_dark_sky():
    psf = gaussian(2, 2, size=25)
    counts = np.minimum(poisson(star(1e8, 5, psf=psf)), 65535)
    result = pisdask.restore(counts, psf, saturation=65535, **FIXED | {"background": 5})
    assert result.sum() == pytest.approx(1e8, rel=0.02)


def test_tiles_agree_on_crowded_points():
    shape, psf, rng = (64, 400), seeing(3.5), np.random.default_rng(3)
    scene = ndimage.gaussian_filter((rng.random(shape) < 0.006) * 1e4 * 0.03 ** rng.random(shape), 0.8)
    counts, options = poisson(blurred(scene, psf) + SKY), WITH_POINTS | {"diffuse": 2, "resolution": 2.2}
    tiled, whole = (pisdask.restore(counts, psf, tile=side, **options) for side in (100, 400))
    assert np.abs(tiled - whole).max() < 1e-3 * counts.max()


def test_tuning_measures_the_points_and_faint_emission_has_no_blotches():
    shape, psf = (160, 160), seeing(2.5)
    truth = 0.1 + 1.5 * np.exp(-apart(shape, (80, 70)) / 20) + spots(shape, lattice(shape, 53), 150)
    counts = poisson(blurred(np.pad(truth, 12, "edge"), psf)[12:-12, 12:-12])
    weights = calibrated(counts, psf, **COUNTS).weights
    assert weights.points
    assert weights.point_size == pytest.approx(0.64, abs=0.3)
    result = pisdask.restore(counts, psf, **COUNTS)
    peaks = (result == ndimage.maximum_filter(result, 5)) & (result > 1.5 * ndimage.maximum_filter(truth, 7))
    assert peaks.sum() <= 2


def test_a_frame_of_bad_pixels_around_a_bright_field_is_no_clipped_star():
    view, weight = View.plain(np.full((60, 60), 1e4, np.float32), seeing(4), SKY), np.pad(np.ones((54, 54)), 3)
    weight[19:22, 39:42] = 0
    _, places, _ = gaps(replace(view, counts=view.counts * weight, weight=weight), np.array([6, 6]))
    assert places.tolist() == [[20, 40]]


@pytest.mark.parametrize(("place", "radius"), [((3, 70), 10), ((4, 13), 9), ((48, 50), 8), ((0, 0), 12)])
@pytest.mark.parametrize("sigma", [1.2, 2])
def test_a_mask_on_a_bright_disc_hides_no_star(place, radius, sigma):
    """Under a steep PSF, a star of any flux could lie in the gap and light only its rim."""
    distance, psf = apart((96, 96), place), gaussian(sigma, sigma, size=21)
    scene = 3e4 * (distance < radius - 1)
    counts = poisson(blurred(scene, psf) + SKY)
    result = pisdask.restore(counts, psf, mask=distance < radius, **WITH_POINTS | {"point_size": 0})
    assert np.nanmax(result) < 3 * scene.max()
