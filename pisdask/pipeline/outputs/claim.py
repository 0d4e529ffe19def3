"""One run at a time on an output, by a file that its owner keeps rewriting. Object stores have no locks."""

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
from pisdask.formats import places

_BEAT_SECONDS = 3.0
_SILENT_SECONDS = 20.0  # after which an owner on another host counts as dead
_SETTLE_SECONDS = 0.3  # of two runs that claim at once, the one that wrote last keeps the claim


class Claim:
    def __init__(self, path: Path, output: Path) -> None:
        self._path, self._output = path, output
        process = psutil.Process()
        self._own = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        self._own["started"] = process.create_time()
        self._stop, self._lost = threading.Event(), False
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def _read(self) -> dict[str, Any] | None:
        """None if there is no claim, and empty if it is being written or its writer died doing so."""
        try:
            return dict(json.loads(self._path.read_bytes()))
        except FileNotFoundError:
            return None
        except ValueError:
            return {}

    def _write(self) -> None:
        self._path.write_text(json.dumps(self._own | {"beat": time.time()}))

    def _is_alive(self, owner: dict[str, Any]) -> bool:
        if owner.get("host") == self._own["host"]:
            with suppress(psutil.Error):
                process = psutil.Process(owner["pid"])
                return abs(process.create_time() - owner["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
            return False
        # Watching for a change needs no agreement between the hosts' clocks.
        deadline = time.monotonic() + (_SILENT_SECONDS if owner else 1)
        while time.monotonic() < deadline:
            time.sleep(0.25)
            if (now := self._read()) != owner:
                return now is not None
        return False

    def __enter__(self) -> Self:
        owner = self._read()
        if owner is None or not self._is_alive(owner):
            self._write()
            time.sleep(_SETTLE_SECONDS)
            owner = self._read() or {}
        if owner.get("token") != self._own["token"]:
            raise InputError(
                f"another run is writing {self._output} (process {owner.get('pid', '?')} on {owner.get('host', '?')}); "
                "wait for it, stop it, or choose another output"
            )
        self._heart.start()
        return self

    def _beat(self) -> None:
        while not self._stop.wait(_BEAT_SECONDS):
            with suppress(OSError):  # a missed beat does no harm; a lasting fault fails the tiles too
                if (owner := self._read()) and owner["token"] != self._own["token"]:
                    self._lost = True
                    return
                self._write()

    @property
    def lost(self) -> bool:
        return self._lost

    def check(self) -> None:
        if self._lost:
            raise RunError(f"another run took over {self._output} while this one was silent; let that one finish")

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._heart.join()
        if not self._lost:
            places.remove(self._path)
