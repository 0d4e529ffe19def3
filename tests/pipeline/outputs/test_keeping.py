"""A run loses nothing that it was not asked to replace, and calls nothing complete that is not."""

import os
import shutil
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
import zarr
from astropy.io import fits
from fields import FIXED, blurred, flags, poisson, save_zarr, texture, tree

from pisdask.formats.opening import open_image
from pisdask.inputs import digests
from pisdask.pipeline.outputs.destination import Output
from pisdask.storage import publishing

IMAGE = poisson(blurred(texture((20, 300), 100)) + 5)
JOB = ["--psf", "gaussian:sigma=1", "--tile", "20,100", *flags(FIXED | {"iterations": 3})]


@pytest.fixture(autouse=True)
def source(tmp_path):
    return save_zarr(tmp_path / "in.zarr", IMAGE, chunks=(20, 10))


@pytest.fixture
def restore(restore_cli):
    return lambda output, *more, source="in.zarr": restore_cli(source, output, *JOB, *more)


def pixels(name):
    return open_image(name).read()


def counts(outcome):
    return outcome.json["tiles_computed"], outcome.json["tiles_skipped"]


def before_finishing(patch, action):
    finish = Output.finish
    patch.setattr(Output, "finish", lambda *given, **options: (action(), finish(*given, **options)))


def flip(file, at=-40):
    data = bytearray(file.read_bytes())
    data[at] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize("name", ["out.fits", "out.zarr"])
def test_a_file_that_appears_during_the_run_stays_and_the_tiles_wait(restore, monkeypatch, name):
    def arrive():
        shutil.rmtree(name, ignore_errors=True)
        Path(name).write_text("precious")

    assert name == "out.fits" or restore(name, "--iterations", 1).code == 0
    with monkeypatch.context() as patch:
        before_finishing(patch, arrive)
        stopped = restore(name, "--overwrite")
    assert stopped.code == 1
    assert "so it stays" in stopped.err and "tiles wait" in stopped.err
    restore(name, "--overwrite").refused("so it stays", "wait")
    assert Path(name).read_text() == "precious"
    Path(name).rename("theirs")
    assert counts(restore(name)) == (0, 3)


def test_a_store_that_takes_the_place_of_a_runs_own_is_not_written_to(restore, monkeypatch, tmp_path):
    def arrive():
        shutil.rmtree("out.ome.zarr")
        zarr.create_group("out.ome.zarr").create_array("1", data=np.ones((4, 4)))
        theirs.update(tree(tmp_path / "out.ome.zarr"))

    theirs = {}
    before_finishing(monkeypatch, arrive)
    stopped = restore("out.ome.zarr")
    assert (stopped.code, "was removed or replaced" in stopped.err) == (1, True)
    assert tree(tmp_path / "out.ome.zarr") == theirs


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.tif"])
def test_the_old_result_stays_until_the_new_one_is_whole(restore, cli, tmp_path, name):
    assert restore(name, "--history", "h.csv").code == 0
    old, history = pixels(name), Path("h.csv").read_text()
    chunks = {chunk: chunk.read_bytes() for chunk in tmp_path.glob("in.zarr/c/0/[12][05]")}
    for chunk in chunks:
        chunk.write_bytes(b"damaged")
    new = [name, "--iterations", 5, "--history", "h.csv", "--overwrite"]
    assert f"3 of 3 tiles failed, so the old {tmp_path / name} stays" in restore(*new).err
    np.testing.assert_array_equal(pixels(name), old)
    assert Path("h.csv").read_text() == history
    assert "0 of 3 tiles; the file there is not this run's result" in cli("info", name).out
    for chunk, data in chunks.items():
        chunk.write_bytes(data)
    assert "already complete" in restore(name).err
    assert counts(restore(*new)) == (3, 0)
    assert not np.array_equal(pixels(name), old)
    assert Path("h.csv").read_text().count("\n0 0,0,") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["h.csv", "in.zarr", name]


@pytest.mark.parametrize(
    ("name", "options", "chunk", "redone"),
    [
        ("out.zarr", [], "c/0/1", 1),
        ("out.ome.zarr", ["--ome-version", "0.4"], "0/0/2", 1),
        ("out.ome.zarr", [], "1/c/0/0", 0),
    ],
)
def test_a_lost_or_damaged_chunk_is_mended(restore, cli, tmp_path, name, options, chunk, redone):
    assert restore(name, *options).code == 0
    good = zarr.open_array((level := tmp_path / name / chunk[0].strip("c")), mode="r")[...]
    for harm in (flip, Path.unlink):
        harm(tmp_path / name / chunk)
        if redone and harm is Path.unlink:
            assert "incomplete, 2 of 3 tiles" in cli("info", name).out
            cli("convert", name, "copy.npy").refused("repeating its restore command")
            cli("report", name).refused("repeating its restore command")
        mended = restore(name, *options)
        assert counts(mended) == (redone, 3 - redone)
        assert "missing or damaged" in mended.err and "already complete" not in mended.err
        np.testing.assert_array_equal(zarr.open_array(level, mode="r")[...], good)
    assert "already complete" in restore(name, *options).err


@pytest.mark.parametrize("name", ["out.fits", "out.ome.tif", "out.npy"])
def test_a_file_that_came_to_harm_is_not_called_complete(restore, tmp_path, name):
    assert restore(name).code == 0
    good, file = pixels(name), tmp_path / name
    flip(file, file.read_bytes().index(good[9].astype(">f4" if name == "out.fits" else "<f4").tobytes()))
    restore(name).refused("edited or damaged", "--overwrite")
    assert counts(restore(name, "--overwrite")) == (3, 0)
    os.truncate(file, file.stat().st_size * 3 // 4)
    if name == "out.npy":  # its note comes last, so nothing says whose it was
        restore(name).refused("so it stays")
    else:
        assert counts(restore(name)) == (3, 0)
        np.testing.assert_array_equal(pixels(name), good)


def test_other_metadata_or_another_ome_version_are_named(restore):
    fits.writeto("in.fits", IMAGE, fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0}))
    assert restore("out.ome.zarr", source="in.fits").code == 0
    restore("out.ome.zarr", "--ome-version", "0.4", source="in.fits").refused("--ome-version (was 0.5, now 0.4)")
    fits.setval("in.fits", "BUNIT", value="adu")
    restore("out.ome.zarr", source="in.fits").refused("metadata", "unit")
    fits.setval("in.fits", "CRVAL1", value=151.0)
    restore("out.ome.zarr", source="in.fits").refused("CRVAL1 (was 150.0, now 151.0)")


def test_a_result_whose_header_was_added_to_stays_complete_and_its_crop_is_no_result(restore, cli):
    assert restore("out.fits").code == 0
    fits.setval("out.fits", "OBSERVER", value="night shift")
    assert "already complete" in restore("out.fits").err
    data, header = fits.getdata("out.fits", header=True)
    fits.writeto("crop.fits", data[:9, :9], header)
    assert cli("info", "crop.fits", "--json").json["run"] is None
    restore("crop.fits", "--overwrite").refused("so it stays")


@pytest.mark.parametrize("store", ["big.zarr", "big.npy"])
@pytest.mark.parametrize("hashed", [True, False], ids=["hashed whole", "too large to hash"])
def test_an_edit_between_the_sampled_blocks_is_noticed(restore, monkeypatch, store, hashed):
    monkeypatch.setattr(digests, "_SAMPLES", 2)
    monkeypatch.setattr(digests, "_WHOLE_PIXELS", (2**26, 2**26) if hashed else (0, 0))
    big = np.full((20, 40_000), 9, "u1")
    np.save(store, big) if store == "big.npy" else save_zarr(store, big, chunks=(20, 4000))
    job = ["out.zarr", "--region", ":,:50"]
    assert restore(*job, source=store).code == 0
    (shutil.copy if store == "big.npy" else shutil.copytree)(store, f"copy-{store}")
    assert "already complete" in restore(*job, source=f"copy-{store}").err
    (np.load(store, "r+") if store == "big.npy" else zarr.open_array(store, mode="r+"))[5, 20_000] = 8
    os.utime(store)
    restore(*job, source=store).refused("the input's pixels" if hashed else "sizes or times of the input's files")


def test_a_large_input_may_be_mended_after_its_tiles_failed(restore, monkeypatch, source):
    monkeypatch.setattr(digests, "_WHOLE_PIXELS", (0, 0))
    good = (chunk := source / "c/0/29").read_bytes()
    chunk.write_bytes(b"damaged")
    assert restore("out.zarr").code == 1
    chunk.write_bytes(good)
    resumed = restore("out.zarr")
    assert (resumed.json["tiles_skipped"], "rewritten after tiles had failed" in resumed.err) == (2, True)
    assert "warning" not in restore("out.zarr").err


def test_inputs_are_named_after_their_links_and_folders_are_no_patterns(cli, scheduler, tmp_path):
    (home := tmp_path / "plate[1]/in").mkdir(parents=True)
    for well, folder in (("wellA", "1"), ("wellB", "2")):
        (tmp_path / folder).mkdir()
        np.save(tmp_path / folder / "img.npy", IMAGE)
        (home / f"{well}.npy").symlink_to(tmp_path / folder / "img.npy")
    (home.parent / "p.toml").write_text('input = "in/*.npy"\noutput = "out/{name}.npy"\n')
    assert cli("run", "plate[1]/p.toml", *JOB, "--scheduler", scheduler).code == 0
    assert sorted(path.name for path in home.with_name("out").iterdir()) == ["wellA.npy", "wellB.npy"]


@pytest.mark.parametrize("name", ["out.fits", "out.zarr"])
def test_the_result_is_on_disk_before_it_is_relied_on(restore, monkeypatch, tmp_path, name):
    synced, seen, fsync = set(), [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), synced.add(os.fstat(file).st_ino)))

    def watched(action, files):
        def spy(*given):
            seen.append({path.stat().st_ino for path in files(*given)} - synced)
            return action(*given)

        return spy

    if name == "out.fits":  # as its tiles are deleted
        files = lambda path: [tmp_path / name, tmp_path] if path.name == "tiles.zarr" and path.exists() else []  # noqa: E731
        monkeypatch.setattr(publishing, "_remove", watched(publishing._remove, files))
    else:  # as it is marked complete
        monkeypatch.setattr(Output, "update", watched(Output.update, lambda *_: (tmp_path / name / "c").rglob("*")))
    assert restore(name).code == 0
    assert seen and not any(seen)


def test_a_restore_that_cannot_keep_the_old_result_says_so_first(restore, monkeypatch, tmp_path):
    assert restore("out.zarr").code == 0
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "total free")(10**9, 1000))
    before = tree(tmp_path)
    restore("out.zarr", "--overwrite").refused("stays until the new one is whole")
    assert "warning" not in restore("out.zarr").err
    assert tree(tmp_path) == before


@pytest.mark.parametrize(("option", "name"), [("--report", "page.html"), ("--history", "steps.csv")])
def test_a_file_that_appears_in_place_of_a_report_or_a_history_stays(restore, monkeypatch, option, name):
    create = Output.create
    monkeypatch.setattr(Output, "create", lambda *given: (Path(name).write_text("precious"), create(*given)))
    stopped = restore("out.zarr", option, name)
    assert (stopped.code, "so it stays" in stopped.err, Path(name).read_text()) == (1, True, "precious")
    restore("new.fits", "--history", "new.fits").refused("also an output")


@pytest.mark.parametrize("command", [["convert", "in.zarr"], ["simulate", "--shape", 8], ["psf", "gaussian:sigma=1"]])
def test_no_command_replaces_an_output_that_a_run_is_writing(cli, tmp_path, command):
    with publishing.Site(tmp_path / "out.zarr"):
        cli(*command, "out.zarr", "--overwrite").refused("another run")
