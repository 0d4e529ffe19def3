"""`pisdask convert`."""

from typing import Any

import click

from pisdask.cli.console import say
from pisdask.cli.options import FILE, given, setting_options
from pisdask.settings.model import validated


@click.command()
@click.argument("source", metavar="INPUT", type=FILE)
@click.argument("output", type=FILE)
@setting_options("axes", "hdu", "series", "region", "ome_version", "overwrite")
def convert(source: str, output: str, **options: Any) -> None:
    """Change the format, keeping values, shape and metadata.

    OUTPUT ends in .zarr, .ome.zarr, .fits, .tif, .ome.tif or .npy.
    """
    from pisdask.formats import saving
    from pisdask.formats.file_names import file_of
    from pisdask.formats.image import Choice
    from pisdask.formats.opening import open_image
    from pisdask.formats.places import locate
    from pisdask.pipeline.inputs.region import parse_region

    settings, target = validated(given(options)), locate(output)
    image = open_image(source, Choice(settings.hdu, settings.series, settings.axes))
    saving.check_output(target, [file_of(source)])
    saving.check_replaceable(target, settings.overwrite)
    if settings.region:
        image = image.with_plane().cropped(parse_region(settings.region, image.with_plane()))
    saving.save_image(image.without_record(), target, settings.ome_version, settings.overwrite)
    say("done", str(target))
