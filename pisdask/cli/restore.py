"""`pisdask restore`."""

from typing import TYPE_CHECKING, Any

import click

from pisdask.cli.console import display, say, show_json
from pisdask.cli.options import FILE, GroupedCommand, given, json_option, psf_option, setting_options
from pisdask.cluster import fork_server
from pisdask.settings.schema import OPTIONS, Settings, validated

if TYPE_CHECKING:
    from pisdask.pipeline.outputs.summary import Summary

_EXAMPLES = """\b
Examples:
  pisdask restore field.fits sharp.fits --psf psf.fits
  pisdask restore mosaic.zarr trial.zarr --psf moffat:fwhm=4 --region 0:1000,0:1000
  pisdask restore stack.ome.tif sharp.ome.zarr --psf widefield:na=1.4,ni=1.515,wavelength=520nm
  pisdask restore plate.ome.zarr sharp.ome.zarr --psf dapi.tif --psf gfp.tif --dtype uint16
"""


@click.command(cls=GroupedCommand, epilog=_EXAMPLES)
@click.argument("source", metavar="INPUT", type=FILE)
@click.argument("output", type=FILE)
@psf_option(required=True)
@setting_options(*OPTIONS)
@json_option
def restore(source: str, output: str, psf: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Restore a mosaic, tile by tile, on a Dask cluster.

    INPUT is Zarr, OME-Zarr, FITS, TIFF, .npy, CZI, ND2, LIF, DeltaVision, Imaris, or a folder or quoted pattern of TIFF
    planes. OUTPUT's ending picks its format, and an OME-Zarr plate gives a plate. Repeat the command to continue an
    unfinished output. Solver and camera options take one value, or one per channel separated by commas.
    """
    restored(source, output, psf, validated(given(options)), as_json)


def restored(source: str, output: str, psf: Any, settings: Settings, as_json: bool) -> None:
    fork_server.prepare(settings)
    from pisdask.file_run import run_file
    from pisdask.pipeline.from_file import raise_failures

    with display() as listener:
        summary = run_file(source, output, psf, settings, listener)
    if as_json:
        show_json(summary.as_dict())
    raise_failures(summary)
    announce(summary, settings)


def announce(summary: "Summary", settings: Settings) -> None:
    if settings.dry_run:
        say("dry run", "nothing was written")
    else:
        flux = "" if summary.flux_ratio is None else f", flux ratio {summary.flux_ratio:.4f}"
        say("done", f"{summary.output} in {summary.seconds:.1f} s{flux}")
        if summary.layers:
            say("layers", ", ".join(f"{name} in {place}" for name, place in summary.layers.items()))
        if summary.catalogue:
            say("catalogue", f"{summary.catalogue}, {summary.catalogue_rows} row{'s' * (summary.catalogue_rows != 1)}")
        if settings.report:
            say("report", settings.report)
