"""File-to-file runs on real clusters."""

import re
import runpy
import signal
import subprocess
import sys
import time
import urllib.request
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from astropy.io import fits
from conftest import PISDASK
from fields import FIXED, P, blurred, flags, gaussian, load_zarr, poisson, save_zarr, texture, tree
from PIL import Image

import pisdask

IMAGE = poisson(blurred(texture((150, 200), 300)) + 5)
JOB = ["in.zarr", "out.zarr", "--psf", "gaussian:sigma=2", "--tile", 64, *flags(FIXED)]
OWN_CLUSTER = ["--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(autouse=True)
def source(tmp_path):
    return save_zarr(tmp_path / "in.zarr", IMAGE, chunks=(50, 50), attributes={"observer": "night shift"})


def test_the_summary_and_the_stored_record(restore_cli, tmp_path):
    run = restore_cli(*JOB)
    summary, stored = run.json, zarr.open_array(tmp_path / "out.zarr", mode="r")
    assert [summary[f"tiles_{kind}"] for kind in ("total", "computed", "skipped", "failed")] == [12, 12, 0, 0]
    assert summary["flux_ratio"] == pytest.approx(stored[...].sum(dtype=float) / IMAGE.sum(dtype=float))
    assert summary["settings"].items() >= FIXED.items()
    assert (stored.chunks, stored.dtype, stored.attrs["observer"]) == ((64, 64), np.float32, "night shift")
    note = stored.attrs["pisdask"]
    assert (note["format_version"], note["run"]["status"]) == (1, "complete")
    assert note["run"]["settings"] == summary["settings"]
    assert note["run"]["versions"]["zarr"] == zarr.__version__
    assert re.search(
        r"dashboard: http://127\.0\.0\.1:\d+/status\n.*12/12 tiles, .* tiles/s, .* left", run.err, re.DOTALL
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr"]


@pytest.mark.slow
def test_the_number_of_workers_changes_no_bit(shell, restore_cli, tmp_path):
    job = ["--psf", "gaussian:sigma=2", "--tile", 64, "--iterations", 24]
    one = shell("restore", "in.zarr", "one.zarr", *job, "--workers", 1, "--threads", 3, "--json", *OWN_CLUSTER).json
    assert restore_cli("in.zarr", "two.zarr", *job).json["settings"] == one["settings"]
    np.testing.assert_array_equal(load_zarr(tmp_path / "one.zarr"), load_zarr(tmp_path / "two.zarr"))


@pytest.mark.parametrize(("shape", "psf"), [((2, 3, 40, 50), P), ((2, 20, 40, 50), gaussian(1, 1, 1))])
def test_leading_axes_are_restored_one_by_one(restore_cli, tmp_path, shape, psf):
    image = poisson(texture(shape, 100) + 5)
    save_zarr(tmp_path / "stack.zarr", image, chunks=(2, 2, 17, 50))
    np.save(tmp_path / "psf.npy", psf)
    assert restore_cli("stack.zarr", "out.zarr", "--psf", "psf.npy", *flags(FIXED)).code == 0
    result = load_zarr(tmp_path / "out.zarr")
    for index in np.ndindex(shape[: -psf.ndim]):
        np.testing.assert_array_equal(result[index], pisdask.restore(image[index], psf, **FIXED))


def test_a_dry_run_plans_a_million_tiles_and_writes_nothing(cli, tmp_path):
    zarr.create_array(tmp_path / "huge.zarr", shape=(1_400_000,) * 2, chunks=(1024, 1024), dtype="u2")
    before = tree(tmp_path)
    summary = cli(
        "restore", "huge.zarr", "new/out.zarr", "--psf", "gaussian:sigma=2", *flags(FIXED), "--dry-run", "--json"
    ).json
    assert summary["tiles_total"] == np.prod(np.ceil(1.4e6 / np.array(summary["settings"]["tile"]))) > 900_000
    assert tree(tmp_path) == before


def test_repeating_a_finished_run_does_nothing(restore_cli, tmp_path):
    first, before = restore_cli(*JOB).json, tree(tmp_path)
    again = restore_cli(*JOB).json
    assert (again["tiles_computed"], again["tiles_skipped"], again["flux_ratio"]) == (0, 12, first["flux_ratio"])
    restore_cli(*JOB, "--iterations", 5).refused("--iterations (was 24, now 5)", "--overwrite")
    assert tree(tmp_path) == before
    assert restore_cli(*JOB, "--iterations", 5, "--overwrite").json["tiles_computed"] == 12
    zarr.open_array(tmp_path / "in.zarr", mode="r+")[77, 3] += 1
    restore_cli(*JOB, "--iterations", 5).refused("input's pixels")


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.fits"])
def test_a_failed_tile_is_named_and_redone_alone(cli, restore_cli, tmp_path, name):
    save_zarr(tmp_path / "wide.zarr", np.tile(IMAGE[:40], 3), chunks=(40, 20))
    job = ["wide.zarr", name, *JOB[2:]]
    chunk = tmp_path / "wide.zarr/c/0/29"
    good = chunk.read_bytes()
    chunk.write_bytes(b"damaged")
    failed = restore_cli(*job)
    assert failed.code == 1
    assert "tile (0, 9) at [0:40,576:600]" in failed.err
    run = cli("info", name, "--json").json["run"]
    assert (run["status"], run["tiles_done"]) == ("incomplete", 8)
    if name != "out.fits":
        cli("convert", name, "copy.npy").refused("unfinished")
    chunk.write_bytes(good)
    resumed = restore_cli(*job).json
    assert (resumed["tiles_computed"], resumed["tiles_skipped"]) == (2, 8)
    assert cli("convert", name, "copy.npy").code == 0
    expected = pisdask.restore(np.tile(IMAGE[:40], 3), "gaussian:sigma=2", tile=64, **FIXED)
    np.testing.assert_array_equal(np.load(tmp_path / "copy.npy"), expected)
    assert not list(tmp_path.glob("*work*"))


@pytest.mark.slow
def test_a_killed_run_carries_on_and_listens_only_on_loopback(restore_cli, tmp_path):
    job = [*JOB, "--iterations", 600]
    command = [PISDASK, "restore", *map(str, job), "--workers", "2", "--dashboard-address", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        link = next(line for line in process.stderr if line.startswith("dashboard:")).split()[1]
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        try:
            assert {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"} == {"127.0.0.1"}
            assert b"Dask" in urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link).read()
            while len(done := list(tmp_path.glob("out.zarr/c/?/?"))) < 3 and process.poll() is None:
                time.sleep(0.02)
        finally:
            for member in family:
                member.send_signal(signal.SIGKILL)
    done[0].write_bytes(done[0].read_bytes()[:-9])
    done[1].write_bytes(b"")
    resumed = restore_cli(*job).json
    assert 1 <= resumed["tiles_skipped"] == 12 - resumed["tiles_computed"]
    expected = pisdask.restore(IMAGE, "gaussian:sigma=2", tile=64, **FIXED | {"iterations": 600})
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), expected)


def test_a_script_without_a_main_guard_can_restore_a_file(tmp_path):
    call = f"pisdask.restore_file('in.zarr', 'out.zarr', 'delta', workers=1, dashboard_address=0, **{FIXED})"
    (tmp_path / "script.py").write_text(f"import pisdask\nprint({call}.tiles_computed)")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.stdout == "1\n", done.stderr


@pytest.mark.slow
def test_the_demo_shows_a_gain(shell, tmp_path):
    demo = shell("demo", "démo dir", *OWN_CLUSTER)
    assert demo.code == 0, demo.err
    assert float(re.search(r"gain: (\S+) dB", demo.out)[1]) > 2
    assert re.search(r"plan: [4-9] tiles", demo.err)
    assert np.asarray(Image.open(tmp_path / "démo dir/before-after.png")).std() > 20
    assert demo.out.endswith(f"report: {tmp_path / 'démo dir/report.html'}\n")
    assert 'class="right"' in (tmp_path / "démo dir/report.html").read_text()


@pytest.mark.slow
def test_the_example_pipeline_runs(scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(pisdask, "restore_file", partial(pisdask.restore_file, scheduler=scheduler), raising=False)
    example = runpy.run_path(Path(__file__).parents[2] / "pipelines/quick_look.py")
    example["main"](tmp_path / "in.zarr", tmp_path / "out.zarr", "gaussian:sigma=2")
    whole = load_zarr(tmp_path / "out.zarr")
    np.testing.assert_allclose(fits.getdata(tmp_path / "trial.fits"), whole[:64, :64], atol=1e-3 * whole.max())
