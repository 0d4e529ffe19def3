"""From the options for measurements to a run's aims, and what the user should know of them."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from pisdask.arrays import Kernel
from pisdask.errors import InputError, warn
from pisdask.inputs.mosaic import Mosaic
from pisdask.inputs.recipes import COARSEST, resolution_in_pixels
from pisdask.measurement.aims import Aims
from pisdask.measurement.matching import FILLED, filled_share, supported
from pisdask.model.result import ERROR
from pisdask.monitor.events import Note
from pisdask.psf.prepare import Psf
from pisdask.psf.varying.overview import extremes
from pisdask.settings.schema import Settings
from pisdask.solvers.method import Recipe


def aims_of(settings: Settings, recipe: Recipe, mosaic: Mosaic, channels: int) -> Aims:
    """Without a beam, unless the user gave one."""
    if settings.link_channels and (recipe.method != "pis" or recipe.stop):
        other = "--stop" if recipe.method == "pis" else f"--method {recipe.method}"
        raise InputError(f"--link-channels does not work with {other}; leave out one of the two")
    if settings.link_channels and channels == 1:
        warn("--link-channels has no effect on a single channel; if an axis holds bands, name it c with --axes")
    beam = recipe.resolution
    if settings.keep_noise and settings.resolution:
        beam = resolution_in_pixels(settings.resolution, mosaic)
    linked = settings.link_channels and channels > 1
    return Aims(beam, settings.keep_noise, linked, settings.layers, settings.catalogue is not None)


def _kernels(psfs: Collection[Psf]) -> list[Kernel]:
    return [kernel for psf in set(psfs) for kernel in (extremes(psf.field) if psf.field else [psf.kernel])]


def with_beam(aims: Aims, psfs: Collection[Psf]) -> Aims:
    """It follows from the PSFs alone, so exposures through the same optics get the same one."""
    if aims.beam or not (aims.keep_noise or ERROR in aims.layers):
        return aims
    return replace(aims, beam=tuple(min(width, COARSEST) for width in supported(_kernels(psfs))))


def remarks(aims: Aims, psfs: Collection[Psf], given: bool) -> Iterator[Note]:
    """`given` says that the beam is the user's."""
    if not (aims.keep_noise or ERROR in aims.layers):
        return
    beam = _shown(aims.beam)
    if given and (share := max(filled_share(own, aims.beam) for own in _kernels(psfs))) * FILLED > 2:
        finest = _shown(supported(_kernels(psfs)))
        text = f"at {beam} px, {share:.0%} of a point's peak comes from the fit alone; the data support {finest}"
        yield Note("resolution", text)
    elif aims.keep_noise:
        yield Note("resolution", f"{beam} px" + ", the finest that the data support" * (not given))
    elif not given:
        yield Note(
            "layers", f"the error leaves out bias in detail under {beam} px; --resolution {beam} removes that detail"
        )


def _shown(beam: tuple[float, ...]) -> str:
    return ",".join(f"{width:g}" for width in (beam if len(set(beam)) > 1 else beam[:1]))
