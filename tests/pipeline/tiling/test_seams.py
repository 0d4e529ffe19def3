import dask.array as da
import numpy as np
import pytest
from fields import FIXED, P, blurred, flags, gaussian, load_zarr, lopsided, observe, poisson, save_zarr, texture
from tuned import tuned_options

import pisdask

WHOLE = 10**6


def assert_seamless(tiled, whole, image):
    assert np.abs(tiled - whole).max() <= 1e-3 * min(image.max(), whole.max())


def with_corner_star(shape, psf, corner, flux):
    scene = texture(shape, 200)
    scene[corner] += flux
    return poisson(blurred(scene, psf) + 5)


@pytest.mark.parametrize("options", [FIXED, {}, {"method": "rl"}], ids=["fixed", "auto", "rl"])
@pytest.mark.parametrize("flux", [0, 1e6])
def test_2d_tiles_match_the_whole(options, flux):
    psf = lopsided(2, 1.8)
    image = with_corner_star((251, 233), psf, (120, 120), flux)
    options = options or tuned_options(image, psf)
    tiled, whole = (pisdask.restore(image, psf, tile=tile, **options) for tile in (120, WHOLE))
    assert not np.array_equal(tiled, whole)
    assert_seamless(tiled, whole, image)


@pytest.mark.parametrize("flux", [0, 1e6])
def test_3d_tiles_match_the_whole(flux):
    psf = lopsided(3, 1.0)
    image = with_corner_star((83, 81, 85), psf, (42, 42, 43), flux)
    tiled, whole = (pisdask.restore(image, psf, tile=tile, **FIXED) for tile in ((42, 42, 43), WHOLE))
    assert not np.array_equal(tiled, whole)
    assert_seamless(tiled, whole, image)


@pytest.mark.slow
def test_a_bright_filled_field_and_a_wide_psf_match_the_whole():
    psf = gaussian(3, 3)
    image, _ = observe(texture((90, 330), 5000) + 3000, psf, 0)
    options = tuned_options(image, psf)
    assert_seamless(*(pisdask.restore(image, psf, tile=tile, **options) for tile in (155, WHOLE)), image)


def test_one_bright_tile_among_dark_ones_matches_the_whole():
    scene = np.zeros((240, 240))
    scene[80:160, 80:160] = texture((80, 80), 3000) + 500
    image = poisson(blurred(scene) + 0.1)
    options = tuned_options(image)
    assert_seamless(*(pisdask.restore(image, P, tile=tile, **options) for tile in (80, WHOLE)), image)


def test_a_thin_halo_is_warned_of_and_does_leave_seams():
    image = with_corner_star((128, 128), P, (64, 64), 0)
    with pytest.warns(pisdask.PisdaskWarning, match="seams"):
        tiled = pisdask.restore(image, P, tile=64, halo=2, **FIXED)
    assert np.abs(tiled - pisdask.restore(image, P, **FIXED)).max() > 1e-2 * image.max()


@pytest.mark.parametrize(("tile", "chunks"), [(64, (37, 200)), (24, (131, 70)), ((50, 130), (8, 8))])
def test_the_cluster_gives_the_bits_of_the_array_api(restore_cli, tmp_path, tile, chunks):
    """The last tile is thinner than the halo, and so are all tiles of 24."""
    psf = lopsided(2)
    image = with_corner_star((131, 70 if tile == 24 else 200), psf, (64, 64), 1e5)
    save_zarr(tmp_path / "in.zarr", image, chunks=chunks)
    np.save(tmp_path / "psf.npy", psf)
    summary = restore_cli("in.zarr", "out.zarr", "--psf", "psf.npy", *flags(FIXED | {"tile": tile})).json
    assert summary["tiles_computed"] == np.prod(np.ceil(np.divide(image.shape, tile)))
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), pisdask.restore(image, psf, tile=tile, **FIXED))


@pytest.mark.parametrize("options", [FIXED, {}], ids=["fixed", "auto"])
def test_a_dask_array_is_lazy_and_matches(options):
    image = with_corner_star((2, 80, 141), P[None], (0, 70, 70), 1e4)
    reads = []
    source = da.from_array(image, chunks=(1, 40, 90)).map_blocks(lambda b: reads.append(1) or b, meta=image[:0, :0, :0])
    lazy = pisdask.restore(source, P, tile=70, **options)
    assert (type(lazy), lazy.dtype, lazy.shape, reads) == (da.Array, np.float32, image.shape, [])
    assert_seamless(lazy.compute(scheduler="threads"), pisdask.restore(image, P, **options), image)


def test_lazy_results_of_other_settings_do_not_collide():
    source = da.from_array(with_corner_star((60, 60), P, (30, 30), 1e4))
    few, many = da.compute(*(pisdask.restore(source, P, **FIXED | {"iterations": n}) for n in (2, 30)))
    assert many.max() > 1.5 * few.max()


def test_a_region_matches_the_same_part_of_the_whole():
    image = with_corner_star((140, 220), P, (100, 100), 1e4)
    whole = pisdask.restore(image, P, iterations=32)
    assert_seamless(pisdask.restore(image, P, iterations=32, region="90:130,-120:"), whole[90:130, -120:], image)
    lazy = pisdask.restore(da.from_array(image), P, iterations=32, region=np.s_[90:130, :50])
    assert_seamless(lazy.compute(), whole[90:130, :50], image)
