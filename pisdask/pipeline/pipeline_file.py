"""Reading a pipeline file: TOML with the options of `restore`. `docs/pipelines.md` describes it."""

import difflib
import glob
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pisdask import limits
from pisdask.errors import InputError
from pisdask.psf.readers.base import is_file
from pisdask.settings import values as read
from pisdask.settings.combining import COMBINING, ROW
from pisdask.settings.frames import is_name
from pisdask.settings.schema import CAMERA_NAMES, MAP_NAMES, NONE, OPTIONS
from pisdask.settings.toml_text import BACKSLASH, read_toml

VERSION = 1
_OWN_KEYS = ("version", "input", "output", "psf", "simulate", "tune_once", "combine")
_TABLES = (
    "combining",
    "solver",
    "measurements",
    "camera",
    "noise_map",
    "bad_pixels",
    "selection",
    "tiling",
    "cluster",
    "run",
)
_PATHS = ("output", *MAP_NAMES, "scheduler_file", "report", "history", "catalogue", "grid")
_CLUSTER_KEYS = {"scheduler", "scheduler_file", "cluster"}


def read_pipeline(path: Path) -> dict[str, Any]:
    """Its keys without their tables, and with paths that no longer depend on the working folder."""
    found: dict[str, Any] = {}
    for key, value in read_toml(path).items():
        is_table = isinstance(value, dict) and _name(key) not in ("simulate", "cluster_option")
        if is_table:
            check_key(path, _name(key), _TABLES, "table")
        for name, item in value.items() if is_table else [(key, value)]:
            check_key(path, name := _name(name), [*_OWN_KEYS, *OPTIONS, *COMBINING])
            if name in found:
                raise InputError(f"{path} gives {name} twice; keep one")
            found[name] = _checked(path, name, item)
    if (version := found.pop("version", VERSION)) not in (VERSION, str(VERSION)):
        raise InputError(f"{path} has version {version!r:.80}, and this release reads {VERSION}; upgrade pisdask")
    for name, value in found.items():
        found[name] = [_placed(path, name, v) for v in value] if isinstance(value, list) else _placed(path, name, value)
    return found


def overridden(keys: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A flag that names a cluster replaces the file's, however that names its own."""
    dropped = _CLUSTER_KEYS if _CLUSTER_KEYS & flags.keys() else set()
    if dropped and "cluster" not in flags:
        dropped = dropped | {"cluster_option", "workers", "threads", "memory_limit", "dashboard_address"}
    return {name: value for name, value in keys.items() if name not in dropped} | dict(flags)


def check_files(keys: Mapping[str, Any]) -> None:
    for name in ("input", "output", "psf"):
        if not keys.get(name) or (name == "output" and not isinstance(keys[name], str)):
            raise InputError(f'the pipeline needs one {name}; add a line {name} = "...", or give --{name}')


def check_key(path: Path, key: str, known: Collection[str], kind: str = "key") -> None:
    if key not in known:
        key = key[:80]
        raise InputError(
            f"{path} has the unknown {kind} {key!r}; did you mean {difflib.get_close_matches(key, known, 1, 0)[0]}?"
        )


def _name(key: str) -> str:
    return key.strip().lower().lstrip("-").replace("-", "_").replace(" ", "_")


def _checked(path: Path, name: str, value: Any) -> Any:
    if name in ("tune_once", "combine") and not isinstance(value, bool):
        raise InputError(f"{path} gives {name} as {value!r:.200}; give true or false, without quotes")
    for item in value if isinstance(value, list) else [value]:
        if name in ("input", "psf", *_PATHS) and not (isinstance(item, str) and item):
            raise InputError(f"{path} gives {name} as {item!r:.200}; give a name in quotes")
        if isinstance(item, str) and "\ufffd" in item:
            raise InputError(f"{path} gives {name} in an unknown encoding; save the file as UTF-8")
        if isinstance(item, str) and name != "cluster_option" and re.search("[\0-\x1f]", item):
            raise InputError(f"{path} gives {name} as {item!r:.200}, with a control character; {BACKSLASH}")
    return value


def _placed(path: Path, name: str, value: Any) -> Any:
    if not isinstance(value, str) or "://" in value or value.startswith("~"):
        return value
    if name in MAP_NAMES and (read.is_auto(value) or value.strip().lower() == NONE):
        return value
    is_path = is_file(value) if name == "psf" else name in ("input", *_PATHS)
    if name == "background":
        is_path = not read.is_levels(value) and read.is_map(value)
    if name in CAMERA_NAMES:
        is_path = is_name(value) or (name in ("flat", "dark") and value.strip().lower() != NONE)
    if name in ("offsets", "affines"):
        is_path = not (read.is_auto(value) or ROW.fullmatch(value))
    if not is_path:
        return value
    limits.NAME_BYTES.check(max(len(part.encode()) for part in value.split("/")), f"the {name} of {path}")
    if name in ("input", *CAMERA_NAMES) and not os.path.exists(path.parent / value):  # noqa: PTH110 (never raises)
        return str(Path(glob.escape(str(path.parent)), value))
    return str(path.parent / value)
