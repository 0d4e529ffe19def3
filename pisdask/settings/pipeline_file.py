"""Reading a pipeline file: TOML with the options of `restore`. `docs/pipelines.md` describes it."""

import codecs
import difflib
import glob
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pisdask.errors import InputError, reason
from pisdask.settings import values as read
from pisdask.settings.model import MAP_NAMES, NONE, OPTIONS

VERSION = 1
_OWN_KEYS = ("version", "input", "output", "psf", "simulate")
_TABLES = ("solver", "camera", "noise_map", "bad_pixels", "selection", "tiling", "cluster", "run")
_PATHS = ("output", *MAP_NAMES, "scheduler_file", "report", "history")
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_MOST_BYTES = 2**22
_BACKSLASH = "write a path with forward slashes, or in 'single quotes'"


def read_pipeline(path: Path) -> dict[str, Any]:
    """Its keys without their tables, and with paths that no longer depend on the working folder."""
    found: dict[str, Any] = {}
    for key, value in _parsed(path).items():
        is_table = isinstance(value, dict) and _name(key) not in ("simulate", "cluster_option")
        if is_table:
            check_key(path, _name(key), _TABLES, "table")
        for name, item in value.items() if is_table else [(key, value)]:
            check_key(path, name := _name(name), [*_OWN_KEYS, *OPTIONS])
            if name in found:
                raise InputError(f"{path} gives {name} twice; keep one")
            found[name] = _checked(path, name, item)
    if (version := found.pop("version", VERSION)) not in (VERSION, str(VERSION)):
        raise InputError(f"{path} has version {version!r}, and this release reads {VERSION}; upgrade pisdask")
    for name, value in found.items():
        found[name] = [_placed(path, name, v) for v in value] if isinstance(value, list) else _placed(path, name, value)
    return found


def check_key(path: Path, key: str, known: Collection[str], kind: str = "key") -> None:
    if key not in known:
        raise InputError(
            f"{path} has the unknown {kind} {key!r}; did you mean {difflib.get_close_matches(key, known, 1, 0)[0]}?"
        )


def _name(key: str) -> str:
    return key.strip().lower().lstrip("-").replace("-", "_").replace(" ", "_")


def _parsed(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"the pipeline {path} cannot be read ({error.strerror}); check the path") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path} is over {_MOST_BYTES >> 20} MB, so it is no pipeline; give a TOML file")
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), unmarked)
    # Letters of a legacy code page do no harm in a comment; in a value they are refused below.
    text = re.sub(r"\r+\n?", "\n", data.decode(encoding, "replace")).removesuffix("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        advice = _BACKSLASH if "\\" in text else 'write each line as key = value, with text in plain "quotes"'
        raise InputError(f"{path} is not valid TOML ({reason(error)}); {advice}") from None


def _checked(path: Path, name: str, value: Any) -> Any:
    for item in value if isinstance(value, list) else [value]:
        if name in ("input", "psf", *_PATHS) and not (isinstance(item, str) and item):
            raise InputError(f"{path} gives {name} as {item!r}; give a name in quotes")
        if isinstance(item, str) and "\ufffd" in item:
            raise InputError(f"{path} gives {name} in an unknown encoding; save the file as UTF-8")
        if isinstance(item, str) and name != "cluster_option" and re.search("[\b\t\n\f\r]", item):
            raise InputError(f"{path} gives {name} as {item!r}, with a control character; {_BACKSLASH}")
    return value


def _placed(path: Path, name: str, value: Any) -> Any:
    if not isinstance(value, str) or "://" in value or value.startswith("~"):
        return value
    if name in MAP_NAMES and (read.is_auto(value) or value.strip().lower() == NONE):
        return value
    if name == "input":
        return str(
            Path(glob.escape(str(path.parent)), value) if not (path.parent / value).exists() else path.parent / value
        )
    is_path = read.is_file(value) if name == "psf" else name in _PATHS
    if name == "background" and not re.fullmatch(r"\s*[-+]?(nan|inf)\s*", value, re.IGNORECASE):
        is_path = read.is_map(read.backgrounds(value)[0])
    return str(path.parent / value) if is_path else value
