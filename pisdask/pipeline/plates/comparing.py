"""Whether a plate that is at the output is of this job, so that it can be carried on."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from pisdask.errors import InputError, warn
from pisdask.formats.opening import open_image
from pisdask.formats.zarr.pyramid import ome_layout
from pisdask.images.image import Selection
from pisdask.inputs.job import Job, assemble
from pisdask.pipeline.common_tuning import PSF, Item
from pisdask.pipeline.outputs.destination import StoredRun
from pisdask.pipeline.outputs.earlier import differing
from pisdask.pipeline.outputs.older_releases import comparable
from pisdask.pipeline.outputs.record import differences, fingerprint
from pisdask.pipeline.plates.store import PlateRecord, StoredPlate, plates_at
from pisdask.settings.schema import flag
from pisdask.solvers.edition import EDITION


def job_of(item: Item) -> Job:
    """As it is before the plate is tuned."""
    with warnings.catch_warnings(action="ignore"):  # the field's own job gives them
        image = open_image(item.source, Selection(item.settings.hdu, item.settings.series, item.settings.axes))
        return assemble(image, item.psf, item.settings, ome_layout)


def carried_on(path: Path, wanted: PlateRecord, items: Sequence[Item]) -> StoredPlate | None:
    """None to begin afresh. Changes nothing.

    Each field's job compares its own input too. This keeps those that are not begun from getting other settings.
    """
    found, overwrite = plates_at(path), wanted.overwrote
    if overwrite:  # repeating an interrupted command carries on, even if that command says to overwrite
        found = [own for own in found if own.record.overwrote and own.record.status == "incomplete"]
    changes = [_changes(own, wanted, items) for own in found]
    alike = next((own for own, changed in zip(found, changes, strict=True) if not changed), None)
    if found and not (alike or overwrite):
        raise differing(path, changes[0])
    return alike


def _changes(stored: StoredPlate, wanted: PlateRecord, items: Sequence[Item]) -> list[str]:
    old = stored.record
    if old.layer:
        return [f"being the {old.layer} of a plate"]
    if (old.layout, old.fields) != (wanted.layout, wanted.fields):
        return ["the plate's wells, fields or names"]
    if old.ome_version != wanted.ome_version:
        return [f"{flag('ome_version')} (was {old.ome_version}, now {wanted.ome_version})"]
    for field, item in zip(wanted.fields, items, strict=True):
        if run := stored.run_of(field):
            if run.record.edition != EDITION and old.status == "incomplete":
                return [f"its solver, which is that of pisdask {run.record.versions['pisdask']}"]
            return _differences(run, item)
    return []


def _differences(run: StoredRun, item: Item) -> list[str]:
    with TemporaryDirectory(prefix="pisdask-") as folder, warnings.catch_warnings(action="ignore"):
        job = replace(job_of(item), known_fits=run.record.psf_fits).staged(Path(folder))
        old, new = comparable(run.record, run.place, job, fingerprint(job))
    for name in set(run.record.tuned_once) & old.keys() & new.keys() - {PSF}:  # it was given `auto` for those
        pairs, is_given = zip(old[name], new[name], strict=False), None not in getattr(item.settings, name)
        old[name] = [None if now is None or is_given else then for then, now in pairs]
    return differences(old, new)


def layer_carried_on(path: Path, wanted: PlateRecord) -> StoredPlate | None:
    """The plate of a layer belongs to that of its image by their `id`."""
    return next(
        (own for own in plates_at(path) if (own.record.id, own.record.layer) == (wanted.id, wanted.layer)), None
    )


def warn_of_stale(path: Path, layer: str, run: str) -> None:
    try:
        found = plates_at(path)
    except (InputError, OSError):  # then it is none of this run's business
        return
    if found and found[-1].record.layer == layer and found[-1].record.id != run:
        warn(f"{path} is of an earlier run and will not fit this one; add --layers {layer}, or delete it")
