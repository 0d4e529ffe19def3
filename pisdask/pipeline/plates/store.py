"""A plate as an output: its record, where its fields are written, and how it becomes whole."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from hashlib import blake2b
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from pisdask.errors import InputError, RunError
from pisdask.formats import saving
from pisdask.formats.zarr.plate import Plate, write_group
from pisdask.pipeline.outputs.destination import StoredRun, has_waiting, runs_at
from pisdask.storage import flushing, ownership, provenance, zarr_stores
from pisdask.storage.publishing import InTheWayError, Site
from pisdask.storage.work_folder import FIELDS, NEW_FIELDS, TILES, WAITING, check_work_folder, work_folder


class PlateRecord(BaseModel):
    """In the note of its root. How each field was made is in that field's own record."""

    id: str
    status: Literal["incomplete", "complete"]
    fields: list[str]
    layout: str  # a hash of its rows, columns, wells and acquisitions
    ome_version: str
    layer: str | None = None
    overwrote: bool = False
    replaces: str | None = None  # the identity of the old output that may give way to this one


@dataclass(frozen=True)
class StoredPlate:
    """`place` is the output itself, or the store in its work folder where it is `waiting` to replace an older one."""

    record: PlateRecord
    place: Path
    waiting: bool

    def run_of(self, field: str) -> StoredRun | None:
        """None if that field is not begun, or is of no use."""
        with suppress(InputError, OSError):  # its own job names what is wrong with it
            return next((run for run in runs_at(self.place / field) if not run.is_spoilt), None)
        return None


def layout_of(plate: Plate) -> str:
    facts = [plate.rows, plate.columns, [(own.path, own.acquisition) for own in plate.fields], plate.about]
    return blake2b(repr(facts).encode(), digest_size=8).hexdigest()


def plates_at(path: Path) -> list[StoredPlate]:
    """The plate that waits beside an output, then the one that is in it."""
    found = []
    for place in (work_folder(path) / TILES, path):
        note = None if ownership.is_free(place) else ownership.note_at(place)
        if note and provenance.PLATE in note and zarr_stores.has_root(place):
            try:
                record = PlateRecord.model_validate(note[provenance.PLATE])
            except ValidationError as error:
                raise provenance.damaged(place, error) from None
            status = record.status if place == path else "incomplete"
            found.append(StoredPlate(record.model_copy(update={"status": status}), place, place != path))
    # In an object store, a run may have been killed while it was removing what it had published.
    return found[1:] if len(found) == 2 and found[0].record.id == found[1].record.id else found


class PlateOutput:
    """A new plate is written in place. It waits in the work folder wherever an old result must stay until it is whole.

    `earlier` is the one to carry on, and `store` where the fields go.
    """

    def __init__(self, path: Path, plate: Plate, record: PlateRecord, earlier: StoredPlate | None) -> None:
        self.path, self._plate, self._earlier, self.site = path, plate, earlier, Site(path)
        self.record = earlier.record if earlier else record
        self._overwrite, self.resumes = record.overwrote, earlier is not None
        self.store = earlier.place if earlier else self.site.tiles if self._holds_a_result() else path

    def _holds_a_result(self) -> bool:
        note = {} if ownership.is_free(self.path) else ownership.note_at(self.path) or {}
        return saving.occupied(self.path) and provenance.run_in(note).get("status") != "incomplete"

    def check(self) -> None:
        """Refuse what is in the way."""
        check_work_folder(self.path)
        if not self._earlier:
            saving.check_replaceable(self.path, self._overwrite)
            if not self._overwrite and has_waiting(self.path):
                raise InputError(
                    f"another run's tiles wait for {self.path} in {self.site.work}; add --overwrite to start afresh, "
                    "or choose another output"
                )
        elif self._earlier.waiting:
            saving.check_replaceable(
                self.path, self._overwrite or ownership.identity(self.path) == self.record.replaces
            )

    def begin(self) -> None:
        """Once it is claimed."""
        if self._overwrite:
            self.record = self.record.model_copy(update={"replaces": self.site.found})
        if self._earlier:
            self.site.prove_run(self.store, self.record.id)
            self._plate.write_wells(self.store, self.record.ome_version)
            return
        write_group(draft := self.site.draft(), self._note(self.record), self.record.ome_version)
        self._plate.write_wells(draft, self.record.ome_version)
        for name in self.site.entries() & WAITING:
            self.site.discard(name)
        if self.store == self.path:
            self.site.publish(draft, self.record.replaces)
        else:
            self.site.keep_tiles(draft)

    @staticmethod
    def _note(record: PlateRecord) -> dict[str, object]:
        return {provenance.KEY: {"format_version": provenance.FIRST_VERSION, provenance.PLATE: record.model_dump()}}

    def finish(self) -> None:
        """Once every field is complete. Only now do the root's metadata say that it is a plate."""
        version = self.record.ome_version
        if self.record.status != "complete":
            if self._earlier:
                self.site.prune(self.store, self.record.id, zarr_stores.PARTIAL)
            self.site.prove_run(self.store, self.record.id)
            flushing.flush_all(self.store)
            finished = self._note(self.record.model_copy(update={"status": "complete"}))
            write_group(self.store, self._plate.attributes(version) | finished, version)
            zarr_stores.flush_root(self.store)
        if self.store != self.path:
            try:
                self.site.publish(self.store, self.record.replaces)
            except InTheWayError as error:
                raise InTheWayError(f"{error}; the finished plate waits in {self.site.work}") from None
        for name in self.site.entries() & ({FIELDS} if has_waiting(self.path) else WAITING):
            self.site.discard(name)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Afterwards its work folder is left only if tiles wait there."""
        with self.site:
            try:
                yield
            finally:
                with suppress(OSError, RunError):
                    for name in self.site.entries() & {FIELDS, NEW_FIELDS}:
                        if not any((self.site.work / name).iterdir()):
                            self.site.discard(name)
