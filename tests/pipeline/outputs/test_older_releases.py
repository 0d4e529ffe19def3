"""Outputs of older releases, each made by that release: see make.py in release_0_2 and release_0_3."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from astropy.io import fits
from fields import tree

import pisdask
from pisdask.cli.main import main
from pisdask.formats.opening import open_image
from pisdask.inputs.job import assemble
from pisdask.pipeline import stages
from pisdask.pipeline.outputs import worker_access
from pisdask.pipeline.outputs.destination import Output
from pisdask.pipeline.outputs.record import Record
from pisdask.pipeline.pipeline_file import read_pipeline
from pisdask.settings.schema import validated
from pisdask.solvers.edition import EDITION
from pisdask.storage import publishing

EDITIONS = {"0.2": 1, "0.3": 2}
of_0_3 = pytest.mark.parametrize("release", ["0.3"])


@pytest.fixture
def release():
    return "0.2"


@pytest.fixture
def repeat(restore_cli, tmp_path, release):
    """The command that made an output, perhaps with another output or further options."""
    shutil.unpack_archive(Path(__file__).with_name("release_" + release.replace(".", "_")) / "outputs.zip", tmp_path)
    commands = json.loads((tmp_path / "commands.json").read_text())
    return lambda name, *more, to=None: restore_cli(commands[name][0], to or name, *commands[name][1:], *more)


def stored(name):
    return json.loads(Path(f"{name}.json").read_text())


def assert_as_new(repeat, name):
    assert repeat(name, to="fresh.npy").code == 0
    np.testing.assert_array_equal(open_image(name).read(), np.load("fresh.npy"))
    assert "already complete" in repeat(name).err


@pytest.mark.parametrize(
    ("release", "name", "files"),
    [
        ("0.2", "done.zarr", ["--input", "in.zarr"]),
        ("0.2", "done.ome.zarr", ["--input", "in.zarr"]),
        ("0.2", "done.ome.tif", ["--input", "in.zarr"]),
        ("0.2", "done.npy", ["--input", "in.zarr", "--psf", "psf.npy"]),
        ("0.2", "done.fits", ["--input", "in.fits"]),
        ("0.2", "masked.fits", ["--input", "in.fits", "--mask", "mask.npy"]),
        ("0.3", "done.fits", []),
        ("0.3", "tuned.ome.tif", []),
        ("0.3", "refined.npy", []),
        ("0.3", "correlated.zarr", []),
        ("0.3", "series.ome.zarr", []),
    ],
)
def test_a_finished_output_stays_complete(repeat, cli, tmp_path, release, name, files):
    before = tree(tmp_path)
    again = repeat(name)
    assert (again.json["tiles_computed"], "already complete" in again.err) == (0, True)
    repeat(name, "--iterations", 3).refused("differs in --iterations (was 12, now 3);")
    assert tree(tmp_path) == before
    run = cli("info", name, "--json").json["run"]
    assert (run["status"], run["versions"]["pisdask"], run["edition"]) == (
        "complete",
        f"{release}.0",
        EDITIONS[release],
    )
    assert cli("convert", name, "copy.npy").code == 0
    np.testing.assert_array_equal(np.load("copy.npy"), open_image(name).read())
    assert cli("compare", name, "copy.npy").code == 0
    report = cli("report", name, *files)
    assert report.code == 0, report.err
    page = next(tmp_path.glob("*.html")).read_text()
    assert ("seams cannot be measured" in page, "Seams may show" in page, "point share" in page) == (True, False, False)
    assert cli("convert", "copy.npy", name, "--overwrite").code == 0


def test_what_the_user_changed_since_is_still_named(repeat):
    repeat("done.ome.zarr", "--ome-version", "0.5").refused("--ome-version")
    repeat("done.zarr", "--mask", "mask.npy").refused("--mask")
    np.save("psf.npy", np.load("psf.npy") ** 2)
    repeat("done.npy").refused("the PSF")
    fits.setval("in.fits", "CRVAL1", value=151.0, ext=1)
    repeat("done.fits").refused("CRVAL1")
    data, header = fits.getdata("done.fits", header=True)
    fits.writeto("crop.fits", data[:9], header)
    repeat("done.fits", "--overwrite", to="crop.fits").refused("so it stays")


def test_a_psf_that_is_only_prepared_otherwise_is_no_difference(repeat, monkeypatch):
    array = zarr.open_array("done.zarr", mode="r+")
    note = array.attrs["pisdask"]
    note["run"]["fingerprint"]["psf"], note["run"]["sources"]["input"] = "of other kernels", str(Path.cwd() / "in.zarr")
    array.attrs["pisdask"] = note
    assert "already complete" in repeat("done.zarr").err
    repeat("done.zarr", "--psf-recenter").refused("the PSF")


@of_0_3
def test_what_was_tuned_and_measured_is_loaded(repeat):
    names = ("tuned.ome.tif", "correlated.zarr", "series.ome.zarr")
    stars, resampled, series = (Record.model_validate(open_image(name).record).calibrations[0] for name in names)
    assert (stars.weights.points, stars.weights.point_size, stars.weights.diffuse) == (5.5, -0.01, 1)
    assert resampled.flaws.correlation.neighbours == pytest.approx((0.33, 0.33), abs=0.02)
    assert [series.course.at(time).level for time in range(3)] == [39.65, 19.6, 7.22]
    repeat("tuned.ome.tif", "--point-share", 0.9).refused("differs in --point-share (was auto, now 0.9);")


@of_0_3
def test_a_psf_that_is_now_measured_otherwise_is_no_difference_after_a_move(repeat, restore_cli, cli):
    Path("in.fits").rename("moved.fits")
    source, *options = (word.replace("in.fits", "moved.fits") for word in stored("commands")["done.fits"])
    assert "already complete" in restore_cli(source, "done.fits", *options).err
    report = ("report", "done.fits", "--input", source, "--mask", f"{source}[DQ]")
    assert cli(*report).code == 0
    fits.setval(source, "CDELT1", value=-2e-4, ext=1)
    cli(*report).refused("the PSF changed")


@of_0_3
def test_a_psf_file_that_is_now_prepared_otherwise_is_known_by_its_full_name(repeat, cli):
    array = zarr.open_array("correlated.zarr", mode="r+")
    note = array.attrs["pisdask"]
    note["run"]["fingerprint"]["psf"], note["run"]["sources"]["psf"] = "of other kernels", [str(Path.cwd() / "psf.npy")]
    array.attrs["pisdask"] = note
    assert "already complete" in repeat("correlated.zarr").err
    assert cli("report", "correlated.zarr").code == 0
    repeat("correlated.zarr", "--psf-origin", "5,5").refused("the PSF")
    np.save("psf.npy", np.load("psf.npy") ** 2)
    repeat("correlated.zarr").refused("the PSF")


@of_0_3
def test_the_settings_that_were_printed_still_run_without_tuning(repeat, restore_cli, scheduler):
    printed, source = stored("printed")["tuned.ome.tif"], "nebula.npy"
    psf, settings = printed["summary"]["settings"].pop("psf"), printed["summary"]["settings"]
    assert not assemble(open_image(source), psf, validated(settings)).requests[0].needs_survey
    again = pisdask.restore_file(source, "again.npy", psf, scheduler=scheduler, **settings)
    assert (again.settings | settings, again.tuning_solves, again.tiles_skipped) == (again.settings, 0, 0)
    typed = restore_cli(source, "typed.npy", "--psf", psf, *printed["flags"], "--dry-run").json
    assert (typed["tuning_solves"], typed["settings"]["point_share"]) == (0, again.settings["point_share"])
    assert typed.keys() >= printed["summary"].keys()


@of_0_3
def test_every_public_name_is_still_there(repeat):
    names = stored("names")
    for command, old in names["flags"].items():
        assert {flag for own in main.commands[command].params for flag in own.opts + own.secondary_opts} >= set(old)
    lines = [f"[{table}]" for table in names["tables"]]
    lines += [f"{key} = {json.dumps(True if key == 'tune_once' else '1')}" for key in names["keys"]]
    Path("old.toml").write_text("\n".join(lines))
    assert read_pipeline(Path("old.toml")).keys() == set(names["keys"]) - {"version"}
    assert all(name in pisdask.__all__ and getattr(pisdask, name) for name in names["exported"])
    for function, old in names["parameters"].items():
        assert list(inspect.signature(getattr(pisdask, function)).parameters) == old


@pytest.mark.parametrize("name", ["half.zarr", "half.ome.zarr", "half.fits"])
@pytest.mark.parametrize(("release", "done"), [("0.2", 1), ("0.3", 2)])
def test_an_unfinished_run_is_redone_and_says_so_first(repeat, cli, tmp_path, done, name):
    assert f"incomplete, {done} of 3 tiles" in cli("info", name).out
    before = tree(tmp_path)
    assert "all of its tiles are redone" in repeat(name, "--dry-run").err
    assert tree(tmp_path) == before
    redone = repeat(name)
    assert (redone.json["tiles_computed"], redone.json["tiles_skipped"]) == (3, 0)
    assert redone.err.index("all of its tiles are redone") < redone.err.index("settings:")
    assert cli("info", name, "--json").json["run"]["edition"] == EDITION
    assert_as_new(repeat, name)


@pytest.mark.parametrize("name", ["half.ome.zarr", "half.fits"])
def test_a_redo_that_is_stopped_again_and_again_mixes_no_tiles(repeat, monkeypatch, name):
    def stop(*_, **__):
        raise KeyboardInterrupt

    for owner, step in ((Output, "create"), (publishing, "_remove_file"), (Output, "target"), (Output, "finish")):
        with monkeypatch.context() as patch:
            patch.setattr(owner, step, stop)
            patch.setattr(publishing.Claim, "_is_alive", lambda *_: False)  # a claim that is left names this process
            assert repeat(name).code == 1
    assert repeat(name).json["tiles_skipped"] == 3
    assert_as_new(repeat, name)


@pytest.mark.parametrize("name", ["done.zarr", "done.fits"])
@pytest.mark.parametrize("release", EDITIONS)
def test_a_damaged_output_is_not_mended_with_tiles_of_another_solver(repeat, name):
    Path("done.zarr/c/0/1").unlink()
    Path("done.fits").write_bytes(Path("done.fits").read_bytes()[:-6000])
    assert repeat(name).json["tiles_computed"] == 3
    assert_as_new(repeat, name)


def test_tiles_of_a_newer_solver_are_not_thrown_away(repeat):
    array = zarr.open_array("half.zarr", mode="r+")
    note = array.attrs["pisdask"]
    array.attrs["pisdask"] = note | {"run": note["run"] | {"edition": EDITION + 1}}
    repeat("half.zarr").refused("newer solver")


@pytest.mark.parametrize("stage", ["tuning", "tiles"])
def test_workers_of_another_edition_are_refused(repeat, monkeypatch, tmp_path, stage):
    monkeypatch.setattr(worker_access.edition if stage == "tuning" else stages, "EDITION", EDITION + 1)
    refused = repeat("half.zarr", to="new.zarr")
    assert (refused.code, f"has edition {EDITION} of the solver" in refused.err) == (1, True)
    assert not (tmp_path / ("new.zarr" if stage == "tuning" else "new.zarr/c")).exists()


@of_0_3
def test_an_output_of_another_solver_gains_no_layers(repeat, tmp_path):
    before = tree(tmp_path)
    repeat("done.fits", "--layers", "error").refused("solver of pisdask 0.3.0", "--overwrite")
    assert tree(tmp_path) == before
