"""What a tile costs the scheduler and the client, and how busy they keep many workers. Exits 1 on a miss.

First one real worker times the quickest kind of tile that a plan makes by default: with a separable PSF and no compact
sources, at the iterations that tuning gives it. Then a real scheduler serves the real command and WORKERS light
workers, which are real Dask workers that share a process. In place of a tile they wait for that time and write one
byte. Many more than 300 overtax that process, which then falls behind.

Usage: fleet.py [WORKERS [MEGAPIXELS_EACH]]
"""

import asyncio
import logging
import math
import multiprocessing
import resource
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import dask
import distributed
import numpy as np
import psutil
import zarr
from processes import pisdask
from scale import FIXED

from pisdask import regions
from pisdask.pipeline.tiling.input_units import Account
from pisdask.pipeline.tiling.tile import Outcome
from pisdask.pipeline.tiling.window_task import Harvest, WindowTask

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
# What a worker does on its own machine, and the scheduler never sees.
LIGHT = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.worker.http.routes": [],
}


def serve(kind, address, count=1, seconds=0, log=None):
    """A process with the scheduler, or with so many workers."""
    logging.disable(logging.WARNING)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)

    make_folder = cache(lambda folder: folder.mkdir(parents=True, exist_ok=True))

    def waiting(window):
        start, harvest = time.time(), Harvest()
        time.sleep(seconds * math.prod(regions.extent(window.box)))
        for index in regions.indices(window.box):
            chunk = window.work.first.path.joinpath("c", *map(str, np.floor_divide(index, window.work.shard)))
            make_folder(chunk.parent)
            chunk.write_bytes(b"0")
            harvest.computed[index] = Outcome(Account(1.0, 1.0), 1.0)
        with log.open("a") as file:
            print(start, time.time(), file=file)
        return harvest

    async def run():
        if kind == "scheduler":
            await distributed.Scheduler(scheduler_file=address, port=0, dashboard=True, **LOOPBACK)
        for _ in range(count * (kind == "workers")):
            await distributed.Worker(
                scheduler_file=address, nthreads=1, memory_limit="4GB", dashboard=False, **LOOPBACK
            )
        await asyncio.Event().wait()

    if seconds:
        WindowTask.__call__ = waiting
        dask.config.set(LIGHT)
    asyncio.run(run())


def cluster(stack, file, workers, *light):
    """The processes of the scheduler and of the workers, once all of those have joined."""
    started = []
    for arguments in [("scheduler", str(file)), ("workers", str(file), workers, *light)]:
        started.append(multiprocessing.get_context("spawn").Process(target=serve, args=arguments, daemon=True))
        started[-1].start()
        stack.callback(started[-1].kill)
    client = stack.enter_context(distributed.Client(scheduler_file=str(file), timeout=120))
    while client.scheduler_info(0)["n_workers"] < workers:
        time.sleep(0.5)
    return [psutil.Process(process.pid) for process in started]


def noisy(folder, across):
    """A mosaic whose chunks are links to one of noise in each row, so that it takes little room."""
    path, noise = folder / f"{across}.zarr", np.random.default_rng(0).poisson(20, (1024, 1024))
    array = zarr.create_array(path, shape=(1024 * across,) * 2, chunks=noise.shape, dtype="u2")
    for row in range(across):
        array.blocks[row, 0] = noise
        for column in range(1, across):
            (path / f"c/{row}/{column}").hardlink_to(path / f"c/{row}/0")
    return path


def busy(process):
    return sum(process.cpu_times()[:2])


def timed_job(folder, source):
    """The flags that repeat a tuned run, and a tile's seconds on the worker's processor, with reading and writing."""
    with ExitStack() as stack:
        _, worker = cluster(stack, file := folder / "one.json", 1)
        tuned = pisdask("restore", noisy(folder, 1), folder / "warm.zarr", *FIXED, "--quiet", "--scheduler-file", file)
        iterations = tuned.summary["settings"]["iterations"]
        job = [*FIXED, "--iterations", iterations, "--quiet"]
        side = pisdask("restore", source, folder / "out.zarr", *job, "--dry-run").summary["settings"]["tile"][0]
        # The same tiles as in `source`, in a mosaic so small that its sample adds little.
        few, before = ["--tile", side, "--region", f"0:{4 * side},0:{4 * side}"], busy(worker)
        small = noisy(folder, math.ceil(4 * side / 1024))
        timed = pisdask("restore", small, folder / "timed.zarr", *job, *few, "--scheduler-file", file)
        tile = (busy(worker) - before) / timed.summary["tiles_computed"]
    print(f"a tile of {side}² and {iterations} iterations takes {tile:.2f} s", flush=True)
    return job, tile


def main(folder, workers=300, each=160):
    source, log = noisy(folder, math.isqrt(workers * each)), folder / "spans.txt"
    job, tile = timed_job(folder, source)
    with ExitStack() as stack:
        scheduler, _ = cluster(stack, file := folder / "many.json", workers, tile, log)
        before = busy(scheduler)
        run = pisdask("restore", source, folder / "out.zarr", *job, "--scheduler-file", file)
        costs = np.array([busy(scheduler) - before, run.client_seconds]) / (tiles := run.summary["tiles_computed"])
        memory = scheduler.memory_info().rss / 1e6
    starts, stops = np.loadtxt(log).T
    span = stops.max() - starts.min()
    print(f"{tiles} tiles in {len(starts)} tasks on {workers} workers: {span:.0f} s, and {run.seconds:.0f} s in all")
    print(f"between the first tile and the last, workers are busy for {(stops - starts).sum() / workers / span:.1%}")
    for name, cost, mb in zip(("scheduler", "client"), costs, (memory, run.client_mb), strict=True):
        print(f"{name}: {1e3 * cost:.2f} ms a tile, which is 1/{tile / cost:.0f} of a tile's time; {mb:.0f} MB")
    return costs.max() <= tile / 1000


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch), *map(int, sys.argv[1:])))
