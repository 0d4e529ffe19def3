"""The file of `--catalogue`: what is there already, and writing it from the tiles' rows."""

import itertools
from collections.abc import Iterable
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

from pisdask.errors import InputError, RunError, warn
from pisdask.formats import saving
from pisdask.formats.tables.column import Written
from pisdask.inputs.job import Job
from pisdask.pipeline.catalogue.columns import Columns
from pisdask.pipeline.catalogue.merging import merged
from pisdask.pipeline.catalogue.rows import Table
from pisdask.pipeline.catalogue.shelf import Shelf
from pisdask.pipeline.tiling.plan import Plan
from pisdask.regions import Shape
from pisdask.storage import ownership
from pisdask.storage.publishing import Site
from pisdask.storage.work_folder import check_work_folder

_WRITERS = dict.fromkeys(saving.FITS_ENDINGS, "binary") | {".ecsv": "text", ".csv": "text"}


def _format(path: Path) -> Any:
    return import_module(f"pisdask.formats.tables.{_WRITERS[path.suffix.lower()]}")


def _written(path: Path) -> Written | None:
    return _format(path).written(path) if path.is_file() else None


def _objection(path: Path) -> str | None:
    return None if _written(path) else "is no catalogue of pisdask's"


def check_catalogue(path: Path, inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"--catalogue {path} has no known ending; end its name in .fits, .ecsv or .csv")
    saving.check_apart(path, "--catalogue", inputs)
    saving.check_apart(path, "--catalogue", outputs, "output")
    saving.check_place(path, "--catalogue")
    check_work_folder(path)
    if path.exists() and (objection := _objection(path)):
        raise InputError(f"--catalogue {path} exists and {objection}, so it stays; choose another name")


class TableFile:
    """`mark` names the job. One of that job is kept if it is whole, unless the run starts `afresh`.

    `rows` is its length, and None until it is written.
    """

    def __init__(self, path: Path, mark: str, afresh: bool, overwrite: bool) -> None:
        self.path, self._mark, self._found, self.rows = path, mark, ownership.identity(path), None
        if not (old := _written(path)) or overwrite:
            return
        if old.mark not in (mark, None):
            raise InputError(f"--catalogue {path} is that of another job; add --overwrite, or choose another name")
        if not old.whole:
            warn(f"{path} is cut short, so it is made again")
        elif old.mark and not afresh:
            self.rows = old.rows

    def write(self, job: Job, plan: Plan, shelf: Shelf) -> None:
        @lru_cache(4)
        def rows_at(index: Shape) -> Table:
            if (rows := shelf.stored(index)) is None:
                raise RunError(f"the sources of tile {index} have gone from {shelf.path}; repeat the command")
            return rows

        columns, names = Columns(job), [channel.name or "" for channel in job.mosaic.image.meta.channels]
        pieces = itertools.chain(
            [columns.empty()], map(columns, filter(len, merged(plan, job.layout.spatial, rows_at)))
        )
        with Site(self.path, _objection) as site:
            rows = _format(self.path).write(pieces, draft := site.draft(), self._mark, names)
            site.publish(draft, self._found)
        self.rows = rows
