"""From the bytes of a TOML file to its tables, whatever editor saved it and however it was made."""

import codecs
import itertools
import re
import tomllib
from pathlib import Path
from typing import Any

from pisdask import limits
from pisdask.errors import InputError, reason
from pisdask.settings import separators

BACKSLASH = "write a path with forward slashes, or in 'single quotes'"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Strings and comments. Each matches to its end or to the text's, so the search never goes back.
_PROSE = re.compile(
    r'"""(?:[^"\\]++|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.?)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(limits.PIPELINE_BYTES.most + 1)
    except OSError as error:
        raise InputError(f"the pipeline {path} cannot be read ({error.strerror}); check the path") from None
    limits.PIPELINE_BYTES.check_so_far(len(data), path)
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), unmarked)
    # Letters of a legacy code page do no harm in a comment; in a value the caller refuses them.
    text = re.sub(r"\r+\n?", "\n", data.decode(encoding, "replace")).removesuffix("\x1a")
    # Text pasted from a web page or a word processor has spaces of other kinds, which look the same.
    text = re.sub(rf"({_PROSE.pattern})|[^\S\n]", lambda match: match[1] or " ", text, flags=re.DOTALL)
    _check_limits(_PROSE.sub(" ", text), path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML ({reason(error):.200}); {_advice(text, error)}") from None


def _check_limits(code: str, path: Path) -> None:
    """`tomllib` recurses for each bracket, and takes quadratic time and memory for the parts of a key."""
    depths = itertools.accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", code))
    dots = (word.count(".") for word in re.split(r"[\n=,]", code))
    limits.PIPELINE_DEPTH.check_so_far(max(itertools.chain(depths, dots)), path)
    limits.PIPELINE_KEYS.check(len(re.findall(r"=|^ *\[", code, re.MULTILINE)), path)
    limits.DIGITS.check(max(map(len, re.findall(r"\d[\da-fA-Fxo_]*", code)), default=0), path)


def _advice(text: str, error: tomllib.TOMLDecodeError) -> str:
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else text
    if re.search(r"\d,\d", _PROSE.sub(" ", line)) and re.search(r"=[\s\[]*[-+]?\d", line):
        return f"write each number {separators.ADVICE}, and several in brackets, as in [0.02, 0.04]"
    advice = BACKSLASH if "\\" in line else 'write each line as key = value, with text in plain "quotes"'
    return f"that line is {line.strip()!r:.80}; {advice}" if number else advice
