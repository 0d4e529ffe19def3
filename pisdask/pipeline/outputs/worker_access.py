"""The output array as a worker sees it, and the proof that the worker may write to it."""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import zarr

import pisdask
from pisdask.arrays import Floats
from pisdask.calibration.survey import Mapper
from pisdask.errors import RunError, reason
from pisdask.formats.zarr.write import stored_block, write_block
from pisdask.regions import Region
from pisdask.solvers import edition
from pisdask.storage import places
from pisdask.storage.provenance import RUN_KEY, SPOILT


class UnfitWorkerError(RunError):
    """A worker must not write. Retrying would not help, so this ends the run."""


def check_code(version: str, wanted: int) -> None:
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


def code_proof() -> Callable[[], None]:
    """Raises on a worker whose pisdask is not this one."""
    return partial(check_code, pisdask.__version__, edition.EDITION)


def _call_if_fit(proof: Callable[[], None], function: Callable[[Any], Any], item: Any) -> Any:
    proof()
    return function(item)


def vetted(mapper: Mapper) -> Mapper:
    """A mapper whose every call first proves the worker's solver, since the tuning is stored too."""
    return lambda function, items, /: mapper(partial(_call_if_fit, code_proof(), function), items)


@dataclass(frozen=True)
class Target:
    """Every write checks again, which covers workers that join late and tasks left over from a replaced run."""

    path: Path
    run: str
    version: str
    edition: int

    def opened(self) -> Any:
        worker = f"a worker on {socket.gethostname()}"
        check_code(self.version, self.edition)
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

    def spoil(self) -> None:
        """No worker writes to it any more, and no later run keeps its tiles."""
        self.opened().attrs[RUN_KEY] = SPOILT

    def stored(self, region: Region) -> Floats | None:
        """What was written there earlier, or None if its chunk is absent or fails its checksum."""
        self.opened()
        return stored_block(self.path, region)

    def write(self, region: Region, block: Floats) -> None:
        """A whole chunk or shard. One that is all NaN is stored too, since that is what marks it as done."""
        self.opened()
        write_block(self.path, region, block, dense=True)
