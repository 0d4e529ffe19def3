"""Comparing a job with a run of another release, which recorded less and may have read the same files otherwise."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import pisdask
from pisdask.errors import InputError
from pisdask.formats.file_names import file_of, full_name
from pisdask.formats.opening import open_image
from pisdask.inputs import digests
from pisdask.inputs.job import Job
from pisdask.pipeline.outputs.record import Record
from pisdask.pipeline.outputs.summary import stretch_texts
from pisdask.psf.readers.base import is_file
from pisdask.settings.schema import Settings
from pisdask.solvers.edition import EDITION
from pisdask.storage import places, zarr_stores

Fingerprint = dict[str, Any]


def chose_no_maps(record: Record) -> bool:
    """Release 0.2 used only the maps that it was given, and every bit of a mask."""
    return "mask_bits" not in record.fingerprint


def comparable(record: Record, place: Path, job: Job, new: Fingerprint) -> tuple[Fingerprint, Fingerprint]:
    """The run's fingerprint and the job's, such that they differ only in what the user has changed."""
    old = dict(record.fingerprint)
    if (record.versions["pisdask"], record.edition) == (pisdask.__version__, EDITION):
        return old, new
    if "coordinates" not in old:  # the output itself shows what the input's were
        with suppress(InputError):
            inherited = digests.coordinates(open_image(place, unfinished=True).meta)
            shared = inherited.keys() & new["coordinates"].keys()
            old["coordinates"] = new["coordinates"] | {name: inherited[name] for name in shared}
    if _is_only_read_otherwise(record, place, new["metadata"]):
        old["metadata"] = new["metadata"]
        record = record.model_copy(update={"fingerprint": old})
    if old["psf"] != new["psf"] and _has_its_psf(record, place, job, new["metadata"]):
        old["psf"] = new["psf"]
    return old, {name: value for name, value in new.items() if name in old or _is_given(job.settings, name)}


def _is_only_read_otherwise(record: Record, place: Path, metadata: dict[str, str]) -> bool:
    """Whether the input's metadata differ although its file is older than the output."""
    recorded = record.fingerprint.get("metadata", {})
    if all(metadata.get(name, digest) == digest for name, digest in recorded.items()) or "input" not in record.sources:
        return False
    with suppress(OSError, InputError):
        return _last_change(file_of(str(record.sources["input"]))) <= _last_change(place)
    return False


def _is_given(settings: Settings, name: str) -> bool:
    return name in Settings.model_fields and getattr(settings, name) != Settings.model_fields[name].default


def _has_its_psf(record: Record, place: Path, job: Job, metadata: dict[str, str]) -> bool:
    """Whether the PSF differs only by how it is now prepared: it is named alike, and what it comes from is unchanged.

    That is the input, whose pixels the caller compares, and the PSF's own files, of which only the times can tell.
    """
    given, then, settings = list(job.psf_sources.given), record.settings, job.settings
    named = then.get("psf") if isinstance(then.get("psf"), list) else [then.get("psf")]
    sampling = [value or "auto" for value in settings.psf_oversampling]
    if not all(isinstance(psf, str) for psf in given):
        return False
    if given != named and [full_name(psf) if is_file(psf) else psf for psf in given] != record.sources.get("psf"):
        return False
    if tuple(then.get("psf_origin", ())) != (settings.psf_origin or ()):
        return False
    if then.get("psf_recenter", False) != settings.psf_recenter or then.get("psf_stretch", []) != stretch_texts(
        settings
    ):
        return False
    if bool(then.get("psf_refine")) != bool(settings.psf_refine):
        return False
    if then.get("psf_oversampling", "auto") != (sampling if len(sampling) > 1 else sampling[0]):
        return False
    recorded = record.fingerprint.get("metadata", {})
    if any(metadata.get(name, digest) != digest for name, digest in recorded.items()):
        return False
    with suppress(OSError, InputError):
        files = [file_of(str(record.sources["input"]))] if "input" in record.sources and not recorded else []
        files += [file_of(psf) for psf in given if is_file(psf)]
        return max(map(_last_change, files), default=0) <= _last_change(place)
    return False


def _last_change(path: Path) -> float:
    """Moving a file into place counts too."""
    found = (file.stat() for file in ([path / key for key in zarr_stores.keys(path)] if path.is_dir() else [path]))
    remote = places.is_remote(path)
    return max((facts.st_mtime if remote else max(facts.st_mtime, facts.st_ctime) for facts in found), default=0)
