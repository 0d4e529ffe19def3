"""Planning a million tiles, the scheduler's load, and a result larger than the cluster's memory. Exits 1 on a miss.

Usage: scale.py [plan] [scheduler] [oversize]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster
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


def scheduler(folder):
    """The scheduler is this process, and does nothing else. Tiles without data cost it as much as any others."""
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    ours, memory = psutil.Process(), []
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        job = [*FIXED, "--scheduler", cluster.scheduler_address]
        for across in (32, 142):
            source, before = blank(folder, 32 * across, 32), sum(ours.cpu_times()[:2]) - time.thread_time()
            run = pisdask(
                "restore",
                source,
                Path(folder, f"out{across}.zarr"),
                *job,
                "--iterations",
                1,
                "--tile",
                32,
                "--halo",
                24,
            )
            each = (sum(ours.cpu_times()[:2]) - time.thread_time() - before) / across**2
            memory.append((run.client_mb, ours.memory_info().rss / 1e6))
            print(f"{across**2} tiles: client {memory[-1][0]:.0f} MB, scheduler {memory[-1][1]:.0f} MB", end="; ")
            print(
                f"{1e3 * each:.1f} ms of scheduler and {1e3 * run.client_seconds / across**2:.1f} ms of client a tile",
                flush=True,
            )
        client.get_task_stream()
        pisdask("restore", blank(folder, 7 * 1024, value=20), Path(folder, "usual.zarr"), *job, "--iterations", 48)
        tasks = [t for t in client.get_task_stream() if str(t["key"]).startswith("('restore")]
    spans = [
        (task["worker"], step["start"], step["stop"])
        for task in tasks
        for step in task["startstops"]
        if step["action"] == "compute"
    ]
    tile, gaps = np.median([stop - start for _, start, stop in spans]), []
    for worker in {span[0] for span in spans}:
        own = np.array(sorted(span[1:] for span in spans if span[0] == worker))
        gaps += list(own[1:, 0] - own[:-1, 1])
    print(f"a default tile of 48 iterations takes {tile:.2f} s, so one scheduler can feed {tile / each:.0f} workers")
    print(f"between two tiles a worker spends {np.median(gaps):.2f} s, at most {max(gaps):.2f} s, with its I/O")
    return bool(np.all(np.divide(memory[1], memory[0]) < 1.25)) and max(gaps) < tile


def oversize(folder):
    source, output = blank(folder, 33 * 1024, value=20), Path(folder, "large.zarr")
    run = pisdask("restore", source, output, *FIXED, "--iterations", 1, "--workers", 2, "--memory-limit", "550MB")
    ratio = zarr.open_array(output, mode="r").nbytes / 1.1e9
    print(f"a result of {ratio:.1f} times the cluster's memory: {run.summary['tiles_computed']} tiles, {run}")
    return ratio >= 4


if __name__ == "__main__":
    parts = {part.__name__: part for part in (plan, scheduler, oversize)}
    with tempfile.TemporaryDirectory() as scratch:
        met = [parts[name](scratch) for name in sys.argv[1:] or parts]
    sys.exit(not all(met))
