"""The output array as a worker sees it, and the proof that the worker may write to it."""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

import pisdask
from pisdask.errors import RunError, reason
from pisdask.formats import places
from pisdask.formats.stamp import RUN_KEY
from pisdask.operators.simd.compiled import Floats
from pisdask.regions import Region
from pisdask.solvers import edition
from pisdask.tuning.survey import Mapper


class UnfitWorkerError(RunError):
    """A worker must not write. Retrying would not help, so this ends the run."""


def _check_code(version: str, wanted: int) -> None:
    worker = f"a worker on {socket.gethostname()}"
    if pisdask.__version__ != version:
        raise UnfitWorkerError(
            f"{worker} runs pisdask {pisdask.__version__} and this run {version}; install that version there"
        )
    if wanted != edition.EDITION:  # development builds share a version
        raise UnfitWorkerError(
            f"{worker} has edition {edition.EDITION} of the solver and this run edition {wanted}; install the same "
            "build of pisdask there"
        )


def _call_if_fit(version: str, wanted: int, function: Callable[[Any], Any], item: Any) -> Any:
    _check_code(version, wanted)
    return function(item)


def vetted(mapper: Mapper) -> Mapper:
    """A mapper whose every call first proves the worker's solver, since the tuning is stored too."""
    code = (pisdask.__version__, edition.EDITION)
    return lambda function, items, /: mapper(partial(_call_if_fit, *code, function), items)


@dataclass(frozen=True)
class Target:
    """Every write checks again, which covers workers that join late and tasks left over from a replaced run."""

    path: Path
    run: str
    version: str
    edition: int

    def opened(self) -> Any:
        worker = f"a worker on {socket.gethostname()}"
        _check_code(self.version, self.edition)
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

    def stored(self, region: Region) -> Floats | None:
        """The tile that an earlier run wrote there, or None if its chunk is absent or fails its checksum."""
        array = self.opened()
        try:
            values = np.asarray(array[region])
        except Exception:  # each codec has its own error for a damaged chunk
            return None
        index = tuple(part.start // side for part, side in zip(region, array.chunks, strict=True))
        absent = np.isnan(values).all() and not (self.path / array.metadata.encode_chunk_key(index)).is_file()
        return None if absent else values

    def write(self, region: Region, block: Floats) -> None:
        """Chunks that equal the fill value are stored too, since a stored chunk is what marks a tile as done."""
        self.opened().with_config({"write_empty_chunks": True})[region] = block
