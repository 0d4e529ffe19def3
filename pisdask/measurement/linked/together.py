"""The fit of linked bands."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pisdask.arrays import Floats
from pisdask.measurement.linked.colours import Parts, Seen, coloured
from pisdask.measurement.linked.forced import in_band
from pisdask.measurement.linked.luminance import Luminance, common_weights
from pisdask.measurement.one_band import Band, Fitted, in_the_scene, sources_of
from pisdask.model.grid import Padding
from pisdask.model.response import Response
from pisdask.model.result import Listed
from pisdask.model.scene import CompactSources, Extended, Scene
from pisdask.operators.gaussians import Gaussians
from pisdask.solvers.loop import iterate
from pisdask.solvers.method import Recipe, Solution
from pisdask.solvers.pis.iteration import Pis
from pisdask.solvers.problem import Problem


def solved_together(
    bands: Sequence[Band], response: Response, recipe: Recipe, listing: bool, history: bool
) -> Iterator[Fitted]:
    """A source's PSF in the sum depends on its colour. A first fit finds that colour, and a second allows for it."""
    luminance, weights = Luminance(bands, response), common_weights([band.weights for band in bands])
    usuals = (1 / (len(bands) * luminance.factors)).tolist()
    common = Band(luminance.view(), weights, max(band.iterations for band in bands))
    parts = _fit(common, recipe, False, None)[0]
    mean, excess = Seen(common.view, parts), common.view.grid.zeros()
    for band, usual, say in zip(bands, usuals, luminance.says, strict=True):
        own = coloured(seen := Seen(band.view, parts), parts, usual)
        excess += say * (_light(seen, own) - _light(mean, own))
    del mean, seen, own
    objectives: list[float] = []
    parts, sources, rows = _fit(
        replace(common, view=luminance.view(excess)), recipe, listing, objectives if history else None
    )
    del common, luminance, excess
    for band, usual in zip(bands, usuals, strict=True):
        listed = rows and in_band(rows, band.view, weights.point_size, usual)
        seen = Seen(band.view, parts)
        solution = _solution(seen, coloured(seen, parts, usual), sources, objectives)
        scene = partial(Scene, Extended(solution.image, solution.problem.sky(), weights.smoothness), solution.sources)
        del seen
        yield Fitted(solution, scene, in_the_scene(listed, band.view))
        del solution, scene


def _light(seen: Seen, parts: Parts) -> Floats:
    return np.asarray(seen.extended(parts.emission) + seen.compact(parts.sources))


def _fit(
    band: Band, recipe: Recipe, listing: bool, history: list[float] | None
) -> tuple[Parts, CompactSources | None, Listed | None]:
    """It is finished here, since finishing each band would give each its own noise again."""
    sources, rows = sources_of(band, recipe, listing)
    problem = Problem(band.view, Pis.padding(band.weights, recipe), sources.light if sources else None)
    iterate(state := Pis(problem, band.weights, recipe), band.iterations, history).stop()
    emission = state.emission()
    scene = Pis.scene(Solution(problem, state.image(), state.prediction(), sources, []), band.weights)
    emission[problem.window] = (scene.extended.values - problem.sky()) * np.float32(problem.throughput)
    drawn = Gaussians(*(np.empty((0, *[emission.ndim] * more)) for more in (1, 0, 2)))
    if sources := scene.sources:
        sources = replace(
            sources, measured=(own := sources.measured[sources.measured.fluxes * sources.measured.shares > 1])
        )
        drawn = Gaussians(own.places, own.fluxes * own.shares * problem.throughput, own.covariances)
    return Parts(problem.grid, emission, drawn, band.weights.point_size), sources, rows


def _solution(seen: Seen, parts: Parts, common: CompactSources | None, history: list[float]) -> Solution:
    sources, share = None, seen.view.response.throughput
    if common:
        measured = replace(common.measured, fluxes=parts.sources.fluxes / common.measured.shares / share)
        sources = replace(common, measured=measured, light=seen.compact(parts.sources))
    problem = Problem(seen.view, Padding(), sources.light if sources else None)
    image = parts.emission[parts.grid.window] / np.float32(share) + problem.sky()
    prediction = seen.extended(parts.emission) + problem.background[problem.window]
    return Solution(problem, image, prediction, sources, history)
