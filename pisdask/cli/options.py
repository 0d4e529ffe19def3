"""Click options made from the settings model, which alone parses and checks their values."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import click

from pisdask.settings.combining import COMBINING
from pisdask.settings.schema import METHOD_NAMES, OPTIONS, THREE_WAY, flag

_ALL = OPTIONS | COMBINING
_GROUPS = {"psf": "PSF", "input": "Files", "output": "Files"}
F = TypeVar("F", bound=Callable[..., Any])
FILE = click.Path(readable=False)  # only so that the shell completes it
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on stdout.")


def setting_options(*names: str, repeated: Collection[str] = ()) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for name in reversed(names):
            option = _ALL[name]
            kind: dict[str, Any] = {"metavar": option.metavar, "multiple": option.repeatable or name in repeated}
            if "FILE" in (option.metavar or ""):
                kind["type"] = FILE
            elif name == "method" or "|" in (option.metavar or ""):
                kind["shell_complete"] = partial(
                    _starting, METHOD_NAMES if name == "method" else str(option.metavar).split("|")
                )
            spelt, kind = flag(name), kind if option.metavar else {"is_flag": True}
            if name in THREE_WAY:
                spelt, kind = f"{spelt}/{flag(f'no_{name}')}", {"default": None}
            function = click.option(spelt, help=option.help, **kind)(function)
        return function

    return decorate


def _starting(words: Sequence[str], ctx: click.Context, option: click.Parameter, typed: str) -> list[str]:
    return [word for word in words if word.startswith(typed)]


def psf_option(required: bool) -> Callable[[F], F]:
    text = (
        "A file, a model such as gaussian:sigma=2 (see `pisdask psf --help`), or auto. Repeat it for each channel; "
        "none leaves one unchanged."
    )
    return click.option("--psf", required=required, multiple=True, metavar="FILE|MODEL|auto", type=FILE, help=text)


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the user typed."""
    return {
        name: value for name, value in values.items() if value not in (None, (), *[False] * (name not in THREE_WAY))
    }


class GroupedCommand(click.Command):
    """Lists the options under the headings of the settings model."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                name = str(parameter.name)
                groups.setdefault(_ALL[name].group if name in _ALL else _GROUPS.get(name, "Run"), []).append(row)
        for title, rows in groups.items():
            with formatter.section(title):
                formatter.write_dl(rows)
