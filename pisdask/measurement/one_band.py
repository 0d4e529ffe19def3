"""The fit of one view: its compact sources, and then its extended emission."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from pisdask.measurement.listing import listed, polished
from pisdask.model.result import Listed
from pisdask.model.scene import CompactSources, Scene
from pisdask.model.view import View
from pisdask.solvers.loop import METHODS, settled
from pisdask.solvers.method import Recipe, Solution, Weights
from pisdask.solvers.pis.sources.detection import LOOKS, compact_sources, fitted, shares_of, taken


@dataclass(frozen=True, eq=False)
class Band:
    view: View
    weights: Weights
    iterations: int


class Fitted(NamedTuple):
    solution: Solution
    scene: Callable[[], Scene]  # finishes it
    listed: Listed | None


def sources_of(band: Band, recipe: Recipe, listing: bool) -> tuple[CompactSources | None, Listed | None]:
    """Those that the scene has, and those to list. One fit serves both, where the scene has any."""
    view, weights, drawn = band.view, band.weights, "points" in METHODS[recipe.method].reads
    sources = compact_sources(view, weights) if drawn and not (listing and weights.points) else None
    # Where tuning found little but extended structure, further looks would only cut that into more pieces.
    looks = LOOKS if weights.points or weights.point_share >= 1 / 2 else 1
    if not (found := listing and fitted(view, weights, looks)):
        return sources, None
    if looks == 1:
        found = found[0], polished(*found)
    if drawn and weights.points:
        sources = taken(view, weights, *found, shares_of(view, weights, *found))
    return sources, listed(view, *found)


def in_the_scene(rows: Listed | None, view: View) -> Listed | None:
    """From the light that the response passes."""
    share = view.response.throughput
    return rows and replace(rows, fluxes=rows.fluxes / share, flux_errors=rows.flux_errors / share)


def solved_alone(band: Band, recipe: Recipe, listing: bool, history: bool) -> Fitted:
    sources, rows = sources_of(band, recipe, listing)
    solution = settled(band.view, recipe, band.weights, band.iterations, sources, history)
    return Fitted(
        solution, partial(METHODS[recipe.method].scene, solution, band.weights), in_the_scene(rows, band.view)
    )
