"""Loading the workers' libraries and kernels once, beside the command's own imports, so that workers are mere forks.

A process has only one fork server, so this is left to the `pisdask` command, which owns its process.
"""

import atexit
import os
import sys
from contextlib import suppress
from multiprocessing import forkserver

import psutil

from pisdask.pipeline.settings import Settings

# What Dask's nanny would set before starting a worker.
_DEFAULTS = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONHASHSEED": "6640"}
_allowed = _running = False


def allow() -> None:
    global _allowed
    _allowed = sys.platform == "linux"  # elsewhere, system libraries do not survive a fork


def is_running() -> bool:
    return _running


def prepare(settings: Settings) -> None:
    """Start the server if these settings will start local workers."""
    global _running
    elsewhere = settings.scheduler or settings.scheduler_file or settings.cluster
    if _running or not _allowed or elsewhere or settings.dry_run:
        return
    # The server would otherwise import from the current folder first.
    wanted = {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    wanted |= {name: value for name, value in _DEFAULTS.items() if name not in os.environ}
    before = {name: os.environ[name] for name in wanted if name in os.environ}
    os.environ.update(wanted)
    try:
        forkserver.set_forkserver_preload(["pisdask.pipeline.preload"])
        forkserver.ensure_running()
        atexit.register(_stop)
        _running = True
    except OSError:
        pass  # no place for its socket; workers then start afresh
    finally:
        for name in wanted:
            del os.environ[name]
        os.environ.update(before)


def _stop() -> None:
    """After a refusal the server is still loading, and would keep the command's pipes open."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if "multiprocessing.forkserver" in " ".join(child.cmdline()):
                child.kill()
