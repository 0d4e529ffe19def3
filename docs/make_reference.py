"""Writes reference.md from the code. A test fails when that page is out of date."""

import inspect
import re
from pathlib import Path

import click

import pisdask
from pisdask.cli.main import main
from pisdask.settings.combining import COMBINING
from pisdask.settings.schema import OPTIONS

PAGE = Path(__file__).with_name("reference.md")


def helps(command, name, parent=None):
    context = click.Context(command, parent, name, terminal_width=116, help_option_names=["-h", "--help"])
    text = command.get_help(context)
    if name in ("run", "combine"):  # the rest repeats `restore`
        own = re.findall(r"\nCombining:.*?\n(?=\n)", text, re.DOTALL) if name == "combine" else []
        text = "".join([text.partition("\nPSF:")[0], *own, "\nIt also takes every option of `restore`"])
        text += " and of `combine`." if name == "run" else "."
    yield f"### `{context.command_path}`\n\n```text\n{text}\n```\n"
    for child in getattr(command, "commands", {}).items():
        yield from helps(*reversed(child), context)


def reference():
    parts = ["# Commands and options\n\n`python docs/make_reference.py` writes this page from the code.\n"]
    parts += ["## Commands\n"]
    parts += helps(main, "pisdask")
    parts += [
        "## Pipeline keys and Python keywords\n\nEach is the option of `restore` or `combine` with the same name.\n"
    ]
    parts += ["| Group | Keys |\n|---|---|"]
    options = OPTIONS | COMBINING
    for group in dict.fromkeys(option.group for option in options.values()):
        parts += [f"| {group} | {', '.join(f'`{name}`' for name in options if options[name].group == group)} |"]
    parts += ["\n## Python\n\n[From Python](python.md) has examples.\n"]
    for name in pisdask.__all__:
        if callable(thing := getattr(pisdask, name)):
            names = inspect.signature(thing).parameters.values() if not name.endswith(("Error", "Warning")) else ()
            call = f"({', '.join('**' * (p.kind == p.VAR_KEYWORD) + p.name for p in names)})" if names else ""
            parts += [f"### `pisdask.{name}`\n\n```text\n{name}{call}\n\n{inspect.getdoc(thing)}\n```\n"]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
