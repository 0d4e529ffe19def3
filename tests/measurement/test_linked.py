"""Bands of the same sources under different PSFs."""

import dask.array as da
import numpy as np
import pytest
from fields import COUNTS, blurred, lattice, nearest, poisson, rms, seeing, spots, texture
from scipy import ndimage

import pisdask

PSFS, SHAPE, SKY = [seeing(4.5), seeing(3), seeing(3.6, 1.3)], (168, 168), 200
GIVEN = {**COUNTS, "background": SKY, "sparsity": 0.015, "smoothness": 0.2, "iterations": 24, "axes": "cyx"}
GIVEN |= {"points": 7.5, "point_size": 0, "point_share": 0.8}
PLACES = lattice(SHAPE, 24)


def observed(fluxes, places=PLACES, shape=SHAPE):
    return poisson([spots(shape, places, own, psf) + SKY for own, psf in zip(fluxes, PSFS, strict=True)])


def sums(bands):
    return np.array([25 * ndimage.uniform_filter(band - SKY, 5)[*PLACES.round().astype(int).T] for band in bands])


def test_each_source_has_one_place_and_a_true_flux_in_every_band():
    fluxes = 2500 * np.random.default_rng(0).uniform(0.3, 2, (3, len(PLACES)))
    fluxes[0, ::2] = 0
    sources = pisdask.measure(observed(fluxes), PSFS, link_channels=True, layers=(), **GIVEN).sources
    assert len(sources) == fluxes.size
    bands = [nearest(sources[sources["c"] == number], PLACES)[0] for number in range(3)]
    for rows, truth in zip(bands, fluxes, strict=True):
        assert list(rows["id", "y", "x", "size"]) == list(bands[0]["id", "y", "x", "size"])
        assert rms((rows["flux"] - truth) / rows["flux_error"]) == pytest.approx(1, abs=0.3)


def test_a_source_is_neither_invented_in_a_band_nor_erased_from_it():
    fluxes = np.full((3, len(PLACES)), 4000.0)
    fluxes[0, ::2] = fluxes[1:, 1::4] = 0
    found = sums(pisdask.restore(observed(fluxes), PSFS, link_channels=True, **GIVEN))
    assert found[fluxes == 0].mean() < 0.04 * 4000
    assert found[fluxes > 0].min() > 0.75 * 4000
    assert found[fluxes > 0].mean() == pytest.approx(4000, rel=0.04)


def test_extended_emission_of_one_colour_keeps_it():
    scene, levels = texture(SHAPE, 400), np.array([1, 0.5, 2])
    image = poisson([level * blurred(scene, psf) + SKY for level, psf in zip(levels, PSFS, strict=True)])

    def mottling(**options):
        light = (pisdask.restore(image, PSFS, **GIVEN | options) - SKY) / levels[:, None, None]
        assert light.sum((1, 2)) == pytest.approx((image - SKY).sum((1, 2)) / levels, rel=0.02)
        return rms((light.std(0) / light.mean(0))[scene > 100])

    assert mottling(link_channels=True) < 0.5 * mottling()


@pytest.mark.parametrize(("keep", "least"), [(True, 0.93), (False, 0.83)])
def test_the_errors_hold_in_every_band(keep, least):
    scenes = np.array([texture(SHAPE, 300) + texture(SHAPE, 100, seed) for seed in (1, 2, 3)])
    image = poisson([blurred(scene, psf) + SKY for scene, psf in zip(scenes, PSFS, strict=True)])
    result = pisdask.measure(image, PSFS, link_channels=True, keep_noise=keep, resolution=4.5, **GIVEN | {"points": 0})
    off = (result.image - SKY - ndimage.gaussian_filter(scenes, (0, 1.911, 1.911))) / result.error
    assert all(least < within < 0.98 for within in np.mean(np.abs(off[:, 12:-12, 12:-12]) < 2, (1, 2)))


@pytest.mark.filterwarnings("ignore:.*centres? on NaN")
def test_tiles_join_where_one_band_has_no_data_and_lazily_too():
    places = lattice(shape := (72, 640), 24)
    image = observed(3000 * np.random.default_rng(0).uniform(0.3, 2, (3, len(places))), places, shape)
    mask = np.zeros(image.shape, bool)
    mask[0, :, :300] = True
    image[0, :, :300] = np.nan
    whole, tiled = (pisdask.restore(image, PSFS, link_channels=True, tile=n, **GIVEN) for n in (640, 160))
    np.testing.assert_array_equal(np.isnan(tiled), mask)
    assert np.nanmax(np.abs(tiled - whole)) < 2e-3 * np.nanmax(whole)
    lazy = pisdask.restore(da.from_array(image, (1, 72, 100)), PSFS, link_channels=True, tile=320, **GIVEN)
    assert np.nanmax(np.abs(lazy.compute() - whole)) < 2e-3 * np.nanmax(whole)


def test_psfs_that_vary():
    image = observed(np.full((3, len(PLACES)), 4000.0))
    grids = [
        pisdask.PsfGrid([PSFS[0], seeing(4.52)], x=[0, 167]),
        PSFS[1],
        pisdask.PsfGrid([PSFS[2], seeing(3.62, 1.3)], y=[0, 99]),
    ]
    assert sums(pisdask.restore(image, grids, link_channels=True, **GIVEN)).mean(1) == pytest.approx(
        [4000] * 3, rel=0.04
    )


def test_only_the_default_method_links():
    with pytest.raises(pisdask.InputError, match="--link-channels does not work with --method rl"):
        pisdask.restore(np.ones((3, 32, 32)), PSFS, link_channels=True, method="rl", axes="cyx")
