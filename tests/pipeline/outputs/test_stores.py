"""Pyramids, shards and conversions that a cluster's workers write."""

from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from distributed import Client, KilledWorker
from fields import FIXED, flags, load_zarr, poisson, save_zarr, texture
from ome_zarr_models import open_ome_zarr
from skimage.measure import block_reduce

import pisdask
from pisdask.formats.opening import open_image
from pisdask.formats.zarr import pyramid, shards
from pisdask.pipeline.tiling import feeding, window_task
from pisdask.pipeline.tiling.plan import Plan

IMAGE = poisson(texture((24, 4400), 100) + 5).astype("f4")
QUICK = FIXED | {"iterations": 1, "tile": (12, 1100), "halo": 8}
JOB = ["--psf", "gaussian:sigma=1", *flags(QUICK | {"tile": "12,1100"})]


@pytest.fixture(autouse=True)
def source(tmp_path):
    return save_zarr(tmp_path / "in.zarr", IMAGE, chunks=(12, 100))


def files(folder):
    return {str(path.relative_to(folder)): path.stat().st_ino for path in Path(folder).rglob("*") if path.is_file()}


def assert_binned(store):
    levels = [load_zarr(f"{store}/{number}") for number in range(6)]
    for finer, coarser in pairwise(levels[:4]):  # beyond these, lengths are odd
        np.testing.assert_allclose(coarser, block_reduce(finer, 2, np.mean), 1e-6)
    assert levels[-1].shape == (1, 138) and np.isfinite(levels[-1]).all()
    open_ome_zarr(zarr.open_group(store, mode="r"))


def tasks_of(scheduler, action):
    with Client(scheduler, set_as_default=False) as client:
        before = len(client.get_task_stream())
        outcome = action()
        return outcome, {str(task["key"]).split("-")[0] for task in client.get_task_stream()[before:]}


def test_workers_build_the_pyramid_and_a_repeat_keeps_what_they_made(restore_cli, scheduler, monkeypatch):
    run = pyramid._Binning.run
    with monkeypatch.context() as patch:
        patch.setattr(pyramid._Binning, "run", lambda self, *a, **k: run(self, *a, **k) if self.finer < 2 else 1 / 0)
        stopped, names = tasks_of(scheduler, lambda: restore_cli("in.zarr", "out.ome.zarr", *JOB))
    assert stopped.code == 1 and "pyramid" in names
    Path("out.ome.zarr/1/c/0/1").write_bytes(b"damaged")
    Path("out.ome.zarr/2/c/0/0").unlink()
    before = files("out.ome.zarr")
    assert restore_cli("in.zarr", "out.ome.zarr", *JOB).json["tiles_skipped"] == 8
    after = files("out.ome.zarr")
    assert {name for name in before if before[name] != after[name]} - {"zarr.json"} == {"1/c/0/1"}
    assert_binned("out.ome.zarr")


@pytest.mark.filterwarnings("ignore:--halo")
def test_tiles_share_shards_and_still_fail_and_resume_one_by_one(restore_cli, cli, source):
    job, chunk = ["in.zarr", "out.ome.zarr", *JOB, "--shard", 4], source / "c/0/5"
    good = chunk.read_bytes()
    chunk.write_bytes(b"damaged")
    assert "2 of 8 tiles failed" in restore_cli(*job).err
    assert cli("info", "out.ome.zarr", "--json").json["run"]["tiles_done"] == 6
    chunk.write_bytes(good)
    assert restore_cli(*job[:-2]).json["tiles_computed"] == 2
    assert sorted(files("out.ome.zarr/0/c")) == ["0/0", "0/1"]
    shard = Path("out.ome.zarr/0/c/0/1")
    for harmed, redone in [(b"x" + shard.read_bytes()[1:], 1), (shard.read_bytes()[:-9], 4), (b"", 4)]:
        shard.write_bytes(harmed)
        assert restore_cli(*job).json["tiles_computed"] == redone
    np.testing.assert_array_equal(load_zarr("out.ome.zarr/0"), pisdask.restore(IMAGE, "gaussian:sigma=1", **QUICK))
    assert_binned("out.ome.zarr")
    assert "already complete" in restore_cli(*job).err
    restore_cli("in.zarr", "old.ome.zarr", *job[2:], "--ome-version", 0.4).refused("--shard", "0.4")


def test_a_tile_that_only_shared_a_dying_worker_gets_another_turn(restore_cli, monkeypatch, tmp_path):
    """Real deaths take half a minute, so the tasks raise Dask's verdict themselves."""
    window, blamed = feeding.WindowTask, tmp_path / "blamed"

    def dying(work, box):
        def call():
            bystander = box == (slice(1, 2), slice(3, 4)) and not blamed.exists()
            if bystander:
                blamed.touch()
            if bystander or (box[0].start, box[1].start) == (0, 0):
                raise KilledWorker("restore", SimpleNamespace(address="somewhere"), 3)
            return window(work, box)()

        return call

    monkeypatch.setattr(feeding, "WindowTask", dying)
    done = restore_cli("in.zarr", "out.zarr", *JOB)
    assert blamed.exists() and "1 of 8 tiles failed" in done.err
    assert "tile (0, 0) at [0:12,0:1100]: its workers kept dying" in done.err


@pytest.mark.parametrize("shard", [1, 2])
def test_a_task_of_several_windows_holds_one_at_a_time(restore_cli, monkeypatch, shard):
    """The tasks run in this process, as the spy must see them."""
    seen, window, restore = [], feeding.WindowTask, window_task.restore_window
    assert restore_cli("in.zarr", "usual.zarr", *JOB).code == 0
    monkeypatch.setattr("pisdask.pipeline.stages.largest_window", lambda *_: (1, 2))
    monkeypatch.setattr(feeding, "guided_boxes", lambda *_: [(slice(0, 2), slice(0, 4))])
    monkeypatch.setattr(feeding, "WindowTask", lambda *task: (lambda harvest: lambda: harvest)(window(*task)()))
    monkeypatch.setattr(window_task, "restore_window", lambda *args: (seen.append(args[1]), restore(*args)))
    assert restore_cli("in.zarr", "out.zarr", *JOB, "--shard", shard).code == 0
    assert seen == [[(y, x), (y, x + 1)] for y in (0, 1) for x in (0, 2)]
    np.testing.assert_array_equal(load_zarr("out.zarr"), load_zarr("usual.zarr"))


@pytest.mark.parametrize(("threads", "columns"), [(2, 4), (160, 4), (300, 8), (5000, 16)])
def test_more_threads_get_longer_tasks(threads, columns):
    plan = Plan((100, 1000), (slice(0, 100), slice(0, 1000)), (10, 10), (2, 2), 0, seconds=1000)
    assert feeding.task_box(plan, (2, 4), threads) == (2, columns)


def test_shards_begin_where_files_would_be_too_many(restore_cli, monkeypatch):
    assert [shards.chunks_a_shard(n, 2**22, None) for n in (65_536, 65_537, 10**6, 10**8)] == [1, 2, 16, 16]
    monkeypatch.setattr(shards, "_MOST_FILES", 4)
    assert restore_cli("in.zarr", "out.zarr", *JOB).code == 0
    assert len(files("out.zarr/c")) == 4


def test_a_cluster_converts_as_one_process_does(cli, scheduler, monkeypatch):
    monkeypatch.setattr("pisdask.formats.zarr.write.STREAM_PIXELS", 1)
    job = ["convert", "in.zarr", "--shard", 2, "--overwrite"]
    assert cli(*job, "alone.ome.zarr").code == 0
    done, names = tasks_of(scheduler, lambda: cli(*job, "many.ome.zarr", "--scheduler", scheduler))
    assert done.code == 0 and "convert" in names
    assert len(files("many.ome.zarr/0/c")) == 3
    for name in files("alone.ome.zarr"):
        assert Path("many.ome.zarr", name).read_bytes() == Path("alone.ome.zarr", name).read_bytes()
    np.testing.assert_array_equal(open_image("many.ome.zarr").read(), IMAGE)
    assert_binned("many.ome.zarr")

    Path("in.zarr/c/1/30").write_bytes(b"damaged")
    cli(*job, "many.ome.zarr", "--scheduler", scheduler).refused("c/1/30 is damaged")
    np.testing.assert_array_equal(open_image("many.ome.zarr").read(), IMAGE)
    cli(*job, "out.fits", "--workers", 2).refused("--workers", "only Zarr")
