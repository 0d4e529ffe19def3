"""The only code that deletes, replaces or publishes anything, locally or in an object store.

Names are never patterns, ownership is proved at the moment of acting, and what is replaced gives way only to
something whole. Wherever a replacement is cut off, the old or the new thing survives, and the next `Site` there
puts it in place.
"""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Self

from pisdask.errors import RunError
from pisdask.storage import ownership, places, provenance, zarr_stores
from pisdask.storage.claim import Claim
from pisdask.storage.flushing import each, flush, flush_all
from pisdask.storage.work_folder import (
    CLAIM,
    INCOMING,
    OUTGOING,
    SCRATCH,
    TILES,
    check_work_folder,
    is_moved_aside,
    work_folder,
)
from pisdask.storage.zarr_stores import MARKER

Objection = Callable[[Path], str | None]


class InTheWayError(RunError):
    """Something that may not be replaced is at the output."""


class Site:
    """While entered, the sole right to write `path`, and a local folder `scratch` for drafts.

    `objection` says why the thing at a path is not ours, and None if it is. `found` is the identity of what was at
    `path` on entering.
    """

    def __init__(self, path: Path, objection: Objection = ownership.objection) -> None:
        self.path, self._objection, self.work = path, objection, work_folder(path)
        self.scratch, self.tiles = self.work / SCRATCH, self.work / TILES
        self.claim = Claim(self.work / CLAIM, path)
        self.found: str | None = None

    def __enter__(self) -> Self:
        check_work_folder(self.path)
        remote = places.is_remote(self.path)
        with ExitStack() as stack:
            stack.callback(self._vacate, [] if remote else [p for p in self.path.parents if not p.exists()])
            places.make_folder(self.work)
            _mark(self.work)
            stack.enter_context(self.claim)
            stack.callback(self._leave)
            self._settle()
            if remote:
                self.scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pisdask-")))
            self.found, self._exit = ownership.identity(self.path), stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def draft(self) -> Path:
        """An unused local name, with the output's own last part, in a folder of its own."""
        self.scratch.mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="draft-", dir=self.scratch), self.path.name)

    def shared_draft(self) -> Path:
        """As `draft`, on the storage of the output itself, where other machines can write too."""
        if not places.is_remote(self.work):
            return self.draft()
        return self.work / SCRATCH / f"draft-{uuid.uuid4().hex}" / self.path.name

    def publish(self, whole: Path, replacing: str | None) -> None:
        """Make a draft, or `tiles`, the output. Only the thing of ours with the identity `replacing` gives way."""
        if not places.is_remote(self.path):
            flush_all(whole)
            self._exchange(whole, self._prove(replacing))
            return
        # An object store cannot rename, so the new thing is there in full before the old one is touched.
        if whole != self.tiles and (whole.is_file() or not ownership.is_free(self.path)):
            _copy_all(whole, whole := self.work / INCOMING)
        self._prove(replacing)
        self._copy_over(whole)

    def keep_tiles(self, draft: Path, name: str = TILES) -> None:
        """Make `draft` a store of tiles in the work folder."""
        self.discard(name)
        if places.is_remote(self.work):
            _copy_all(draft, self.work / name)
        else:
            flush_all(draft)
            draft.rename(self.work / name)

    def discard(self, name: str) -> None:
        """Delete an entry of the work folder."""
        self.claim.check(afresh=True)
        if (self.work / MARKER).is_file():
            _remove(self.work / name)

    def prune(self, store: Path, run: str, pattern: str) -> None:
        """Delete the keys that match a regular expression, in the store of the run with that id."""
        self.prove_run(store, run)
        each(_remove_file, [store / key for key in zarr_stores.keys(store) if re.fullmatch(pattern, key)])

    def prove_run(self, store: Path, run: str) -> None:
        self.claim.check(afresh=True)
        note = provenance.checked(zarr_stores.attributes(store).get(provenance.KEY), store) or {}
        if provenance.run_in(note).get("id") != run:
            raise RunError(f"{store} was removed or replaced while this run wrote it; choose another output")

    def _prove(self, replacing: str | None) -> bool:
        """Whether there is something to replace. Its identity is looked at last, as the proof may take long."""
        free = ownership.is_free(self.path)
        objection = None if free else self._objection(self.path)
        self.claim.check(afresh=True)
        now = None if free else ownership.identity(self.path)
        if now is not None and (objection or now != replacing):
            raise self._in_the_way(objection)
        return now is not None

    def _in_the_way(self, objection: str | None = None) -> InTheWayError:
        what = f"{self.path} appeared or changed while pisdask worked{f' and {objection}' if objection else ''}"
        return InTheWayError(f"{what}, so it stays; move it away and repeat the command")

    def _exchange(self, whole: Path, occupied: bool) -> None:
        if occupied and self.path.is_file() and whole.is_file():
            whole.replace(self.path)
        else:
            if occupied:
                self.path.rename(self.work / OUTGOING)
            try:
                _rename_to_free(whole, self.path)
            except OSError:
                if not ownership.is_free(self.path):
                    raise self._in_the_way() from None
                raise
        for folder in (self.path.parent, self.work):
            flush(folder)
        self.discard(OUTGOING)

    def _copy_over(self, whole: Path) -> None:
        if whole.is_file():
            _copy(whole, self.path)
            return
        _mark(self.path)  # keeps the store ours while it has no note
        _remove_keys(self.path)
        _copy_all(whole, self.path)
        _remove_file(self.path / MARKER)

    def _settle(self) -> None:
        """Undo or complete an exchange that was cut off, and clear away what it left."""
        left, new = self.entries(), self.work / INCOMING
        if OUTGOING in left and is_moved_aside(self.path):
            if ownership.is_free(self.path):
                _rename_to_free(self.work / OUTGOING, self.path)
            elif self._objection(self.path):  # a stranger that took the name meanwhile must not cost the old output
                left.remove(OUTGOING)
        if places.is_remote(self.path) and (self.path / MARKER).is_file():
            if ownership.is_free(self.path) and zarr_stores.has_root(new):
                self._copy_over(new)
            elif ownership.note_at(self.path):
                _remove_file(self.path / MARKER)
        for name in sorted(left & {INCOMING, OUTGOING, SCRATCH}):
            self.discard(name)

    def entries(self) -> set[str]:
        return {entry.name for entry in self.work.iterdir()}

    def _leave(self) -> None:
        # What cannot be tidied now is tidied by the next command, and must not hide this one's outcome.
        with suppress(OSError, RunError):
            if self.claim.is_held():
                try:
                    self._settle()
                finally:
                    self.claim.__exit__()
                    if self.claim.is_held():
                        _remove_file(self.work / CLAIM)

    def _vacate(self, new_folders: list[Path]) -> None:
        with suppress(OSError):
            if self.entries() <= {MARKER}:
                _remove_file(self.work / MARKER)
                _remove_folders(self.work)
            for folder in new_folders:
                folder.rmdir()


def new_scratch(parent: Path | None) -> AbstractContextManager[str]:
    """A new folder in a local one, or in the system's, which goes again with all that was put in it."""
    return tempfile.TemporaryDirectory(prefix="pisdask-", dir=parent)


def put_in_scratch(path: Path, write: Callable[[Path], None]) -> None:
    """Have a file of a local scratch folder appear whole, even if several processes write it."""
    draft = path.with_stem(uuid.uuid4().hex)
    try:
        write(draft)
        draft.replace(path)
    finally:
        _remove_file(draft)


def _mark(folder: Path) -> None:
    places.make_folder(folder)
    (folder / MARKER).write_text("pisdask is at work here, or was interrupted. Repeat its command to finish.\n")


def _rename_to_free(source: Path, target: Path) -> None:
    """Fails if `target` is taken. Renaming a folder does so by itself, and renaming a file would not."""
    if source.is_file():
        with suppress(OSError):  # not every file system has hard links
            os.link(source, target)
            return
        if os.path.lexists(target):
            raise FileExistsError(target)
    source.rename(target)


def _copy(source: Path, target: Path) -> None:
    """By the calls for single files: fsspec's `put`, `copy` and `rm` take a name such as run[1] for a pattern."""
    system, name = places.file_system(target)
    places.make_folder(target.parent)
    if not places.is_remote(source):
        system.put_file(str(source), name)
        return
    try:
        system.cp_file(places.file_system(source)[1], name)
    except NotImplementedError:
        with places.reading(source) as old, system.open(name, "wb") as new:
            shutil.copyfileobj(old, new)


def _copy_all(source: Path, target: Path) -> None:
    if source.is_file():
        _copy(source, target)
        return
    for group in zarr_stores.in_writing_order(list(zarr_stores.keys(source))):
        each(lambda key: _copy(source / key, target / key), group)


def _remove(path: Path) -> None:
    if path.is_file() or (not places.is_remote(path) and path.is_symlink()):
        _remove_file(path)
    elif path.exists():
        _remove_keys(path)
        _remove_file(path / MARKER)
        _remove_folders(path)


def _remove_keys(folder: Path) -> None:
    """All but its marker, and first those that let a reader open it."""
    for group in reversed(zarr_stores.in_writing_order([key for key in zarr_stores.keys(folder) if key != MARKER])):
        each(_remove_file, (folder / key for key in group))


def _remove_file(path: Path) -> None:
    with suppress(FileNotFoundError):
        if places.is_remote(path):
            system, name = places.file_system(path)
            system.rm_file(name)
        else:
            path.unlink()


def _remove_folders(top: Path) -> None:
    """Only empty ones go. NFS keeps a deleted file for as long as it is open, and its folder must then wait."""
    if places.is_remote(top):
        system, name = places.file_system(top)
        walk, remove = system.walk(name, topdown=False) if places.has_folders(top) else (), system.rmdir
    else:
        walk, remove = os.walk(top, topdown=False), os.rmdir
    for folder, _, _ in walk:
        with suppress(OSError):
            remove(folder)
