"""The output array as a worker sees it, and the proof that the worker may write to it."""

import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr

import pisdask
from pisdask.errors import RunError, reason
from pisdask.formats import places
from pisdask.formats.stamp import RUN_KEY
from pisdask.operators.simd.compiled import Floats
from pisdask.regions import Region


class UnfitWorkerError(RunError):
    """A worker must not write. Retrying would not help, so this ends the run."""


@dataclass(frozen=True)
class Target:
    """Every write checks again, which covers workers that join late and tasks left over from a replaced run."""

    path: Path
    run: str
    version: str

    def opened(self) -> Any:
        worker = f"a worker on {socket.gethostname()}"
        if pisdask.__version__ != self.version:
            raise UnfitWorkerError(
                f"{worker} runs pisdask {pisdask.__version__} and this run {self.version}; install that version there"
            )
        try:
            if not places.is_remote(self.path):
                self.path.stat()  # opening for writing would create the folder
            array = zarr.open_array(places.zarr_store(self.path), mode="r+")
        except (FileNotFoundError, PermissionError, zarr.errors.NodeNotFoundError) as error:
            raise UnfitWorkerError(
                f"{worker} cannot see the output {self.path} ({reason(error)}); put it on storage that all share"
            ) from None
        if array.attrs.get(RUN_KEY) != self.run:
            raise UnfitWorkerError(
                f"{worker} sees another run's output at {self.path}; put it on storage that all workers share"
            )
        return array

    def write(self, region: Region, block: Floats) -> None:
        """Chunks that equal the fill value are stored too, since a stored chunk is what marks a tile as done."""
        self.opened().with_config({"write_empty_chunks": True})[region] = block
