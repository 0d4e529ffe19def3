"""`pisdask run` in a process that ends with its parent. Compiling and solving there cannot stall the window."""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from pisdask.errors import InputError, RunError
from pisdask.napari_plugin.threaded import Errand

_POLL_SECONDS = 0.1
_GRACE_SECONDS = 4  # for the command to stop its workers and release its output


def run_pipeline(pipeline: Path, errand: Errand, unsaid: tuple[str, ...] = ()) -> None:
    """Pass on what the command prints, except the topics in `unsaid`, and raise its error."""
    log, topic, errors = pipeline.with_suffix(".log"), "note", []
    with log.open("wb") as sink, log.open("rb") as source:
        child = psutil.Popen(
            [sys.executable, "-P", "-m", __name__, str(os.getpid()), str(pipeline)],
            stdin=subprocess.DEVNULL,
            stdout=sink,
            stderr=sink,
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        code, unfinished = None, b""
        try:
            while code is None:
                errand.check(_POLL_SECONDS)
                code = child.poll()
                *lines, unfinished = (unfinished + source.read()).split(b"\n")
                for line in filter(None, (line.decode("utf-8", "replace").rstrip() for line in lines)):
                    # An indented line continues the one before it.
                    topic, _, text = (topic, "", line) if line[0] == " " else line.partition(": ")
                    if topic == "error":
                        errors.append(text)
                    elif topic not in ("job 1 of 1", *unsaid):
                        errand.say(topic, text)
        finally:
            if code is None:
                _end(psutil.Process(child.pid))
                child.poll()
    if code:
        unexplained = f"the run ended with exit code {code}; if memory ran out, give fewer workers under Cluster"
        raise (InputError if code == 2 else RunError)("\n".join(errors) or unexplained)


def _end(command: psutil.Process) -> None:
    """Interrupt it, and then kill whatever is left of it and its workers."""
    family = []
    with suppress(psutil.Error):
        family += command.children(recursive=True)
        command.terminate()
        psutil.wait_procs([command], _GRACE_SECONDS)
        family += command.children(recursive=True)
    for process in (*family, command):
        with suppress(psutil.Error):
            process.kill()


def _end_with(parent: int) -> None:
    """Even if that is killed or crashes."""
    with suppress(psutil.Error):
        window = psutil.Process(parent)
        while window.is_running() and window.status() != psutil.STATUS_ZOMBIE:
            time.sleep(5 * _POLL_SECONDS)
    _end(psutil.Process())


if __name__ == "__main__":
    from pisdask.cli.main import main

    threading.Thread(target=_end_with, args=(int(sys.argv[1]),), daemon=True).start()
    main(["run", sys.argv[2]], prog_name="pisdask")
