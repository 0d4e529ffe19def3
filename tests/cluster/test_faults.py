"""Faults of workers, disks and schedulers end in a retry or a clear message."""

import sys
import tracemalloc

import numpy as np
import psutil
import pytest
from clusters import ended, kill, wait_for
from distributed import LocalCluster, Security
from fields import FIXED, P, blurred, flags, gaussian, load_zarr, poisson, save_zarr, texture

import pisdask
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.pipeline.tiling.plan import make_plan
from pisdask.settings.schema import Settings

IMAGE = poisson(blurred(texture((128, 256), 100)) + 5)
JOB = ["in.zarr", "out.zarr", "--psf", "gaussian:sigma=2", "--tile", 64, *flags(FIXED)]
BEFORE_WRITING = """
import errno, os, pathlib, time
from pisdask.pipeline.outputs.worker_access import Target
write = Target.write
def faulty(self, region, block):
    {}
    write(self, region, block)
Target.write = faulty
"""
STALLS = BEFORE_WRITING.format("pathlib.Path('stalled').touch(); time.sleep(600)")


@pytest.fixture(autouse=True)
def source(tmp_path):
    save_zarr(tmp_path / "in.zarr", IMAGE, chunks=(50, 50))


@pytest.fixture
def empty_cluster(processes):
    """Its scheduler runs in this process, which spares a start. The test adds the workers."""
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        processes.address = cluster.scheduler_address
        yield processes
        processes.close()


def assert_unbroken(tmp_path):
    expected = pisdask.restore(IMAGE, "gaussian:sigma=2", tile=64, **FIXED)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), expected)


def failed(outcome, words):
    assert outcome.code == 1, outcome.err
    assert words in outcome.err.splitlines()[-1]
    assert "Traceback" not in outcome.err


@pytest.mark.slow
def test_a_worker_killed_mid_tile_costs_a_retry_under_tls(processes, tmp_path):
    """The only worker dies, and one that joins later finishes the run."""
    keys = Security.temporary()
    (tmp_path / "cert.pem").write_text(keys.tls_ca_file)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    processes.environment = {
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": "cert.pem",
    }
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        processes.environment |= {
            f"DASK_DISTRIBUTED__COMM__TLS__{role}__{k.upper()}": f"{k}.pem" for k in ("cert", "key")
        }
    processes.scheduler("tls")
    doomed, run = processes.worker(STALLS), processes.restore(*JOB, "--scheduler-file", "scheduler.json")
    wait_for((tmp_path / "stalled").exists)
    kill(doomed)
    processes.worker()
    summary = ended(run).json
    assert (summary["tiles_computed"], summary["tiles_failed"]) == (8, 0)
    assert_unbroken(tmp_path)


def test_a_cluster_without_workers_and_a_lost_scheduler_end_the_run(processes, cli, restore_cli, tmp_path):
    scheduler = processes.scheduler()
    failed(cli("restore", *JOB, "--scheduler", processes.address, "--worker-timeout", 1), "no workers for 1 s")
    assert not list(tmp_path.glob("out*"))
    processes.worker(STALLS)
    run = processes.restore(*JOB, "--scheduler", processes.address)
    wait_for((tmp_path / "stalled").exists)
    kill(scheduler)
    failed(ended(run), "scheduler")
    assert restore_cli(*JOB).json["tiles_computed"] == 8
    assert_unbroken(tmp_path)


BLIND = """
import os.path, pathlib, zarr.storage
exists, stat, opening = os.path.exists, pathlib.Path.stat, zarr.storage.LocalStore.__init__
def elsewhere(path): return str(path).replace("{0}", "absent.zarr")
pathlib.Path.stat = lambda self, **options: stat(pathlib.Path(elsewhere(self)), **options)
os.path.exists = lambda path: exists(elsewhere(path))  # which Path.exists calls since Python 3.14
zarr.storage.LocalStore.__init__ = lambda self, root, **options: opening(self, elsewhere(root), **options)
"""
OTHER_VERSION = "import pisdask; pisdask.__version__ = '0.0.1'"


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (OTHER_VERSION, "runs pisdask 0.0.1"),
        (BLIND.format("in.zarr"), "cannot see the input"),
        (BLIND.format("out.zarr"), "cannot see the output"),
        (BEFORE_WRITING.format("raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))"), "no space is left"),
    ],
    ids=["version", "input", "output", "disk"],
)
def test_an_unfit_worker_writes_nothing(empty_cluster, cli, tmp_path, fault, words):
    empty_cluster.worker(fault)
    failed(cli("restore", *JOB, "--scheduler", empty_cluster.address), words)
    assert not list(tmp_path.glob("out.zarr/c")) + list(tmp_path.glob("absent.zarr"))


def test_an_unfit_worker_that_joins_late_writes_nothing(empty_cluster, tmp_path):
    first, run = empty_cluster.worker(STALLS), empty_cluster.restore(*JOB, "--scheduler", empty_cluster.address)
    wait_for((tmp_path / "stalled").exists)
    kill(first)
    empty_cluster.worker(OTHER_VERSION)
    failed(ended(run), "runs pisdask 0.0.1")
    assert not (tmp_path / "out.zarr/c").exists()


@pytest.mark.parametrize(("shape", "psf"), [((700, 800), P), ((40, 120, 130), gaussian(1, 1, 1))])
@pytest.mark.parametrize("maps", [False, True])
def test_the_projected_memory_covers_the_measured_peak(shape, psf, maps):
    image = poisson(np.full(shape, 20))
    options = FIXED | {"iterations": 2, "threads": 1}
    pisdask.restore(image[..., :9], psf, **options)
    if maps:
        image[..., :5] = np.nan
        options |= {
            "exposure": np.full(shape, 2, "f4"),
            "mask": np.zeros(shape, bool),
            "background": np.ones(shape, "f4"),
        }
    assert 0.6 < peak_over_projection(image, psf, options) < 1


@pytest.mark.parametrize("method", ["pis-classic", "rltv", "pidsplit", "vstsr", "spiral"])
@pytest.mark.slow
def test_the_projected_memory_covers_the_other_methods(method):
    image, psf = poisson(np.full((20, 40, 40), 20)), gaussian(1, 1, 1)
    options = FIXED | {"method": method, "iterations": 2, "threads": 1, "smoothness": "auto"}
    pisdask.restore(image[:4, :9, :9], psf, **options)
    assert 0.3 < peak_over_projection(image, psf, options) < 1


def peak_over_projection(image, psf, options):
    projected = make_plan(assemble(from_array(image), psf, Settings(**options)), None).task_bytes
    tracemalloc.start()
    pisdask.restore(image, psf, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / projected


def test_the_tile_shrinks_to_fit_and_a_given_one_is_refused_with_numbers(cli, tmp_path):
    save_zarr(tmp_path / "wide.zarr", np.zeros((4000, 4000), "u1"), chunks=(500, 500))
    job = ["restore", "wide.zarr", "out.zarr", "--psf", "gaussian:sigma=2", *flags(FIXED), "--dry-run", "--json"]
    sides = [cli(*job, "--memory-limit", "600MB", "--threads", n).json["settings"]["tile"][0] for n in (1, 4)]
    assert sides[1] < 0.7 * sides[0]
    cli(*job, "--memory-limit", "600MB", "--tile", 2000).refused("2000 x 2000", "MiB", "--memory-limit")


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux")
@pytest.mark.slow
def test_forked_workers_ignore_the_current_folder_are_replaced_and_leave_nothing_behind(processes, tmp_path):
    for name in ("numpy", "tempfile"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('imported from the current folder')")
    job = [*JOB[:4], "--tile", 64, *flags(FIXED | {"iterations": 600})]
    run = processes.restore(*job, "--workers", 1, "--dashboard-address", 0, "--quiet")
    wait_for(lambda: list(tmp_path.glob("out.zarr/c/*/*")) or run.poll() is not None)
    family = psutil.Process(run.pid).children(recursive=True)
    (worker,) = (member for member in family if member.ppid() != run.pid)
    worker.kill()
    outcome = ended(run)
    assert (outcome.json["tiles_computed"], outcome.err) == (8, "")
    expected = pisdask.restore(IMAGE, "gaussian:sigma=2", tile=64, **FIXED | {"iterations": 600})
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), expected)
    assert all(member.status() == psutil.STATUS_ZOMBIE for member in psutil.wait_procs(family, 3)[1])
