"""Running the command while watching the memory of its processes."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass

import psutil


@dataclass
class Measured:
    seconds: float
    client_mb: float  # with the scheduler of a local cluster
    worker_mb: float
    client_seconds: float  # of processor time
    summary: dict

    def __str__(self):
        return f"{self.seconds:.0f} s, client {self.client_mb:.0f} MB, largest worker {self.worker_mb:.0f} MB"


def pisdask(*arguments):
    start, client, worker, busy = time.perf_counter(), 0, 0, 0
    words = [sys.executable, "-m", "pisdask", *map(str, arguments)]
    # A summary of many images would fill a pipe that nobody reads meanwhile.
    with tempfile.TemporaryFile() as out, subprocess.Popen(words, stdout=out) as process:
        parent = psutil.Process(process.pid)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                client = max(client, parent.memory_info().rss)
                busy = sum(parent.cpu_times()[:2])
                worker = max([worker, *(child.memory_info().rss for child in parent.children(recursive=True))])
            time.sleep(0.1)
        out.seek(0)
        printed = out.read()
    if process.returncode:
        sys.exit(f"pisdask {arguments[0]} failed")
    return Measured(time.perf_counter() - start, client / 1e6, worker / 1e6, busy, json.loads(printed or "{}"))
