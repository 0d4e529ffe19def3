"""`pisdask psf`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from pisdask.cli.console import display, say
from pisdask.cli.options import FILE, given, setting_options
from pisdask.settings.schema import validated

if TYPE_CHECKING:
    from pisdask.pipeline.psf_export import Written

_MODELS = """\b
Models (widths in pixels, or with a unit such as um or arcsec; several are ordered z,y,x):
  delta                                  no blur: denoise only
  gaussian:sigma=2                       or fwhm=; sigma=3,1.5,1.5 is 3-D; angle= turns it
  moffat:fwhm=4,beta=3
  airy:radius=3                          or fwhm=, or na= and wavelength=
  widefield:na=1.4,ni=1.515,wavelength=520nm     3-D; also ns=, depth= and last_depth= for the sample
  confocal:na=1.4,ni=1.515,wavelength=520nm      3-D; also excitation= and pinhole= (Airy units)
  spinning-disk:na=1.4,ni=1.515,wavelength=520nm     as confocal; also spacing= (pinhole diameters)
  two-photon:na=1,ni=1.33,excitation=920nm       3-D
  light-sheet:na=1.1,ni=1.33,wavelength=520nm,thickness=2um     3-D; also tilt= and azimuth= (degrees)
A microscope also takes spherical=, its aberration in nm r.m.s. Without that, it is fitted to the image.
Add pixel=0.2,0.1,0.1um where no image gives the pixel size.
With ns=, the sample's refractive index, the PSF changes with depth; depth= is that of the first plane.
"""
_picture = click.option("--picture", metavar="FILE.png", type=FILE, help="Draw the PSF across the field.")


class _ModelByDefault(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        return super().resolve_command(ctx, args if args[0] in self.commands else ["model", *args])


@click.group(
    cls=_ModelByDefault,
    epilog=_MODELS,
    subcommand_metavar="SPEC OUTPUT | extract INPUT OUTPUT",
    context_settings={"ignore_unknown_options": True},
)
def psf() -> None:
    """Model a PSF, or measure one from stars or beads."""


@psf.command(epilog=_MODELS)
@click.argument("spec", type=FILE)
@click.argument("output", type=FILE)
@click.option("--like", metavar="IMAGE", help="Take the pixel size and optics from this image, and fit to it.")
@click.option("--at", metavar="[Z,]Y,X", help="If the PSF varies, write only the one at this pixel.")
@_picture
@setting_options(
    "psf_oversampling", "psf_recenter", "psf_refine", "psf_stretch", "psf_origin", "axes", "hdu", "series", "overwrite"
)
def model(spec: str, output: str, like: str | None, at: str | None, picture: str | None, **options: Any) -> None:
    """Write the PSF that `restore --psf SPEC` would use; the word `model` may be left out."""
    from pisdask.pipeline.psf_export import write_model

    _shown(lambda: write_model(spec, output, like, at, validated(given(options))), picture)


@psf.command()
@click.argument("source", metavar="INPUT", type=FILE)
@click.argument("output", type=FILE)
@click.option("--size", metavar="N[,N,N]", help="The PSF's size in pixels. [default: 6 FWHM, or 4 in 3-D]")
@click.option("--single", is_flag=True, help="Write one PSF even where the sources show that it varies.")
@_picture
@setting_options(
    "flat",
    "dark",
    "mask",
    "mask_bits",
    "variance",
    "weight",
    "error",
    "nodata",
    "saturation",
    "axes",
    "hdu",
    "series",
    "region",
    "overwrite",
)
def extract(source: str, output: str, size: str | None, single: bool, picture: str | None, **options: Any) -> None:
    """Measure each channel's PSF from the isolated stars or beads of INPUT."""
    from pisdask.pipeline.psf_export import write_measured

    with display() as listener:
        _shown(lambda: write_measured(source, output, size, validated(given(options)), single, listener), picture)


def _shown(write: Callable[[], "Written"], picture: str | None) -> None:
    from pisdask.evaluation.psf_picture import check_psf_picture, draw_psfs
    from pisdask.psf.varying.overview import table

    target = None if picture is None else check_psf_picture(picture)
    written = write()
    for own in written.psfs:
        say("psf", str(own))
        for line in table(own.field, written.axes) if own.field else ():
            say("FWHM", line)
    for note in written.notes:
        say(note.topic, note.text)
    if target:
        draw_psfs(written.psfs, written.axes, target)
