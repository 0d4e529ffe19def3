"""`--dtype uint16`: other programs get the float32 result back by the stated scale, to half a step."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy.io import fits
from fields import FIXED, blurred, flags, load_zarr, poisson, save_zarr, star, texture
from hypothesis import given
from hypothesis import strategies as st
from plates import validated, write_plate

import pisdask
from pisdask.formats.opening import open_image
from pisdask.formats.zarr import write as zarr_write
from pisdask.images.image import from_array
from pisdask.images.scaling import Scaling
from pisdask.pipeline.uint16.choice import chosen
from pisdask.pipeline.uint16.ranges import Range

PSF, SHAPE = "gaussian:sigma=2", (40, 270)
SETTINGS = FIXED | {"background": 50}
JOB = ["--psf", PSF, *flags(SETTINGS), "--dtype", "uint16"]
ORDINARY = poisson(blurred(texture(SHAPE, 3000)) + 50)
BRIGHT = poisson(star(1.2e6, 50, SHAPE, (20, 260)))  # which fits uint16 until it is sharpened
FAINT = poisson(blurred(texture(SHAPE, 60)) + 50)
SERIES = np.stack([[ORDINARY, FAINT, FAINT], [BRIGHT, ORDINARY, FAINT]]).astype("u2")  # t, c, y, x


@pytest.fixture(scope="module")
def expected():
    return pisdask.restore(SERIES, PSF, axes="tcyx", tile=(40, 135), **SETTINGS)


def assert_holds(stored, values, scaling):
    """`scaling` has an entry for each place along the third axis from the end."""
    scale, zero = (np.array([own[name] for own in scaling]).reshape(-1, 1, 1) for name in ("scale", "zero"))
    assert stored.dtype == np.uint16
    assert (np.abs(stored * scale + zero - values) <= scale / 2).all()


READERS = {
    "out.ome.tif": tifffile.imread,
    "out.npy": np.load,
    "out.zarr": load_zarr,
    "out.ome.zarr": lambda path: load_zarr(f"{path}/0"),
}


@pytest.mark.parametrize("name", READERS)
def test_each_channel_has_one_scale_that_holds_its_peak(cli, restore_cli, expected, name):
    job = [save_zarr("in.zarr", SERIES, dimension_names=list("tcyx")), name, *JOB, "--tile", "40,135"]
    done = restore_cli(*job)
    scaling = done.json["scaling"]
    assert BRIGHT.max() < 65535 < expected.max()
    assert 32767 < expected.max() / scaling[0]["scale"] <= 65535 and scaling[1]["scale"] == 1 > scaling[2]["scale"]
    assert f"scale: channel 0: uint16, value = stored x {scaling[0]['scale']:g};" in done.err
    assert_holds(READERS[name](name), expected, scaling)
    assert np.abs(open_image(name).read() - expected).max(axis=(0, 2, 3)) == pytest.approx(
        [own["scale"] / 2 for own in scaling], rel=0.01
    )
    facts = cli("info", name, "--json").json
    assert (facts["dtype"], facts["run"]["scaling"]) == ("uint16", scaling)
    again = restore_cli(*job).json
    assert (again["tiles_computed"], again["scaling"]) == (0, scaling)
    restore_cli(*job, "--dtype", "float32").refused("--dtype (was uint16, now float32)")
    assert sorted(path.name for path in Path().iterdir()) == ["in.zarr", name]
    if name.endswith(".tif"):
        assert "channel 1: value = stored;" in ome_types.from_tiff(name).images[0].description


def test_fits_gives_the_values_by_its_own_cards_and_keeps_float_layers(cli, restore_cli):
    image = np.stack([BRIGHT, ORDINARY]) - 60
    image[1, :6, :6] = np.nan
    job = [save_zarr("in.zarr", image, dimension_names=list("cyx")), "--psf", PSF, "--layers", "error"]
    job += flags(SETTINGS | {"offset": -60, "background": -10})
    assert restore_cli(job[0], "float.fits", *job[1:]).code == 0
    done = restore_cli(job[0], "out.fits", *job[1:], "--dtype", "uint16", "--report", "page.html")
    header, values = fits.getheader("out.fits"), fits.getdata("float.fits")
    assert header["BITPIX"] == 16 and header["BSCALE"] > 1
    for read in (fits.getdata("out.fits"), open_image("out.fits").read()):
        np.testing.assert_allclose(read, values, 0, header["BSCALE"] / 2)
    np.testing.assert_array_equal(fits.getdata("out.fits", "ERR"), fits.getdata("float.fits", "ERR"))
    counts = [(own["negative"], own["missing"], own["clipped"]) for own in done.json["scaling"]]
    assert counts == [((values[0] < 0).sum(), 0, 0), ((values[1] < 0).sum(), 36, 0)] and counts[0][0]
    assert "channel 1: 36 pixels have no value" in done.err and f"{counts[0][0]} negative" in done.err
    assert "Seams may show" not in Path("page.html").read_text()
    assert cli("compare", "out.fits", "float.fits", "--json").json["nmse"] < 1e-5


def test_a_pyramid_has_uint16_levels_without_its_blanks(restore_cli):
    image = np.where(np.arange(SHAPE[1]) < 7, np.nan, ORDINARY).astype("f4")
    write_plate("plate.zarr", {"A/1/0": image}, labels=["GFP"])
    job = ["plate.zarr/A/1/0", "out.ome.zarr", *JOB, "--ome-version", "0.4"]
    assert restore_cli(*job).json["scaling"][0]["blank"]
    fine, coarse = (load_zarr(f"out.ome.zarr/{level}") for level in "01")
    cells = np.ma.masked_equal(fine, 0).reshape(20, 2, 135, 2).mean(axis=(1, 3))
    assert coarse.dtype == np.uint16 and not fine[:, :7].any()
    np.testing.assert_array_equal(coarse, np.rint(cells.filled(0)))
    window = zarr.open_group("out.ome.zarr").attrs["omero"]["channels"][0]["window"]
    assert (window["start"], window["end"]) == (fine[:, 7:].min(), fine.max())
    for level, tiles in (("1", 0), ("0", 1)):
        Path(f"out.ome.zarr/{level}/0/0").write_bytes(b"damaged")
        assert restore_cli(*job).json["tiles_computed"] == tiles
        np.testing.assert_array_equal(load_zarr("out.ome.zarr/1"), coarse)


def test_an_interrupted_conversion_carries_on(cli, restore_cli, monkeypatch):
    job, write, written = (
        [save_zarr("in.zarr", BRIGHT), "out.zarr", *JOB, "--tile", "40,90"],
        zarr_write.write_block,
        [],
    )

    def twice(path, region, *more, **options):
        if written.append(region) or len(written) == 3:
            raise OSError("injected")
        write(path, region, *more, **options)

    monkeypatch.setattr(zarr_write, "write_block", twice)
    assert restore_cli(*job).code == 1
    assert not Path("out.zarr").exists() and cli("info", "out.zarr", "--json").json["run"]["status"] == "incomplete"
    summary = restore_cli(*job).json
    assert (summary["tiles_computed"], written[3:]) == (0, written[2:3])
    assert_holds(load_zarr("out.zarr"), pisdask.restore(BRIGHT, PSF, tile=(40, 90), **SETTINGS), summary["scaling"])


def test_the_last_well_sets_the_scale_of_a_plate(restore_cli):
    fields = {"A/1/0": FAINT, "A/2/0": ORDINARY, "C/10/0": BRIGHT}
    job = [write_plate("plate.zarr", fields), "out.zarr", *JOB, "--layers", "residual"]
    done = restore_cli(*job)
    assert (done.json["tiles_computed"], done.err.count("scale: "), done.err.count("dashboard:")) == (3, 1, 1)
    assert validated("out.zarr") and load_zarr("out-residual.zarr/A/1/0/0").dtype == np.float32
    shutil.rmtree("out.zarr/A/1/0")
    again = restore_cli(*job).json
    assert (again["tiles_computed"], again["scaling"]) == (1, done.json["scaling"])
    for name, pixels in fields.items():
        assert_holds(load_zarr(f"out.zarr/{name}/0"), pisdask.restore(pixels, PSF, **SETTINGS), again["scaling"])
    assert sorted(path.name for path in Path().iterdir()) == ["out-residual.zarr", "out.zarr", "plate.zarr"]


def test_a_channel_that_passes_through_keeps_its_bits(restore_cli):
    fields = {"A/1/0": SERIES[0, :2], "A/2/0": SERIES[1, ::2]}
    job = [write_plate("plate.zarr", fields), "out.zarr", "--psf", PSF, "--psf", "none", "--dtype", "uint16"]
    job += flags({name: value for name, value in SETTINGS.items() if name != "gain"})
    done = restore_cli(*job)
    assert [own["scale"] > 1 for own in done.json["scaling"]] == [True, False]
    assert re.search(r"--gain [0-9.]+,auto", done.err)
    for name, pixels in fields.items():
        np.testing.assert_array_equal(load_zarr(f"out.zarr/{name}/0")[1], pixels[1], strict=True)
    assert restore_cli(*job).json["tiles_computed"] == 0


def test_a_batch_shares_its_scale_and_says_what_a_later_well_loses(cli, scheduler):
    Path("p.toml").write_text('input = "*.zarr"\noutput = "{name}.tif"\ntune_once = true\ndtype = "uint16"\n')
    job = ["run", "p.toml", *JOB[:-2], "--scheduler", scheduler, "--json"]

    def scales(outcome):
        return [own["scaling"][0]["scale"] for own in outcome.json["jobs"]]

    save_zarr("a.zarr", FAINT), save_zarr("b.zarr", ORDINARY)
    assert scales(cli(*job)) == [1, 1]
    save_zarr("0.zarr", BRIGHT)
    late, values = cli(*job), pisdask.restore(BRIGHT, PSF, **SETTINGS)
    assert scales(late) == [1, 1, 1] and late.err.count(f"{(values > 65535.5).sum()} values were clipped") == 1
    np.testing.assert_array_equal(tifffile.imread("0.tif"), np.rint(values).clip(max=65535))
    anew = cli(*job, "--overwrite")
    assert len(set(scales(anew))) == 1 and "were clipped" not in anew.err
    assert_holds(tifffile.imread("0.tif"), values, anew.json["jobs"][0]["scaling"])


@pytest.mark.slow
def test_combined_images_and_the_functions(scheduler, tmp_path):
    files = [save_zarr(tmp_path / f"{seed}.zarr", poisson(ORDINARY, seed)) for seed in (1, 2)]
    options = {"scheduler": scheduler, "offsets": [(0, 0), (0, 0)], **SETTINGS}
    pisdask.combine_files(files, tmp_path / "float.npy", PSF, **options)
    summary = pisdask.combine_files(files, tmp_path / "out.npy", PSF, dtype=np.uint16, **options)
    assert_holds(
        np.load(tmp_path / "out.npy"), np.load(tmp_path / "float.npy"), json.loads(json.dumps(summary.scaling))
    )
    with pytest.raises(pisdask.InputError, match="dtype applies to files"):
        pisdask.restore(ORDINARY, PSF, dtype="uint16")
    with pytest.raises(pisdask.InputError, match="--dtype is 'uint8'"):
        pisdask.restore_file(files[0], tmp_path / "no.npy", PSF, dtype="uint8")


@given(st.lists(st.floats(width=32, allow_infinity=False), min_size=1, max_size=6), st.floats(0.001, 1000))
def test_no_values_wrap_or_clip(numbers, noise):
    values = np.array([numbers], "f4")
    good = values[np.isfinite(values)].astype(float)
    ends = good.min(initial=np.inf), good.max(initial=-np.inf)
    own = chosen(Range(*ends, bool((good % 1 == 0).all()), noise, missing=values.size - good.size))
    scaling = Scaling(channels=[own.model_copy(update={"blank": good.size < values.size})], grid=[])
    stored = scaling.packed(from_array(values).with_plane(), None).read()
    assert (np.abs(stored[np.isfinite(values)] * own.scale + own.zero - good) <= own.scale / 2).all()
    np.testing.assert_array_equal(np.isnan(scaling.unpacked(from_array(stored).with_plane()).read()), np.isnan(values))


@pytest.mark.parametrize(
    ("found", "scale", "zero"),
    [
        (Range(0, 3, True, 0.1), 1, 0),  # a channel that passes through unchanged
        (Range(0, 65535, True), 1, 0),
        (Range(99.5, 4000.2, False, 3), 1, 0),
        (Range(-20.4, 4000.2, False, 3), 1, -20),
        (Range(0.3, 5000.5, False, 1), 1 / 8, 0),  # counted photons, whose background would round to 0
        (Range(0.01, 0.99, False, 0.01), 2**-16, 0),
        (Range(1000, 1000.25, False, 0.01), 2**-17, 1000),
        (Range(100, 65535.6, False, 10), 2, 0),
    ],
)
def test_the_cameras_counts_stay_where_they_serve(found, scale, zero):
    assert (chosen(found).scale, chosen(found).zero) == (scale, zero)
