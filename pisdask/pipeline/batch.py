"""Many inputs on one cluster."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pisdask.cluster import starting
from pisdask.errors import InputError, RunError, reason
from pisdask.formats import patterns
from pisdask.formats.custody.work_folder import WORK_SUFFIX
from pisdask.formats.file_names import file_of, joined, split_brackets, split_name
from pisdask.formats.opening import images_in
from pisdask.formats.places import as_named, locate
from pisdask.monitor.events import Listener, Note
from pisdask.pipeline.from_file import execute, raise_failures
from pisdask.pipeline.outputs.summary import Summary
from pisdask.settings.model import Settings, validated

_NAME = "{name}"
_ENDINGS = re.compile(
    r"(\.(ome|zarr|zip|fits?|fts|fz|gz|bz2|tiff?|btf|npy|companion|czi|nd2|lif|lof|dv|r3d|ims))+$", re.IGNORECASE
)
_MAGIC = re.compile(r"[*?[]")
_CLUSTER_KEYS = {"scheduler", "scheduler_file", "cluster"}


@dataclass(frozen=True)
class Item:
    source: str
    output: str
    psf: Any
    settings: Settings


@dataclass(frozen=True)
class Result:
    item: Item
    summary: Summary | None = None
    error: Exception | None = None


def overridden(keys: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A flag that names a cluster replaces the file's, however that names its own."""
    dropped = _CLUSTER_KEYS if _CLUSTER_KEYS & flags.keys() else set()
    if dropped and "cluster" not in flags:
        dropped = dropped | {"cluster_option", "workers", "threads", "memory_limit", "dashboard_address"}
    return {name: value for name, value in keys.items() if name not in dropped} | dict(flags)


def expand(keys: Mapping[str, Any]) -> list[Item]:
    """One item for each file of a pattern and each image in it, such as stage positions or the fields of a plate."""
    for name in ("input", "output", "psf"):
        if not keys.get(name) or (name == "output" and not isinstance(keys[name], str)):
            raise InputError(f'the pipeline needs one {name}; add a line {name} = "...", or give --{name}')
    inputs = [keys["input"]] if isinstance(keys["input"], str) else keys["input"]
    items = []
    sources = dict.fromkeys(source for pattern in inputs for source in _images(pattern))
    uses = Counter(file for file, _ in sources)
    for source, part in sources:
        stem = _ENDINGS.sub("", source.name)
        if part and uses[source] > 1:  # otherwise `{name}.fits[DQ]` can name the input's own file
            stem += "_" + re.sub(r"\W+", "_", part)
        chosen = part or keys.get("series") is not None
        for series in [""] if chosen else images_in(source, whole_set=len(sources) == 1) or [""]:
            own = {
                key: _filled(value, f"{stem}_{series.replace('/', '_')}" if series else stem)
                for key, value in keys.items()
            }
            _, output, psf = own.pop("input"), own.pop("output"), own.pop("psf")
            settings = validated(own | ({"series": series} if series else {}))
            items.append(Item(joined(source, part), output, psf, settings))
    # On a second run, a pattern may match what the first one wrote.
    written = {str(locate(item.output)): item.source for item in items}
    items = [item for item in items if written.get(str(file_of(item.source)), item.source) == item.source]
    for name in ("output", "report", "history"):
        named = (item.output if name == "output" else getattr(item.settings, name) for item in items)
        targets = Counter(locate(target) for target in named if isinstance(target, str))
        if shared := [target for target, count in targets.items() if count > 1]:
            raise InputError(
                f"{targets[shared[0]]} inputs would share the {name} {shared[0]}; put {_NAME} in it, as in "
                f"sharp/{_NAME}.fits, and give the inputs different names"
            )
    if not items:
        raise InputError("every input is also an output; choose another output")
    return items


def _filled(value: Any, name: str) -> Any:
    if isinstance(value, list | tuple):
        return [_filled(item, name) for item in value]
    return value.replace(_NAME, name) if isinstance(value, str) else value


def _images(pattern: str) -> list[tuple[Path, str | None]]:
    """Closing brackets belong to the pattern if some file matches it so. Otherwise they name an image in each file."""
    try:
        return [(file, None) for file in _matches(pattern)]
    except InputError:
        files, part = split_brackets(pattern)
        if part is None:
            raise
        return [(file, split_name(joined(file, part))[1]) for file in _matches(files)]


def _matches(pattern: str) -> list[Path]:
    path = as_named(pattern)
    if not _MAGIC.search(pattern) or path.exists():
        return [path]
    folder, rest = patterns.split(path)
    if not (found := [name for name in patterns.names_in(folder, rest) if WORK_SUFFIX not in name]):
        raise InputError(f"no file matches the input {pattern}; paths are relative to the pipeline file")
    return [as_named(folder / name) for name in found]


def run_batch(items: list[Item], listener: Listener, run: Callable[..., Summary] = execute) -> Iterator[Result]:
    """In turn, each with the whole cluster. An input that fails does not stop the others.

    `run` takes the arguments of `execute`.
    """
    starting.check_cluster(items[0].settings)
    with starting.SharedCluster() as shared:
        for number, item in enumerate(items, 1):
            listener(Note(f"job {number} of {len(items)}", f"{item.source} {item.settings.series or ''}".strip()))
            summary = None
            try:
                summary = run(item.source, item.output, item.psf, item.settings, listener, shared.connected)
                raise_failures(summary)
            except Exception as error:  # a reader's own error on one file must not end the batch either
                known = isinstance(error, InputError | RunError)
                yield Result(item, summary, error if known else RunError(f"{reason(error)} ({type(error).__name__})"))
            else:
                yield Result(item, summary)
