"""What a run says at its end is so, wherever it ran."""

import errno
import os
import subprocess
import sys
import tracemalloc
import types
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from clusters import wait_for
from distributed import Client
from fields import FIXED, P, blurred, flags, gaussian, poisson, spots, star, texture
from scipy import ndimage

import pisdask
from pisdask.formats.opening import hold
from pisdask.formats.reader_parts.raw import RawPixels
from pisdask.monitor.events import ignore
from pisdask.pipeline.from_array import _tiles_on_threads, array_job, restored_now
from pisdask.settings.schema import validated
from pisdask.storage import flushing, places

IMAGE = poisson(blurred(texture((64, 128), 300)) + 20).astype("f4")
WRONG_CAMERA = {"gain": 4, "offset": 0, "read_noise": 0, "tile": 64}


def test_a_lazy_result_warns_of_a_poor_fit_once_and_a_good_one_never():
    lazy = pisdask.restore(da.from_array(IMAGE), P, **WRONG_CAMERA)
    for part in (lazy, lazy[:, :9]):
        with pytest.warns(pisdask.PisdaskWarning, match="the fit is poor.*leave out --gain") as told:
            part.compute()
        assert len(told) == 1
    assert np.isfinite(pisdask.restore(da.from_array(IMAGE), P, tile=64).compute()).all()


def test_a_clusters_warnings_reach_its_client(scheduler):
    with Client(scheduler, set_as_default=False) as client, warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        client.compute(pisdask.restore(da.from_array(IMAGE), P, **WRONG_CAMERA), sync=True)
        wait_for(lambda: any("the fit is poor" in str(own.message) for own in told), 20)
    assert pisdask.PisdaskWarning in {own.category for own in told}


def test_the_fit_and_the_residuals_are_those_of_the_image_that_is_written():
    rng = np.random.default_rng(0)
    counts = poisson(
        blurred(texture((128, 128), 30)) + spots((128, 128), rng.uniform(9, 119, (12, 2)), [2e3] * 12, P) + 3
    )
    made = pisdask.measure(counts, P, gain=1, offset=0, read_noise=0, layers="residual")
    mean, inner = ndimage.convolve(made.image, P), np.s_[8:-8, 8:-8]
    np.testing.assert_allclose(made.residual[inner], ((counts - mean) / np.sqrt(mean))[inner], atol=0.02)


@pytest.mark.parametrize("listing", [False, True])
def test_the_plan_bounds_the_memory_of_a_crowded_tile(listing):
    rng, scene, psf = np.random.default_rng(0), np.zeros((400, 400)), gaussian(0.7, 0.7, size=9)
    np.add.at(scene, tuple(rng.integers(0, 400, (2, 16_000))), 10 ** rng.uniform(3, 4.5, 16_000))
    options = validated(FIXED | {"points": 7.5, "point_size": 0.3, "outliers": "keep", "workers": 1})
    job = array_job(hold(poisson(blurred(scene, psf) + 5), "the image"), psf, options, listing)
    made = restored_now(job)  # which loads the kernels too
    tracemalloc.start()
    try:
        _tiles_on_threads(job, made, 1, ignore)
        planned, peak = made.plan.task_bytes, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert planned / 2 < peak < planned


def test_a_psf_of_two_pixels_with_points_and_a_clipped_star():
    clipped = np.minimum(poisson(star(1e6, 20, psf=np.array([[0.01, 0.99]]))), 65535)
    with warnings.catch_warnings(action="ignore", category=pisdask.PisdaskWarning):
        result = pisdask.restore(clipped, [[0.013, 1.29]], points=5.5, saturation=65535)
    assert np.isfinite(result).all()
    assert result.sum() >= 0.99 * clipped.sum()


def test_a_mount_point_is_refused_before_any_work(cli, tmp_path, monkeypatch):
    assert (places.is_mount_point(Path("/proc")), places.is_mount_point(tmp_path)) == (sys.platform == "linux", False)
    np.save("in.npy", IMAGE)
    Path("out.zarr").mkdir()
    monkeypatch.setattr(os.path, "ismount", lambda path: path.name == "out.zarr")
    for command in (["convert"], ["restore", "--psf", "delta", *flags(FIXED)]):
        cli(*command, "in.npy", "out.zarr").refused("is a mount point", "out.zarr/out.zarr")


def test_a_full_disk_is_named_by_every_command_that_writes(cli, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    np.save("in.npy", IMAGE)
    monkeypatch.setattr(RawPixels, "write", full)
    for command in (["convert", "in.npy"], ["psf", "gaussian:sigma=2"]):
        outcome = cli(*command, "out.fits")
        assert outcome.code == 1
        assert all(words in outcome.err for words in ("out.fits was not written", "No space", "free some space"))
    assert [path.name for path in Path().iterdir()] == ["in.npy"]


def test_each_processor_has_its_own_cached_kernels():
    code = [sys.executable, "-c", "from pisdask.operators.simd.compiled import _edition; print(_edition())"]
    names = [subprocess.check_output(code, env=os.environ | own) for own in ({}, {"NUMBA_CPU_NAME": "generic"})]
    assert names[0] != names[1]


def test_flushing_reaches_the_drive_on_macos_and_opens_for_writing_on_windows(tmp_path, monkeypatch):
    (file := tmp_path / "a").touch()
    calls, opener = [], os.open
    fcntl = types.SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda descriptor, command: calls.append(command))
    monkeypatch.setattr(flushing, "import_module", lambda name: fcntl)
    monkeypatch.setattr(flushing, "sys", types.SimpleNamespace(platform="darwin"))
    flushing.flush_all(tmp_path)
    flushing.sys.platform = "win32"
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", lambda path, mode: (calls.append(mode), opener(path, mode))[1])
        flushing.flush(file)
    assert calls == [51, os.O_RDWR]
