"""The `pisdask` command. Heavy libraries are imported inside the commands, to keep `--help` quick."""

import gc
import itertools
import logging
import signal
import sys
import threading
import warnings
from typing import Any

import click

import pisdask
from pisdask.cli import combine, compare, completion, convert, demo, info, psf, report, restore, run, simulate
from pisdask.cli.console import say, verbosity_options
from pisdask.cluster import fork_server
from pisdask.errors import InputError, PisdaskWarning, RunError, reason

_GROUPS: dict[str, list[click.Command]] = {
    "Restore": [demo.demo, restore.restore, combine.combine, run.run],
    "Judge": [report.report, compare.compare, info.info],
    "Prepare": [psf.psf, convert.convert, simulate.simulate, completion.completion],
}
_EXAMPLES = """\b
Examples:
  pisdask demo
  pisdask restore field.fits sharp.fits --psf auto --report sharp.html
  pisdask run pipelines/microscopy.toml
"""


class _Commands(click.Group):
    """Turns warnings and errors into single lines, and errors into the documented exit codes."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """The entry point, where the process is ours alone."""
        fork_server.allow()
        # Collections among the libraries' lasting objects take a quarter of the imports' time, and most of the exit's.
        gc.set_threshold(50_000)
        try:
            return super().__call__(*args, **kwargs)
        finally:
            gc.freeze()

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{command.name:10}", command.get_short_help_str(90)) for command in commands])

    def invoke(self, ctx: click.Context) -> Any:
        if ctx.params["traceback"]:
            return super().invoke(ctx)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        logging.disable(logging.CRITICAL)
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("default", PisdaskWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", str(message))
            try:
                return super().invoke(ctx)
            except (click.exceptions.Exit, click.Abort, click.exceptions.NoArgsIsHelpError):
                raise
            except click.UsageError as error:
                message, code = f"{error.format_message()} See `{(error.ctx or ctx).command_path} --help`.", 2
            except (InputError, RunError) as error:
                message, code = str(error), 2 if isinstance(error, InputError) else 1
            except KeyboardInterrupt:
                message, code = "interrupted; repeat the command to carry on", 1
            except Exception as error:
                message, code = f"{reason(error)} ({type(error).__name__}); `pisdask --traceback ...` shows where", 1
            finally:
                logging.disable(logging.NOTSET)
        say("error", message)
        sys.exit(code)


@click.group(
    cls=_Commands, epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.option("--traceback", is_flag=True, help="Show Python's tracebacks and the libraries' own messages.")
@click.version_option(pisdask.__version__, prog_name="pisdask")
def main(traceback: bool) -> None:
    """Restore blurred, photon-limited mosaics of any size. Start with `pisdask demo`."""


for _command in itertools.chain(*_GROUPS.values()):
    main.add_command(_command)
for _command in (main, restore.restore, combine.combine, run.run, demo.demo, convert.convert, simulate.simulate):
    verbosity_options(_command)
