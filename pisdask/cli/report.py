"""`pisdask report`."""

from typing import Any

import click

from pisdask.cli.console import plain
from pisdask.cli.options import FILE, given, psf_option, setting_options
from pisdask.settings.schema import CAMERA_NAMES, MAP_NAMES


@click.command(epilog="Example: pisdask report sharp.fits")
@click.argument("output", type=FILE)
@click.argument("page", metavar="[FILE.html]", required=False, type=FILE)
@click.option(
    "--input", metavar="FILE", type=FILE, help="The run's input, if it has moved; likewise the options below."
)
@psf_option(required=False)
@setting_options(*MAP_NAMES, "background", *CAMERA_NAMES)
def report(output: str, page: str | None, **sources: Any) -> None:
    """Check a finished OUTPUT, and write a report as one HTML file.

    The page is OUTPUT.html unless another is named. It reads the run's input and PSF again.
    """
    from pisdask.report.gathering import report_on_output
    from pisdask.storage.places import locate
    from pisdask.storage.plate_paths import field_name, plate_of

    path = locate(output)
    beside = plate.with_name(f"{plate.name}-{field_name(path)}") if (plate := plate_of(path)) else path
    target = locate(page) if page else beside.with_name(f"{beside.name}.html")
    report_on_output(path, target, {name: list(v) if isinstance(v, tuple) else v for name, v in given(sources).items()})
    click.echo(f"report: {plain(str(target))}")
