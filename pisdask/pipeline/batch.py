"""The jobs of a pipeline file: one for each image that its inputs name."""

import re
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from dataclasses import replace
from hashlib import blake2b
from pathlib import Path
from typing import Any

from pisdask.cluster import starting
from pisdask.errors import InputError, gathered
from pisdask.formats.file_names import file_of, joined
from pisdask.formats.listed_images import NAME, filled, images_named, stem_of
from pisdask.formats.opening import images_in
from pisdask.formats.zarr.plate import read_plate
from pisdask.monitor.events import Listener
from pisdask.pipeline.common_tuning import Item, tuned_by_group
from pisdask.pipeline.from_file import execute
from pisdask.pipeline.jobs import JobResult, run_jobs
from pisdask.pipeline.outputs.destination import runs_at
from pisdask.pipeline.outputs.extras import sibling_paths
from pisdask.pipeline.outputs.summary import Summary
from pisdask.pipeline.pipeline_file import check_files
from pisdask.settings.schema import validated
from pisdask.storage.places import locate
from pisdask.storage.plate_paths import is_store


def plate_named(keys: Mapping[str, Any]) -> str | None:
    """The one input, if that is a plate of several fields for which the pipeline names one Zarr output."""
    check_files(keys)
    if NAME in keys["output"] or keys.get("series") is not None or not is_store(locate(keys["output"])):
        return None
    (file, part), *others = _sources(keys)
    with gathered(held_back=True):
        plate = None if part or others else read_plate(file)
    return str(file) if plate and len(plate.fields) > 1 else None


def _sources(keys: Mapping[str, Any]) -> list[tuple[Path, str | None]]:
    inputs = [keys["input"]] if isinstance(keys["input"], str) else keys["input"]
    return list(dict.fromkeys(source for pattern in inputs for source in images_named(pattern)))


def expand(keys: Mapping[str, Any]) -> list[Item]:
    """One item for each file of a pattern and each image in it, such as stage positions or the fields of a plate."""
    check_files(keys)
    items, sources = [], _sources(keys)
    uses = Counter(file for file, _ in sources)
    for source, part in sources:
        stem = stem_of(source)
        if part and uses[source] > 1:  # otherwise `{name}.fits[DQ]` can name the input's own file
            stem += "_" + re.sub(r"\W+", "_", part)
        chosen = part or keys.get("series") is not None
        for series in [""] if chosen else images_in(source, whole_set=len(sources) == 1) or [""]:
            name = f"{stem}_{series.replace('/', '_')}" if series else stem
            own = {key: filled(value, name) for key, value in keys.items()}
            _, output, psf = own.pop("input"), own.pop("output"), own.pop("psf")
            settings = validated(own | ({"series": series} if series else {}))
            items.append(Item(joined(source, part), output, psf, settings, name))
    # On a second run, a pattern may match what the first one wrote.
    written = {str(locate(item.output)): item.source for item in items}
    for item in items:
        layers = sibling_paths(locate(item.output), item.settings.layers).values()
        for extra in (*layers, locate(item.settings.catalogue or item.output)):
            written.setdefault(str(extra), item.source)
    items = [item for item in items if written.get(str(file_of(item.source)), item.source) == item.source]
    for name in ("output", "report", "history", "catalogue"):
        named = (item.output if name == "output" else getattr(item.settings, name) for item in items)
        targets = Counter(locate(target) for target in named if isinstance(target, str))
        if shared := [target for target, count in targets.items() if count > 1]:
            raise InputError(
                f"{targets[shared[0]]} inputs would share the {name} {shared[0]}; put {NAME} in it, as in "
                f"sharp/{NAME}.fits, and give the inputs different names"
            )
    if not items:
        raise InputError("every input is also an output; choose another output")
    return items


def _overwriting(items: list[Item]) -> str:
    """The name of the latest batch that overwrote these outputs, if it has not finished them all. Else a new one."""
    outputs = sorted((locate(item.output) for item in items), key=str)
    name = blake2b(repr(list(map(str, outputs))).encode(), digest_size=6).hexdigest()
    begun, finished = [0], Counter[int]()
    for output in outputs:
        with suppress(InputError, OSError):  # its own job names what is wrong with it
            for run in runs_at(output):
                if match := re.fullmatch(rf"{name}-([0-9]{{1,9}})", run.record.batch or ""):
                    begun.append(int(match[1]))
                    finished[begun[-1]] += run.record.status == "complete"
    latest = max(begun)
    return f"{name}-{latest + (not latest or finished[latest] == len(outputs))}"


def run_batch(
    items: list[Item], listener: Listener, run: Callable[..., Summary] = execute, tune_once: bool = False
) -> Generator[JobResult, None, None]:
    """Each result as its job ends. An input that fails does not stop the others.

    `run` takes the arguments of `execute`.
    """
    starting.check_cluster(items[0].settings)
    overwrite = items[0].settings.overwrite
    if not tune_once:  # the images of one file, such as a plate's fields, still share their uint16 scale
        items = [replace(item, group=str(file_of(item.source))) for item in items]
    commons = tuned_by_group(items, listener, afresh=overwrite) if tune_once else {}
    yield from run_jobs(items, listener, run, commons, _overwriting(items) if overwrite and len(items) > 1 else None)
