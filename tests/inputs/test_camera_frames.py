"""Flats, darks and sCMOS maps, against a camera that is simulated here."""

import os

import dask.array as da
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from fields import FIXED, blurred, decibels, flags, gaussian, texture

import pisdask
from pisdask import InputError, PisdaskWarning, regions
from pisdask.formats.opening import open_image
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.settings.schema import validated

SHAPE, PSF = (128, 144), gaussian(1.5, 1.5)
SCENE = texture(SHAPE, 600) + 20
LIGHT = blurred(SCENE - 20, PSF) + 20
SOLVER = {name: FIXED[name] for name in ("sparsity", "smoothness", "iterations")}


class Camera:
    """Two units a photon, with vignetting, uneven pixels, hot ones and a dead one."""

    def __init__(self, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        y, x = np.ogrid[-1 : 1 : SHAPE[0] * 1j, -1 : 1 : SHAPE[1] * 1j]
        flat = (1 - 0.2 * ((y - rng.uniform(-0.5, 0.5)) ** 2 + x**2)) * rng.normal(1, 0.03, SHAPE)
        self.flat = flat / np.median(flat)
        self.flat[40, 50] = 0
        self.bias = 100 + rng.normal(0, 5, SHAPE) + rng.normal(0, 5, SHAPE[1])
        self.hot = (rng.random(SHAPE) < 0.003) * rng.uniform(100, 3000, SHAPE)

    def shot(self, light, *frames):
        shape = (*frames, *SHAPE)
        electrons = self.rng.poisson(light * self.flat + self.hot, shape) + self.rng.normal(0, 1.5, shape)
        return np.rint(2 * electrons + self.bias).clip(0, 65535).astype(np.uint16)


def ideal():
    rng = np.random.default_rng(9)
    return decibels(pisdask.restore(rng.poisson(LIGHT) + rng.normal(0, 1.5, SHAPE), PSF), SCENE)


def layer(name, image=LIGHT, **options):
    mosaic = assemble(from_array(image), PSF, validated(options)).mosaic
    return mosaic.read_layer(name, regions.whole(image.shape))


@pytest.mark.parametrize("frames", [(), (8,)])
def test_raw_frames_give_the_result_of_a_flawless_camera(frames):
    camera = Camera()
    flat, dark = camera.shot(15000, *frames), camera.shot(0, *frames)
    sharp = pisdask.restore(camera.shot(LIGHT), PSF, flat=flat, dark=dark) / 2
    assert decibels(sharp, SCENE) > ideal() - 0.5  # a NaN at the dead pixel would fail too
    assert sharp.sum() == pytest.approx(LIGHT.sum(), rel=0.01)


def test_a_flat_alone_takes_the_offset_from_the_option_or_warns():
    camera = Camera()
    camera.bias, camera.hot = 500, 0
    image, flat = camera.shot(LIGHT), camera.shot(1000, 30)
    assert decibels((pisdask.restore(image, PSF, flat=flat, offset=500) - 500) / 2, SCENE) > ideal() - 0.5
    with pytest.warns(PisdaskWarning, match="offset is estimated at (4[89]|50).*--dark"):
        sharp = pisdask.restore(image, PSF, flat=flat)
    assert decibels((sharp - 500) / 2, SCENE) > ideal() - 1


def test_a_flat_that_is_given_as_an_exposure_is_named():
    camera = Camera()
    with pytest.warns(PisdaskWarning, match="give it as --flat"):
        pisdask.restore(camera.shot(LIGHT), PSF, exposure=camera.shot(15000), **SOLVER)


def test_a_normalised_flat_loses_no_dark():
    camera = Camera()
    np.testing.assert_allclose(layer("flat", flat=1.1 * camera.flat, dark=camera.shot(0)), camera.flat, atol=1e-4)


@pytest.mark.parametrize("count", [2, 3, 9])
def test_fading_flats_are_scaled_and_what_one_frame_shows_is_left_out(count):
    camera = Camera()
    flats = np.array([camera.shot(level) for level in np.linspace(20000, 5000, count)])
    darks = camera.shot(0, count)
    flats[0, 60:64, 60:64] += 9000
    darks[1, 20, 20:30] += 5000
    assert np.abs(layer("flat", flat=flats, dark=darks) - camera.flat).max() < 0.07
    error = layer("dark", dark=darks) - camera.bias - 2 * camera.hot
    assert np.abs(error[camera.hot == 0]).max() < 15
    assert abs(np.mean(error[camera.hot == 0])) < 0.1


def test_maps_of_an_scmos_camera_make_it_as_good_as_a_uniform_one_and_its_errors_true():
    rng = np.random.default_rng(0)
    gain, offset = rng.normal(0.5, 0.03, SHAPE), rng.normal(100, 6, SHAPE)
    noise = 1.3 * rng.lognormal(0, 0.3, SHAPE) * (1 + 9 * (rng.random(SHAPE) < 0.02))
    maps = {"gain": gain, "offset": offset, "read_noise": noise}

    def shot(gain, offset, read_noise):
        return (rng.poisson(LIGHT / 10) + rng.normal(0, read_noise, SHAPE)) / gain + offset

    def score(**camera):
        sharp = pisdask.restore(shot(**camera), PSF, **camera)
        return decibels((sharp - np.median(camera["offset"])) * np.median(camera["gain"]), SCENE / 10)

    assert score(**maps) > score(gain=0.5, offset=100, read_noise=1.3) - 0.5
    one, other = (pisdask.measure(shot(**maps), PSF, keep_noise=True, **maps) for _ in range(2))
    assert np.std((one.image - other.image) / np.hypot(one.error, other.error)) == pytest.approx(1, abs=0.12)


def test_constant_maps_are_their_numbers():
    image, numbers = Camera().rng.poisson(LIGHT) * 2.0 + 100, {"gain": 0.5, "offset": 100, "read_noise": 1}
    maps = {name: np.full(SHAPE, value) for name, value in numbers.items()}
    plain = pisdask.restore(image, PSF, **numbers, **SOLVER)
    np.testing.assert_allclose(pisdask.restore(image, PSF, **maps, **SOLVER), plain, atol=1e-3 * plain.max())


def test_padding_and_saturation_are_found_in_the_raw_values():
    camera, scene = Camera(), SCENE.copy()
    scene[90, 30] += 2e6
    image = camera.shot(blurred(scene - 20, PSF) + 20)
    image[:30, 100:] = 0
    sharp = pisdask.restore(image, PSF, flat=camera.shot(15000, 4), dark=camera.shot(0, 4))
    assert (image == 65535).sum() > 10
    assert not sharp[:30, 100:].any()
    assert sharp[80:101, 20:41].sum() / 2 == pytest.approx(scene[80:101, 20:41].sum(), rel=0.05)


def test_tiles_and_dask_agree_with_the_whole():
    camera = Camera()
    image, options = camera.shot(LIGHT), {"flat": camera.shot(9000, 3), "dark": camera.shot(0, 3)} | SOLVER
    whole = pisdask.restore(image, PSF, **options)
    for tiled in (pisdask.restore(own, PSF, tile=64, **options) for own in (image, da.from_array(image, 50))):
        np.testing.assert_allclose(tiled, whole, atol=1e-3 * whole.max())


@pytest.fixture
def series(tmp_path):
    """Two time points of two channels, each with its own camera, and its frames in every form."""
    cameras = [Camera(1), Camera(2)]
    tifffile.imwrite(
        tmp_path / "in.ome.tif", np.stack([own.shot(LIGHT, 2) for own in cameras], 1), metadata={"axes": "TCYX"}
    )
    darks, flats = (np.stack([own.shot(level, 5) for own in cameras], 1) for level in (0, 9000))
    tifffile.imwrite(tmp_path / "darks.ome.tif", darks, metadata={"axes": "TCYX"})
    np.save(tmp_path / "flats.npy", flats)
    for (frame, channel), _ in np.ndenumerate(flats[..., 0, 0]):
        fits.writeto(tmp_path / f"flat_{'gr'[channel]}{frame}.fits", flats[frame, channel])
    np.save(tmp_path / "psf.npy", PSF)
    return cameras


def test_files_of_frames_serve_each_channel_and_time_point(series, restore_cli, cli, tmp_path):
    options = "--psf", "psf.npy", "--dark", "darks.ome.tif", *flags(SOLVER)
    patterns = "--flat", "flat_g*.fits", "--flat", "flat_r*.fits"
    done = restore_cli("in.ome.tif", "out.ome.zarr", *options, *patterns, "--report", "out.html")
    assert done.json["warnings"] == []
    assert "channel 1: the mean of 5 darks" in done.err
    sharp = open_image("out.ome.zarr").read().reshape(4, *SHAPE)
    assert min(decibels(plane / 2, SCENE) for plane in sharp) > ideal() - 1
    assert restore_cli("in.ome.tif", "out.npy", *options, "--flat", "flats.npy").code == 0
    np.testing.assert_allclose(np.load("out.npy").reshape(sharp.shape), sharp, atol=1e-3 * sharp.max())
    assert cli("report", "out.ome.zarr").code == 0
    assert "flat_r*.fits" in (tmp_path / "out.ome.zarr.html").read_text()

    assert restore_cli("in.ome.tif", "out.ome.zarr", *options, *patterns).json["tiles_computed"] == 0
    fits.writeto("flat_r3.fits", series[1].shot(9000), overwrite=True)
    restore_cli("in.ome.tif", "out.ome.zarr", *options, *patterns).refused("--flat")
    restore_cli("in.ome.tif", "flat_r3.fits", *options, *patterns, "--overwrite").refused("flat_r3.fits")


def test_arrays_serve_a_file_as_they_do_an_array(scheduler, tmp_path):
    camera = Camera()
    np.save(tmp_path / "in.npy", image := camera.shot(LIGHT))
    options = {"flat": camera.shot(9000, 3), "dark": camera.shot(0, 3), "gain": np.full(SHAPE, 0.5)} | SOLVER
    pisdask.restore_file(tmp_path / "in.npy", tmp_path / "out.npy", PSF, scheduler=scheduler, **options)
    expected = pisdask.restore(image, PSF, **options)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=1e-3 * expected.max())


def test_a_pipeline_file_finds_frames_and_maps_beside_itself(series, cli, scheduler, tmp_path):
    np.save("gain.npy", np.full(SHAPE, 0.5))
    (tmp_path / "job.toml").write_text(
        'input = "in.ome.tif"\noutput = "out.npy"\npsf = "psf.npy"\nflat = ["flat_g*.fits", "flat_r*.fits"]\n'
        'dark = "darks.ome.tif"\ngain = ["gain.npy", 0.5]\n'
    )
    os.mkdir("elsewhere")  # noqa: PTH102
    os.chdir("elsewhere")
    assert (done := cli("run", "../job.toml", "--scheduler", scheduler, *flags(SOLVER))).code == 0, done.err
    assert decibels(np.load("../out.npy")[1, 1] / 2, SCENE) > ideal() - 1


def test_combine_takes_one_camera_for_all_images():
    camera = Camera()
    frames = {"flat": camera.shot(15000, 4), "dark": camera.shot(0, 8)}
    deep = pisdask.combine(list(camera.shot(LIGHT, 3)), PSF, **frames)
    assert decibels(np.asarray(deep) / 2, SCENE) > ideal() + 0.5


def test_frames_that_cannot_be_right_are_refused():
    camera = Camera()
    image, flat, dark = camera.shot(LIGHT), camera.shot(15000), camera.shot(0)
    for words, options in {
        "frames of --flat are 64 x 144 and the image's 128 x 144": {"flat": flat[:64]},
        "hardly any light": {"flat": dark, "dark": flat},
        "above the dark": {"flat": camera.shot(0), "dark": dark},
        "above --offset 100": {"flat": dark, "offset": 100},
        "without any finite value": {"dark": np.full(SHAPE, np.nan)},
        "positive": {"gain": np.zeros(SHAPE)},
        "no file matches --flat": {"flat": "nowhere/*.tif"},
        "--gain is 'abc'; give a number": {"gain": "abc"},
    }.items():
        with pytest.raises(InputError, match=words):
            pisdask.restore(image, PSF, **options)
    with pytest.raises(InputError, match="3 values for 2 channels"):
        pisdask.restore(np.array([image] * 2), PSF, flat=[flat] * 3)


def test_doubtful_frames_are_warned_of(tmp_path):
    camera = Camera()
    image, dark = camera.shot(LIGHT), camera.shot(0)
    with pytest.warns(PisdaskWarning, match="--flat is saturated at 65535"):
        layer("flat", flat=camera.shot(31000), dark=dark)
    with pytest.warns(PisdaskWarning, match="--offset has no effect"):
        layer("dark", dark=dark, offset=100)
    with pytest.warns(PisdaskWarning) as told:
        pisdask.restore(image - camera.bias, PSF, dark=dark + 900, **SOLVER)
    assert any("subtracted already" in str(own.message) for own in told)
    for name, pixels, seconds in (("in", image, 300.0), ("dark", dark, 60.0)):
        fits.writeto(tmp_path / f"{name}.fits", pixels, fits.Header({"EXPTIME": seconds}))
    with pytest.warns(PisdaskWarning, match="60 s and the image for 300 s"):
        assemble(open_image(tmp_path / "in.fits"), PSF, validated({"dark": tmp_path / "dark.fits"}))
