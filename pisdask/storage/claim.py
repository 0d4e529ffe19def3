"""One writer at a time on an output, by a file that its owner keeps rewriting. Object stores have no locks."""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from pisdask.errors import InputError, RunError
from pisdask.storage import places

_BEAT_SECONDS = 1.0
_MISSED_BEATS = 20  # after which an owner that we cannot see counts as dead
_SETTLE_SECONDS = 0.3  # of two runs that claim at once, the one that wrote last keeps the claim
_REMOTE_SLOWDOWN = 3  # each request is paid for


def _process_table() -> str:
    """Names the set of processes that this one can see. Containers may share a host name, and do not share this."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return str(round(psutil.boot_time(), -1))


class Claim:
    def __init__(self, path: Path, output: Path) -> None:
        self._path, self._output = path, output
        self._own = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        self._own |= {"started": psutil.Process().create_time(), "table": _process_table()}
        self._period = _BEAT_SECONDS * (_REMOTE_SLOWDOWN if places.is_remote(path) else 1)
        self._stop, self._lost, self._lock = threading.Event(), False, threading.Lock()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def _read(self) -> dict[str, Any] | None:
        """None if there is no claim, and empty if it is being written or its writer died doing so."""
        try:
            found = json.loads(self._path.read_bytes(), parse_constant=str)
        except FileNotFoundError:
            return None
        except (ValueError, RecursionError):
            return {}
        return found if isinstance(found, dict) else {}

    def _write(self, mode: str = "w") -> None:
        with self._path.open(mode) as file:
            file.write(json.dumps(self._own | {"beat": time.time()}))

    def _is_alive(self, owner: dict[str, Any]) -> bool:
        patience = _BEAT_SECONDS * (_MISSED_BEATS if owner else 1)
        if owner.get("host") == self._own["host"]:
            with suppress(psutil.Error, KeyError, TypeError, ValueError, OverflowError):
                process = psutil.Process(owner["pid"])
                if abs(process.create_time() - owner["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE:
                    return True
            with suppress(KeyError, TypeError, OverflowError):
                silent, overdue = max(time.time() - owner["beat"], 0), 2 * self._period
                # A missing process proves little unless we share its table, and even then a beat refutes it.
                shared = owner.get("table") == self._own["table"]
                patience = overdue - silent if shared else max(patience - silent, 2 * overdue)
        # Watching for a change needs no agreement between the hosts' clocks.
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            time.sleep(0.1)
            if (now := self._read()) != owner:
                return now is not None
        return False

    def _take(self) -> dict[str, Any]:
        """The claim that stands afterwards."""
        if not places.is_remote(self._path):
            with suppress(FileExistsError):
                self._write("x")
                return self._own
        owner = self._read()
        if owner is not None and self._is_alive(owner):
            return owner
        self._write()
        time.sleep(_SETTLE_SECONDS)
        return self._read() or {}

    def __enter__(self) -> Self:
        if (owner := self._take()).get("token") != self._own["token"]:
            raise InputError(
                f"another run is writing {self._output} (process {owner.get('pid', '?')} on {owner.get('host', '?')}); "
                "wait for it, stop it, or choose another output"
            )
        self._heart.start()
        return self

    def _beat(self) -> None:
        while not self._stop.wait(self._period):
            with suppress(OSError):  # a missed beat does no harm; a lasting fault fails the tiles too
                if not self.is_held():
                    return
                with self._lock:
                    self._write()

    def is_held(self) -> bool:
        """By a fresh look at the file."""
        with self._lock:
            if (owner := self._read()) and owner.get("token") != self._own["token"]:
                self._lost = True
        return not self._lost

    def check(self, afresh: bool = False) -> None:
        if not self.is_held() if afresh else self._lost:
            raise RunError(f"another run took over {self._output} while this one was silent; let that one finish")

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._heart.join()
