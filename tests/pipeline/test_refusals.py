"""Bad input gets one clear line and exit 2, and nothing is created or deleted."""

import numpy as np
import pytest
import zarr
from fields import FIXED, P, flags, poisson, save_zarr, star, tree

import pisdask


@pytest.fixture(autouse=True)
def folder(tmp_path):
    save_zarr(tmp_path / "in.zarr", poisson(star(1e4, 10)))
    save_zarr(tmp_path / "theirs.zarr", np.ones((4, 4)))
    save_zarr(tmp_path / "line.zarr", np.ones(9))
    save_zarr(tmp_path / "complex.zarr", np.ones((9, 9), complex))
    save_zarr(tmp_path / "colour.zarr", np.ones((20, 20, 3)))
    save_zarr(tmp_path / "future.zarr", np.ones((9, 9)), attributes={"pisdask": {"format_version": 99}})
    zarr.create_group(tmp_path / "empty.zarr")
    for name in ("photos", "photos.zarr", "broken.zarr"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "keep.txt").write_text("precious")
    (tmp_path / "broken.zarr/zarr.json").write_text("{")
    (tmp_path / "notes.fits").write_text("precious")
    (tmp_path / "link.zarr").symlink_to("in.zarr")
    for name, psf in {"zero": 0 * P, "nan": P * np.nan, "deep": np.ones((3, 3, 3)), "good": P}.items():
        np.save(tmp_path / f"{name}.npy", psf)
    before = tree(tmp_path)
    yield
    assert tree(tmp_path) == before


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("missing.zarr", "does not exist"),
        ("photos", "not a Zarr"),
        ("notes.fits", "not an image format"),
        ("broken.zarr", "damaged"),
        ("empty.zarr", "no image"),
        ("line.zarr", "2 or more axes"),
        ("complex.zarr", "real numbers"),
        ("colour.zarr", "--axes"),
        ("future.zarr", "upgrade"),
    ],
)
def test_bad_inputs(cli, source, words):
    cli("restore", source, "new/out.zarr", "--psf", "delta").refused(words)


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("in.zarr/", "also an input"),
        ("link.zarr", "also an input"),
        ("good.npy", "also an input"),
        ("in.zarr/inner.zarr", "inside"),
        (".", "inside"),
        ("photos", "already exists"),
        ("photos.zarr", "already exists"),
        ("theirs.zarr", "already exists"),
        ("notes.fits", "already exists"),
        ("notes.fits/out.zarr", "not a writable folder"),
        ("out.png", "ending"),
    ],
)
def test_bad_outputs(cli, output, words, overwrite):
    cli("restore", "in.zarr", output, "--psf", "good.npy", *overwrite).refused(words)


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        ("zero.npy", "no positive"),
        ("nan.npy", "NaN"),
        ("deep.npy", "no z axis"),
        ("missing.fits", "neither"),
        ("gausian:sigma=2", "did you mean gaussian"),
        ("gaussian", "needs one of"),
        ("gaussian:sgima=2", "did you mean sigma"),
        ("gaussian:sigma=-1", "positive"),
        ("gaussian:sigma=nan", "number"),
        ("gaussian:sigma=1e9", "limit"),
        ("gaussian:sigma=1um", "pixel size"),
        ("moffat:fwhm=3,beta=1", "above 1"),
        ("widefield:na=1.4,ni=1.3,wavelength=500,pixel=0.1,0.1,0.1um", "below"),
    ],
)
def test_bad_psfs(cli, psf, words):
    cli("restore", "in.zarr", "new/out.zarr", "--psf", psf).refused(words)


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 0},
        {"iterations": 2.5},
        {"sparsity": -1},
        {"sparsity": "1,2"},
        {"gain": 0},
        {"offset": "nan"},
        {"background": "mesh:1,2/3"},
        {"method": "wiener"},
        {"tile": "8,8,8"},
        {"halo": -1},
        {"region": "0:900,0:9"},
        {"region": "q=0:9"},
        {"axes": "zyx"},
        {"hdu": 1},
        {"mask": "good.npy"},
        {"workers": 0},
        {"memory_limit": "lots"},
        {"memory_limit": "100MB"},
        {"dashboard_address": "here"},
        {"cluster": "slurm", "scheduler_file": "missing.json"},
        {"scheduler_file": "missing.json"},
        {"colour": "red"},
    ],
    ids=str,
)
def test_bad_options_are_named(cli, options):
    cli("restore", "in.zarr", "out.zarr", "--psf", "good.npy", *flags(FIXED | options)).refused(flags(options)[0])


def test_the_demo_and_the_simulator_keep_other_files(cli):
    cli("simulate", "theirs.zarr", "--shape", 32, "--overwrite").refused("already exists")
    cli("simulate", "new.zarr", "--shape", "3,0").refused("--shape")
    cli("demo", "notes.fits").refused("not a writable folder")


def test_the_api_names_the_nearest_option():
    with pytest.raises(pisdask.InputError, match="did you mean iterations"):
        pisdask.restore(np.ones((9, 9)), P, iteration=3)
    with pytest.raises(ValueError, match="restore_file"):
        pisdask.restore(np.ones((9, 9)), P, scheduler="tcp://127.0.0.1:1")
