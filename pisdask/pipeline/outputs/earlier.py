"""What a job does about the runs that are already at its output: leave, continue, mend, redo or refuse."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pisdask.errors import InputError, warn
from pisdask.formats import saving
from pisdask.inputs.job import Job
from pisdask.monitor.events import Listener, Note
from pisdask.pipeline.outputs.destination import Output, StoredRun, runs_at
from pisdask.pipeline.outputs.integrity import Damage, damage_of
from pisdask.pipeline.outputs.older_releases import comparable
from pisdask.pipeline.outputs.record import Record, differences
from pisdask.settings.schema import flag
from pisdask.solvers.edition import EDITION
from pisdask.storage import ownership, provenance, zarr_stores


@dataclass(frozen=True)
class Start:
    """`run` is the one to carry on, or None to begin afresh. `replaces` says that what is at the output may go."""

    run: StoredRun | None = None
    replaces: bool = False
    levels_only: bool = False  # all that a finished pyramid needs


def decide(job: Job, output: Output, fingerprint: dict[str, Any], listener: Listener) -> Start:
    """Changes nothing, and warns of all that will be redone."""
    runs, overwrite = runs_at(output.path), job.settings.overwrite
    changes = [[] if run.is_spoilt else _differences(job, output, run, fingerprint) for run in runs]
    alike = [run for run, changed in zip(runs, changes, strict=True) if not changed]
    if overwrite:
        # Repeating an interrupted command carries on, even if that command says to overwrite.
        begun = [run for run in alike if run.record.overwrote or (run.waiting and saving.occupied(output.path))]
        run = next((run for run in begun if run.record.status == "incomplete"), None)
        if not run and (done := next((run for run in alike if _is_done(run, output)), None)):
            return Start(done)
        return _checked(job, output, Start(run, replaces=True))
    if not alike:
        if runs:
            raise differing(output.path, changes[0])
        return _checked(job, output, Start())
    run = alike[0]
    if run.record.status == "complete":
        listener(Note("output", "finished earlier; verifying its checksums"))
        return _mending(job, output, run)
    replaces = not run.waiting or ownership.identity(output.path) == run.record.replaces
    return _checked(job, output, Start(run, replaces))


def differing(path: Path, changes: list[str]) -> InputError:
    return InputError(
        f"{path} holds a run that differs in {'; '.join(changes)}; add --overwrite to start afresh, or choose another "
        "output"
    )


def _is_done(run: StoredRun, output: Output) -> bool:
    """Whether the batch that is being repeated has already made it anew."""
    record = run.record
    made = output.batch and (record.batch, record.status, record.edition) == (output.batch, "complete", EDITION)
    return bool(made) and damage_of(output.path) is None


def _differences(job: Job, output: Output, run: StoredRun, fingerprint: dict[str, Any]) -> list[str]:
    old, new = comparable(run.record, run.place, job, fingerprint)
    changed = differences(old, new)
    if changed and not differences(old | {"files": {}}, new) and (excuse := _excuse_for_files(run.record, new)):
        warn(f"the input's files {excuse}; they are taken as unchanged, since the sampled pixels are")
        changed = []
    if saving.is_store(output.path):
        kinds = {True: "OME-Zarr", False: "plain Zarr"}
        pyramid = zarr_stores.opened(run.place) is None
        version = "0.5" if (run.place / "zarr.json").is_file() else "0.4"
        if pyramid != output.pyramid:
            changed.append(f"its format (was {kinds[pyramid]}, now {kinds[output.pyramid]})")
        elif pyramid and version != output.ome_version:
            changed.append(f"{flag('ome_version')} (was {version}, now {output.ome_version})")
    return changed


def _excuse_for_files(record: Record, new: dict[str, Any]) -> str | None:
    """An innocent reason why the files of a large input have other times than the run saw."""
    if record.tiles_failed:
        return "were rewritten after tiles had failed"
    pairs = [(then, new["files"].get(name, then)) for name, then in record.fingerprint["files"].items()]
    moved = all(a.get("place") != b["place"] and a.get("sizes") == b["sizes"] for a, b in pairs if a != b)
    return "were copied to another place" if moved else None


def _mending(job: Job, output: Output, run: StoredRun) -> Start:
    damage = damage_of(output.path)
    if damage is None:
        return Start(run)
    if damage is Damage.CHANGED:
        raise InputError(
            f"{output.path} {damage.value} since its run, so it stays; add --overwrite to make it again, or choose "
            "another output"
        )
    anew = damage is Damage.BROKEN or (damage is Damage.TILES and output.packed)  # whose float32 tiles are gone
    remedy = "it is made again" if anew else "those are made again"
    warn(f"{output.path} {damage.value}, so {remedy}")
    if damage is Damage.LEVELS:
        return Start(run, levels_only=True)
    reopened = None if anew else replace(run, record=run.record.reopened())
    return _checked(job, output, Start(reopened, replaces=True))


def _checked(job: Job, output: Output, start: Start) -> Start:
    """`start`, without a run whose tiles are of no use, once it is certain that the result has a place and room."""
    if start.run and (cause := _unusable(start.run, job)):
        warn(f"the run at {output.path} {cause}, so it is tuned again and all of its tiles are redone")
        start = replace(start, run=None)
    in_place = start.run is not None and not start.run.waiting
    if not in_place:
        saving.check_replaceable(output.path, start.replaces)
    runs, left = runs_at(output.path), 1.0
    unfinished = [run for run in runs if run.record.status == "incomplete"]
    for run in [start.run] if start.run else unfinished[:1]:  # its tiles are either kept or make room
        if zarr_stores.opened(array := zarr_stores.finest(run.place)) is not None:
            left -= zarr_stores.StoredChunks(array).count() / run.record.tiles_total
    keeping = not in_place and all(run.waiting for run in unfinished) and saving.occupied(output.path)
    output.check_room(job, keeping, left)
    return start


def _unusable(run: StoredRun, job: Job) -> str | None:
    record = run.record
    if record.edition > EDITION and not job.settings.overwrite:
        raise InputError(
            f"{run.place} holds tiles of the newer solver of pisdask {record.versions['pisdask']}; carry on with that "
            "release, or add --overwrite to start afresh"
        )
    if record.edition != EDITION:
        return f"has tiles from the solver of pisdask {record.versions['pisdask']}, which would not join the new ones"
    if run.is_spoilt:
        return "read an input that changed meanwhile"
    array = zarr_stores.opened(zarr_stores.finest(run.place))
    if array is None or array.attrs.get(provenance.RUN_KEY) != record.id:
        return "has lost the metadata of its tiles"
    if math.prod(array.chunks) != math.prod(record.settings["tile"]) * job.bands:
        return "has a record that does not fit its tiles"
    return None
