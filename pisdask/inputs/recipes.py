"""From the solver's options to its recipe: those that the method takes, in pixels."""

from dataclasses import fields, replace
from typing import Any

from pisdask.errors import InputError, warn
from pisdask.inputs.mosaic import Mosaic
from pisdask.operators.priors import frames
from pisdask.psf.parametric.spec import parse_sizes
from pisdask.settings.schema import Settings, flag, spread
from pisdask.solvers.loop import METHODS
from pisdask.solvers.method import Recipe

MOST_ITERATIONS = 10_000  # where only a stopping rule is given
_FOR_ALL = {"method", "stop", "tolerance"}
_FINEST, COARSEST = 1, 64  # pixels; a narrower Gaussian falls between them, and a wider one restores nothing


def recipe_of(settings: Settings) -> Recipe:
    kind = METHODS[settings.method]
    chosen = {field.name: value for field in fields(Recipe) if (value := getattr(settings, field.name))}
    if settings.keep_noise:  # which sets the resolution after any method's solve
        chosen.pop("resolution", None)
    for name in sorted(chosen.keys() - kind.reads - _FOR_ALL):
        ignored(name, settings.method)
        del chosen[name]
    chosen.pop("resolution", None)  # its units need the image
    if "tolerance" in chosen:
        chosen.setdefault("stop", "objective")
    recipe = replace(kind.default, **chosen)
    if recipe.frame not in (frames.PIXEL, frames.UNDECIMATED) and not frames.is_wavelet(recipe.frame):
        raise InputError(
            f"--frame is {recipe.frame!r}; give {frames.PIXEL}, {frames.UNDECIMATED}, or an orthogonal wavelet of "
            "PyWavelets such as haar, db4, sym8 or coif2"
        )
    if "cycles" in kind.reads and recipe.frame == frames.UNDECIMATED:
        raise InputError(f"--method {recipe.method} needs an orthogonal basis; give a --frame such as haar or db4")
    if recipe.mu_search and any(settings.mu):
        raise InputError("--mu fixes the step and --mu-search searches for it; give one of them")
    return recipe


def ignored(name: str, method: str) -> None:
    warn(f"{flag(name)} has no effect on --method {method}")


def options_of(recipe: Recipe) -> dict[str, Any]:
    """The options that give this recipe, without those that its method ignores."""
    names = METHODS[recipe.method].reads | (_FOR_ALL if recipe.stop else {"method"})
    return {
        field.name: value for field in fields(Recipe) if field.name in names and (value := getattr(recipe, field.name))
    }


def resolution_in_pixels(text: str, mosaic: Mosaic) -> tuple[float, ...]:
    """One for each blurred axis."""
    image, found, widths = mosaic.image, [], parse_sizes(text, "--resolution")
    axes = [image.axes[axis] for axis in mosaic.layout.spatial]
    for axis, width in zip(axes, spread(widths, len(axes), "resolution", "blurred axis"), strict=True):
        pixels = width.over(image.meta.spacing.get(axis)) if width.unit else width.value
        if pixels is None:
            raise InputError(
                f"--resolution is {width}, but the input gives no pixel size along {axis} that compares with that "
                "unit; give the width in pixels"
            )
        if not _FINEST <= round(pixels, 4) <= COARSEST:
            raise InputError(
                f"--resolution is {pixels:.3g} pixels along {axis}; give a FWHM of {_FINEST} to {COARSEST} "
                "pixels, or one for each axis"
            )
        found.append(round(pixels, 4))
    return tuple(found)
