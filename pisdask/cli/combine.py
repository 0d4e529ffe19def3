"""`pisdask combine`."""

from collections.abc import Mapping
from typing import Any

import click

from pisdask.cli.console import display, show_json
from pisdask.cli.options import FILE, GroupedCommand, given, json_option, psf_option, setting_options
from pisdask.cli.restore import announce
from pisdask.cluster import fork_server
from pisdask.settings.combining import COMBINING, PER_INPUT, parted
from pisdask.settings.schema import OPTIONS

_EXAMPLES = """\b
Examples:
  pisdask combine 'night/*.fits' deep.fits --psf auto --report deep.html
  pisdask combine a.fits b.fits deep.fits --psf '{name}.psf' --weight '{name}.weight.fits'
  pisdask combine scan.czi mosaic.ome.zarr --psf widefield
  pisdask combine raw.tif upright.tif --psf bead.tif --sheet-angle 31.8 --stage-step 0.4
"""


@click.command(cls=GroupedCommand, epilog=_EXAMPLES)
@click.argument("sources", metavar="INPUT...", type=FILE, nargs=-1, required=True)
@click.argument("output", type=FILE)
@psf_option(required=True)
@setting_options(*COMBINING)
@setting_options(*OPTIONS, repeated=PER_INPUT)
@json_option
def combine(sources: tuple[str, ...], output: str, psf: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Restore one mosaic from several exposures, views or fields.

    Each INPUT is a file that `restore` takes, a quoted pattern, a file with several stage positions, or Fiji's
    TileConfiguration.txt. OUTPUT has the first image's grid, extended to hold the others, and its units and background.
    Give --psf and each map once, once for each input, as a pattern, or with {name} for the input's name.
    """
    combined(sources, output, psf, given(options), as_json)


def combined(sources: Any, output: str, psf: Any, options: Mapping[str, Any], as_json: bool) -> None:
    fork_server.prepare(settings := parted(options)[0])
    from pisdask.file_run import run_several
    from pisdask.pipeline.from_file import raise_failures

    with display() as listener:
        summary = run_several(sources, output, psf, options, listener)
    if as_json:
        show_json(summary.as_dict())
    raise_failures(summary)
    announce(summary, settings)
