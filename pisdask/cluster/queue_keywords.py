"""`--cluster-option` values on their way into a job script, which must say what was typed."""

import os
import re
import shlex
import sys
from collections.abc import Collection, Iterable
from typing import Any

import dask

from pisdask.errors import InputError

# A key's type is its own, never guessed from the value. Any key that is not named here is text.
_LISTS = {"job_extra_directives", "job_script_prologue", "job_script_epilogue", "worker_extra_args"}
_LISTS |= {"job_directives_skip", "extra", "job_extra", "env_extra", "header_skip"}
_COUNTS = {"job_cpu", "ncpus", "mem"}
_SWITCHES = {"nanny", "use_stdin", "security"}
_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_ONE_WORD = ("log_directory", "job_name", "account", "project")  # of the directives at a script's top


def keywords(pairs: Iterable[str], known: Collection[str]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for item in pairs:
        name, equals, value = item.partition("=")
        name = name.strip().replace("-", "_")
        if not equals or name not in known:
            raise InputError(
                f"--cluster-option {name!r:.80} is not KEY=VALUE with a key of dask-jobqueue, such as queue, account "
                "or interface; cores and memory come from --threads and --memory-limit"
            )
        options[name] = [*options.get(name, []), value] if name in _LISTS else _typed(name, value)
    if options.get("security") is False:  # dask-jobqueue turns TLS on for anything but None
        del options["security"]
    return options


def _typed(name: str, value: str) -> Any:
    word = value.strip().lower()
    if name in _SWITCHES:
        found, need = _TRUTH.get(word), "true or false"
        if found is not None:
            return found
    elif name in _COUNTS or (name == "silence_logs" and word.isdecimal()):
        if re.fullmatch("[0-9]{1,18}", word):
            return int(word)
        need = "a whole number"
    elif value.isprintable():
        return value
    else:
        need = "one line of text"
    raise InputError(f"--cluster-option {name} is {value!r:.80}; give {need}")


def quoting(job_class: Any) -> Any:
    """A job class that quotes paths and names, which dask-jobqueue joins with spaces as they are."""

    def initialise(job: Any, *arguments: Any, **options: Any) -> None:
        section = f"jobqueue.{options.get('config_name') or job_class.config_name}"
        python = options.get("python") or dask.config.get(f"{section}.python", None) or sys.executable
        # What is no file may be a command, such as `apptainer exec image.sif python`.
        options["python"] = shlex.quote(python) if os.path.isfile(python) else python  # noqa: PTH113 (never raises)
        if folder := options.get("local_directory"):
            options["local_directory"] = _shell_word(folder)
        job_class.__init__(job, *arguments, **options)
        for value in filter(None, map(options.get, _ONE_WORD)):
            if re.search(r"[\s#']", value) and not _is_quoted(value):
                directive = rf"^(#\S+ -\w) ((?:\S.*/)?{re.escape(value)}.*)$"
                job.job_header = re.sub(directive, _quoted_directive, job.job_header or "", flags=re.MULTILINE)

    return type(job_class.__name__, (job_class,), {"__init__": initialise})


def _quoted_directive(match: re.Match[str]) -> str:
    return match[0] if _is_quoted(match[2]) else f'{match[1]} "{match[2]}"'


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\""


def _shell_word(path: str) -> str:
    """One word for the shell, in which `~` and variables such as `$TMPDIR` still take their values on the node."""
    if _is_quoted(path) or re.fullmatch(r"[\w@%+=:,./~${}-]+", path):
        return path
    home = re.match(r"(~[\w.-]*/)?", path)
    start = home[0] if home else ""
    return start + '"' + re.sub(r'(["\\`])', r"\\\1", path[len(start) :]) + '"'
