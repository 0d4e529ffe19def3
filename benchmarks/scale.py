"""Planning a million tiles, memory against their number, and a result too large for memory. Exits 1 on a miss.

Usage: scale.py [plan] [memory] [oversize]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import zarr
from distributed import LocalCluster
from processes import pisdask

FIXED = ["--psf", "gaussian:sigma=2", "--gain", 1, "--offset", 0, "--read-noise", 0, "--background", 5, "--json"]
FIXED += ["--sparsity", 0.02, "--smoothness", 0.25]


def blank(folder, side, chunk=1024, value=np.nan):
    """A Zarr array without a single stored chunk."""
    path = Path(folder, f"{side}.zarr")
    zarr.create_array(path, shape=(side, side), chunks=(chunk, chunk), dtype="f4", fill_value=value)
    return path


def plan(folder):
    run = pisdask("restore", blank(folder, 10**6), Path(folder, "out.zarr"), *FIXED, "--iterations", 48, "--dry-run")
    print(f"dry run of {run.summary['tiles_total']} tiles: {run.seconds:.1f} s, {run.client_mb:.0f} MB")
    return run.seconds < 10 and run.client_mb < 500


def memory(folder):
    """The scheduler is this process. Tiles without data cost it and the client as much as any others."""
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    used = []
    with LocalCluster(**options) as cluster:
        job = [*FIXED, "--scheduler", cluster.scheduler_address, "--iterations", 1, "--tile", 32, "--halo", 24]
        for across in (32, 142):
            run = pisdask("restore", blank(folder, 32 * across, 32), Path(folder, f"out{across}.zarr"), *job)
            used.append((run.client_mb, psutil.Process().memory_info().rss / 1e6))
            print(f"{across**2} tiles: client {used[-1][0]:.0f} MB, scheduler {used[-1][1]:.0f} MB", flush=True)
    return bool(np.all(np.divide(used[1], used[0]) < 1.25))


def oversize(folder):
    source, output = blank(folder, 33 * 1024, value=20), Path(folder, "large.zarr")
    run = pisdask("restore", source, output, *FIXED, "--iterations", 1, "--workers", 2, "--memory-limit", "550MB")
    ratio = zarr.open_array(output, mode="r").nbytes / 1.1e9
    print(f"a result of {ratio:.1f} times the cluster's memory: {run.summary['tiles_computed']} tiles, {run}")
    return ratio >= 4


if __name__ == "__main__":
    parts = {part.__name__: part for part in (plan, memory, oversize)}
    with tempfile.TemporaryDirectory() as scratch:
        met = [parts[name](scratch) for name in sys.argv[1:] or parts]
    sys.exit(not all(met))
