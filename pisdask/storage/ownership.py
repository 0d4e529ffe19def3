"""Whose a file or a store is. Nothing here changes anything."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from pisdask.storage import checksums, places, provenance, zarr_stores
from pisdask.storage.plate_paths import is_store

_REPORT_MARK = b'<meta name="generator" content="pisdask">'


def is_free(path: Path) -> bool:
    """Whether nothing would be lost there: it is absent, an empty folder, or an upload of ours that broke off."""
    if not is_store(path) or path.is_file():
        return not path.exists()
    if not path.exists():
        return True
    if zarr_stores.has_root(path):
        return False
    if (path / zarr_stores.MARKER).is_file():
        return _stranger_in(path, None) is None
    return path.is_dir() and next(zarr_stores.keys(path) if places.is_remote(path) else path.iterdir(), None) is None


def identity(path: Path) -> str | None:
    """A text that changes when the thing at `path` is written anew. None where `path` is free."""
    if is_free(path):
        return None
    if path.is_dir():
        path = next((path / name for name in ("zarr.json", ".zattrs") if (path / name).is_file()), path)
    return places.revision(path)


def note_at(path: Path) -> dict[str, Any] | None:
    """The note of an output that pisdask wrote, or None if `path` is anything else, a copied header included."""
    if path.is_file():
        file = checksums.marked(path)
        # Other pixels under another name are somebody's own image. Under the name we gave it, ours has come to harm.
        return provenance.checked(file.note, path) if file and (file.has_its_name() or file.has_its_pixels()) else None
    note = provenance.checked(zarr_stores.attributes(path).get(provenance.KEY), path)
    array = zarr_stores.opened(zarr_stores.finest(path)) if note else None
    if note is None or array is None:
        return note
    return (
        note if provenance.describes(note, array.shape) and zarr_stores.is_our_layout(array, note.get("run")) else None
    )


def is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with places.reading(path) as file:
        return _REPORT_MARK in file.read(300)


def _stranger_in(store: Path, fields: Collection[str] | None) -> str | None:
    """A report that was put inside the store goes with it."""
    return next((key for key in zarr_stores.unusual_keys(store, fields) if not is_report(store / key)), None)


def objection(path: Path) -> str | None:
    """Why the image at `path` must never be replaced, as the rest of a sentence about it. None if it is ours."""
    if (note := note_at(path)) is None:
        copied = path.is_file() and checksums.marked(path) is not None
        return (
            "has the header of a pisdask output but other pixels" if copied else "is not marked as written by pisdask"
        )
    fields = note.get(provenance.PLATE, {}).get("fields", [])
    replaced = (field for field in fields if not is_free(path / field) and note_at(path / field) is None)
    if path.is_dir() and (key := _stranger_in(path, fields) or next(replaced, None)):
        return f"holds {key}, which pisdask did not write"
    return None
