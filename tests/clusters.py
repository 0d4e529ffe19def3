"""Real `dask scheduler` and `dask worker` processes on loopback, and runs that are watched from outside."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import textwrap
import time

import psutil
from conftest import PISDASK, Outcome


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return found


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def kill(process):
    """The process and all that it started, with no chance to tidy up."""
    with contextlib.suppress(psutil.Error):
        for member in [parent := psutil.Process(process.pid), *parent.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                member.kill()
    process.wait()


class Processes(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.environment = folder, {}

    def start(self, *command, **options):
        # A shell's background job ignores SIGINT, and so would its children.
        if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        options = {"stdout": subprocess.DEVNULL, "stderr": None} | options
        process = subprocess.Popen(
            list(map(str, command)), cwd=self.folder, env=os.environ | self.environment, **options
        )
        self.callback(kill, process)
        return process

    def scheduler(self, protocol="tcp"):
        port = free_port()
        self.address = f"{protocol}://127.0.0.1:{port}"
        where = ["--host", "127.0.0.1", "--port", port, "--protocol", protocol, "--dashboard-address", "127.0.0.1:0"]
        process = self.start(
            sys.executable, "-m", "dask", "scheduler", *where, "--no-dashboard", "--scheduler-file", "scheduler.json"
        )
        wait_for(lambda: (self.folder / "scheduler.json").exists() and listening(port))
        return process

    def worker(self, preload="pass"):
        """`preload` is code that the worker runs first, which makes it faulty."""
        script = self.folder / f"preload{free_port()}.py"
        script.write_text("def dask_setup(worker):\n" + textwrap.indent(preload, "    "))
        where = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--no-nanny"]
        return self.start(
            sys.executable, "-m", "dask", "worker", self.address, *where, "--nthreads", 1, "--preload", script
        )

    def restore(self, *arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return self.start(PISDASK, "restore", *arguments, "--json", **pipes)


def ended(process):
    out, err = process.communicate(timeout=180)
    return Outcome(process.returncode, out, err)
