"""Where each tile's rows wait until all are there: one small file a tile, with its run and a checksum."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from socket import gethostname
from typing import Any

import numpy as np

from pisdask.pipeline.catalogue.rows import Table
from pisdask.pipeline.outputs.worker_access import UnfitWorkerError, check_code
from pisdask.regions import Shape
from pisdask.storage import places

_RUN = "run"


@dataclass(frozen=True)
class Shelf:
    """As a `Target`, for rows of this `kind`."""

    path: Path
    run: str
    version: str
    edition: int
    kind: np.dtype[Any]

    def is_there(self) -> bool:
        try:
            return (self.path / _RUN).read_bytes() == self.run.encode()
        except (FileNotFoundError, NotADirectoryError):
            return False

    def create(self) -> None:
        places.make_folder(self.path)
        (self.path / _RUN).write_bytes(self.run.encode())

    def opened(self) -> None:
        check_code(self.version, self.edition)
        if not self.is_there():
            raise UnfitWorkerError(
                f"a worker on {gethostname()} cannot see {self.path}; put the output on storage that all share"
            )

    def spoil(self) -> None:
        (self.path / _RUN).write_bytes(b"")

    def _file(self, index: Shape) -> Path:
        return self.path.joinpath(*map(str, index))

    def _sum(self, rows: bytes) -> bytes:
        return zlib.crc32(f"{self.run} {self.kind}".encode() + rows).to_bytes(4)

    def stored(self, index: Shape) -> Table | None:
        """None if they are absent or damaged."""
        try:
            content = self._file(index).read_bytes()
        except FileNotFoundError:
            return None
        return np.frombuffer(content[4:], self.kind) if content[:4] == self._sum(content[4:]) else None

    def write(self, index: Shape, rows: Table) -> None:
        self.opened()
        places.make_folder(self._file(index).parent)
        self._file(index).write_bytes(self._sum(content := rows.tobytes()) + content)
