"""Which of the solver options a method takes."""

from dataclasses import fields, replace
from typing import Any

from pisdask.errors import InputError, warn
from pisdask.operators.priors import frames
from pisdask.settings.model import Settings, flag
from pisdask.solvers.loop import METHODS
from pisdask.solvers.method import Recipe

MOST_ITERATIONS = 10_000  # where only a stopping rule is given
_FOR_ALL = {"method", "stop", "tolerance"}


def recipe_of(settings: Settings) -> Recipe:
    kind = METHODS[settings.method]
    chosen = {field.name: value for field in fields(Recipe) if (value := getattr(settings, field.name))}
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
