"""A plate gives a plate, which is tuned once and kept, resumed and replaced like any output."""

import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from clusters import ended, kill, wait_for
from fields import FIXED, blurred, flags, load_zarr, poisson, texture, tree
from plates import ABOUT, validated, write_plate

import pisdask
from pisdask.pipeline.outputs.destination import Output

PSF = "gaussian:sigma=2"
PEAKS = {"A/1/0": 40, "A/1/1": 200, "C/10/0": 900}
FIELDS = {name: poisson(blurred(texture((48, 56), peak, seed=peak)) + 5) for name, peak in PEAKS.items()}
JOB = ["plate.zarr", "sharp.ome.zarr", "--psf", PSF, *flags(FIXED)]


@pytest.fixture(autouse=True)
def source(tmp_path):
    write_plate(tmp_path / "plate.zarr", FIELDS)


def holds(path, **options):
    expected = {name: pisdask.restore(pixels, PSF, **FIXED | options) for name, pixels in FIELDS.items()}
    return all(np.array_equal(load_zarr(f"{path}/{name}/0"), pixels) for name, pixels in expected.items())


def names():
    return sorted(path.name for path in Path().iterdir())


def failing_at(patch, field):
    finish = Output.finish
    patch.setattr(Output, "finish", lambda own, *given: 1 / 0 if own.path.match(field) else finish(own, *given))


@pytest.mark.parametrize(("given", "version"), [("0.5", "0.4"), ("0.4", "0.5")])
def test_a_plate_gives_a_valid_plate_and_is_not_redone(cli, restore_cli, given, version):
    shutil.rmtree("plate.zarr")
    write_plate("plate.zarr", FIELDS, given)
    summary = restore_cli(*JOB, "--ome-version", version).json
    assert (summary["tiles_computed"], [own["field"] for own in summary["fields"]]) == (3, list(FIELDS))
    plate, wells = validated("sharp.ome.zarr", version)
    before, their_wells = validated("plate.zarr", given)
    assert (plate.rows, plate.columns, plate.wells) == (before.rows, before.columns, before.wells)
    assert plate.model_dump(include=set(ABOUT), exclude_none=True) == ABOUT
    assert [well.images for well in wells] == [well.images for well in their_wells]
    assert holds("sharp.ome.zarr")
    assert cli("info", "sharp.ome.zarr/A/1/1", "--json").json["name"] == "view A/1/1"
    written = tree(Path())
    assert not [path for path in written if "pisdask" in path.name]
    assert restore_cli(*JOB, "--ome-version", version).json["tiles_skipped"] == 3
    restore_cli(*JOB, "--ome-version", version, "--iterations", 3).refused("--iterations (was 24", "--overwrite")
    restore_cli(*JOB, "--ome-version", given).refused("--ome-version")
    assert tree(Path()) == written


def test_an_unfinished_plate_is_no_plate_and_keeps_its_tuning(cli, restore_cli, monkeypatch):
    job = [*JOB[:4], "--iterations", 8]
    with monkeypatch.context() as patch:
        failing_at(patch, "A/1/1")
        first = restore_cli(*job)
    assert first.code == 1 and "sharp.ome.zarr is incomplete" in first.err and "field A/1/1" in first.err
    with pytest.raises((ValueError, KeyError)):
        validated("sharp.ome.zarr")
    run = cli("info", "sharp.ome.zarr", "--json").json["run"]
    assert (run["status"], run["fields_done"]) == ("incomplete", 2)
    cli("restore", "sharp.ome.zarr", "again.zarr", "--psf", PSF).refused("unfinished")
    restore_cli(*job, "--gain", 2).refused("--gain (was auto")
    second = restore_cli(*job)
    assert "tuned once: as for" in second.err
    assert (second.json["tiles_computed"], second.json["tiles_skipped"]) == (0, 3)
    assert {"gain", "sparsity", "smoothness"} <= second.json["settings"].keys()
    assert len(validated("sharp.ome.zarr")[1]) == 2


def test_a_full_disk_stops_the_plate(restore_cli, monkeypatch):
    def full(*given):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Output, "create", full)
    stopped = restore_cli(*JOB)
    assert stopped.code == 1 and "No space left" in stopped.err and "failed" not in stopped.err


def test_the_old_plate_stays_until_the_new_one_is_whole(restore_cli, monkeypatch):
    assert restore_cli(*JOB).code == 0
    old, job = tree(Path("sharp.ome.zarr")), [*JOB, "--iterations", 3, "--overwrite"]
    with monkeypatch.context() as patch:
        failing_at(patch, "C/10/0")
        assert "the old" in restore_cli(*job).err
    assert restore_cli(*JOB).json["tiles_skipped"] == 3
    assert tree(Path("sharp.ome.zarr")) == old
    assert restore_cli(*job).json["tiles_skipped"] == 3
    assert holds("sharp.ome.zarr", iterations=3) and validated("sharp.ome.zarr")
    assert names() == ["plate.zarr", "sharp.ome.zarr"]
    assert restore_cli(*job, "--series", "A/1/1").code == 0
    assert load_zarr("sharp.ome.zarr/0").shape == (48, 56)
    restore_cli(*JOB).refused("already exists")
    assert restore_cli(*job).json["tiles_computed"] == 3


def test_what_pisdask_did_not_write_stays(restore_cli):
    shutil.copytree("plate.zarr", "theirs.zarr")
    restore_cli("plate.zarr", "theirs.zarr", *JOB[2:], "--overwrite").refused("not marked as written by pisdask")
    restore_cli("plate.zarr", "theirs.zarr/B/2/0", *JOB[2:], "--series", "A/1/0").refused("no known ending")
    assert restore_cli(*JOB).code == 0
    for added in ("A/1/0/labels", "B/2/0", "A/1/5"):
        shutil.copytree("plate.zarr/A/1/0/0", f"sharp.ome.zarr/{added}")
        restore_cli(*JOB, "--overwrite").refused(f"holds {added}/")
        shutil.rmtree(f"sharp.ome.zarr/{added}")
    shutil.rmtree("sharp.ome.zarr/A/1/1")
    shutil.copytree("plate.zarr/A/1/1", "sharp.ome.zarr/A/1/1")
    before = tree(Path())
    restore_cli(*JOB, "--overwrite").refused("holds A/1/1")
    restore_cli(*JOB).refused("field A/1/1", "not marked")
    assert tree(Path()) == before


def test_a_damaged_plate_is_mended_and_a_changed_input_refused(cli, restore_cli):
    assert restore_cli(*JOB).code == 0
    Path("sharp.ome.zarr/A/1/1/0/c/0/0").write_bytes(b"damaged")
    shutil.rmtree("sharp.ome.zarr/C")
    assert cli("info", "sharp.ome.zarr", "--json").json["run"]["status"] == "incomplete"
    assert restore_cli(*JOB).json["tiles_computed"] == 2
    assert holds("sharp.ome.zarr") and len(validated("sharp.ome.zarr")[1]) == 2
    zarr.open_array("plate.zarr/C/10/0/0", mode="r+")[0, 0] = 99
    restore_cli(*JOB).refused("field C/10/0", "the input's pixels")


@pytest.mark.slow
def test_layers_are_plates_and_other_files_go_by_field(cli, restore_cli):
    for option in ("--report=page.html", "--catalogue=sources.csv", "--history=steps.csv"):
        restore_cli(*JOB, option).refused("{name}", "--series")
    restore_cli("plate.zarr", "one.tif", *JOB[2:]).refused(".ome.zarr", "--series: A/1/0; A/1/1")
    assert restore_cli(*JOB, "--dry-run", "--layers", "error").json["tiles_total"] == 3
    assert names() == ["plate.zarr"]
    job = [*JOB, "--region", "0:40,8:56"]
    assert restore_cli(*job).code == 0
    assert restore_cli(*job, "--layers", "residual", "--catalogue", "{name}.csv").json["layers"].keys() == {"residual"}
    assert validated("sharp-residual.ome.zarr") == validated("sharp.ome.zarr")
    assert load_zarr("sharp-residual.ome.zarr/C/10/0/0").std() == pytest.approx(1, abs=0.15)
    assert load_zarr("sharp.ome.zarr/C/10/0/0").shape == (40, 48)
    assert Path("plate_C_10_0.csv").is_file()
    cli("report", "sharp.ome.zarr").refused("is a plate", "sharp.ome.zarr/A/1/0")
    assert cli("report", "sharp.ome.zarr/A/1/1").code == 0
    assert "A_1_1.ome.zarr --psf" in Path("sharp.ome.zarr-A_1_1.html").read_text()
    assert "sharp-residual.ome.zarr is of an earlier run" in restore_cli(*JOB, "--overwrite").err


@pytest.mark.slow
def test_a_pipeline_keeps_its_loose_stores_unless_it_names_one_output(cli, scheduler):
    Path("p.toml").write_text(f'input = "plate.zarr"\noutput = "out/{{name}}.ome.zarr"\npsf = "{PSF}"\n')
    job = ["run", "p.toml", *flags(FIXED), "--scheduler", scheduler]
    assert cli(*job).code == 0
    assert sorted(path.name for path in Path("out").iterdir()) == [
        f"plate_{name.replace('/', '_')}.ome.zarr" for name in FIELDS
    ]
    assert cli(*job, "--output", "sharp.zarr").code == 0
    assert holds("sharp.zarr")


def test_an_image_of_a_plates_only_field_is_carried_on(restore_cli):
    write_plate("one.zarr", {"B/2/0": FIELDS["A/1/0"]})
    assert restore_cli("one.zarr", *JOB[1:], "--series", "B/2/0").code == 0
    assert restore_cli("one.zarr", *JOB[1:]).json["tiles_skipped"] == 1


def test_an_untidy_plate_gives_a_valid_one(scheduler, tmp_path):
    pair = np.stack([FIELDS["A/1/0"], FIELDS["A/1/1"]])
    path = write_plate(tmp_path / "odd.zarr", {"A/1/fov_0": pair[0], "A/1/fov0": pair, "B/2/0": pair[1]})
    shutil.rmtree(path / "B")
    (path / "A/zarr.json").unlink()
    with pytest.warns(pisdask.PisdaskWarning) as told:
        summary = pisdask.restore_file(path, tmp_path / "out.zarr", PSF, scheduler=scheduler, **FIXED)
    assert "such as B/2" in str(told[0].message) and "A/1/fov_0 becomes A/1/fov0x" in str(told[1].message)
    assert (summary.tiles_total, summary.output) == (3, str(tmp_path / "out.zarr"))
    assert [image.path for image in validated(summary.output)[1][0].images] == ["fov0x", "fov0"]


@pytest.mark.slow
def test_a_public_plate(restore_cli, samples):
    assert restore_cli(samples / "zarr/hcs_v05.zarr", *JOB[1:3], "gaussian:sigma=1", *flags(FIXED)).code == 0
    assert validated("sharp.ome.zarr")[0].name == "test_plate"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "moments"),
    [
        ([], ["out.zarr/A/1/0/0/c/0/1", "out.zarr/A/1/1/0/c/1/0"]),
        (["--dtype", "uint16"], ["*/fields/A_1_1/tiles.zarr/0/c/0/1", "out.zarr/A/1/0"]),
    ],
)
def test_kills_change_no_bit_of_a_plate(processes, scheduler, restore_cli, tmp_path, more, moments):
    options = ["--psf", PSF, "--tile", "24,28", "--iterations", 400, "--sparsity", 0.02, "--points", 0, *more]
    whole = restore_cli("plate.zarr", "whole.zarr", *options).json
    job = ["plate.zarr", "out.zarr", *options, "--scheduler", scheduler]
    for moment in ("out.zarr/A/1", *moments):
        run = processes.restore(*job)
        wait_for(lambda moment=moment: any(tmp_path.glob(moment)))
        kill(run)
        assert "ome" not in json.loads((tmp_path / "out.zarr/zarr.json").read_text())["attributes"]
    last = ended(processes.restore(*job))
    assert "tuned once: as for" in last.err
    assert last.json["settings"] == whole["settings"] and last.json["tiles_skipped"] >= 5
    for name in FIELDS:
        np.testing.assert_array_equal(load_zarr(f"out.zarr/{name}/0"), load_zarr(f"whole.zarr/{name}/0"))
    assert validated("out.zarr") == validated("whole.zarr")
    assert names() == ["out.zarr", "plate.zarr", "whole.zarr"]
    assert not [path for path in tree(Path("out.zarr")) if "partial" in path.name or "pisdask" in path.name]


def test_a_plate_with_a_dark_and_a_brightfield_channel_warns_once_and_carries_on(restore_cli):
    dark = np.random.default_rng(0).integers(90, 110, (48, 56))
    np.save("dark.npy", dark)
    fields = {name: np.array([pixels + dark, 9 * pixels], np.uint16) for name, pixels in FIELDS.items()}
    write_plate("raw.zarr", fields, labels=["GFP", "Brightfield"])
    job = "raw.zarr", "sharp.ome.zarr", "--psf", PSF, "--dark", "dark.npy", "--dtype", "uint16"
    done = restore_cli(*job)
    assert [text.partition(":")[0] for text in done.json["warnings"] if "unchanged" in text] == ["every field"]
    assert done.err.count("(Brightfield) passes") <= 2  # of the common tuning, and of one field
    assert all(np.array_equal(load_zarr(f"sharp.ome.zarr/{name}/0")[1], own[1]) for name, own in fields.items())
    assert restore_cli(*job).json["tiles_computed"] == 0
