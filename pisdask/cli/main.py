"""The `pisdask` command. Heavy libraries are imported inside the commands, to keep `--help` quick."""

import logging
import signal
import sys
import threading
import warnings
from typing import Any

import click

import pisdask
from pisdask.cli import compare, convert, demo, info, psf, restore, simulate
from pisdask.cli.console import say
from pisdask.errors import InputError, PisdaskWarning, RunError, reason


class _Commands(click.Group):
    """Turns warnings and errors into single lines, and errors into the documented exit codes."""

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


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.option("--traceback", is_flag=True, help="Show Python's tracebacks and the libraries' own messages.")
@click.version_option(pisdask.__version__, prog_name="pisdask")
def main(traceback: bool) -> None:
    """Restore blurred, photon-limited mosaics of any size. Start with `pisdask demo`."""


for _command in (restore.restore, demo.demo, info.info, convert.convert, psf.psf, simulate.simulate, compare.compare):
    main.add_command(_command)
