"""From the views of one place to their results, with all that the run aims for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pisdask.arrays import Floats
from pisdask.measurement import clean_error, goodness
from pisdask.measurement.aims import Aims
from pisdask.measurement.kept_noise import KeptNoise
from pisdask.measurement.linked.together import solved_together
from pisdask.measurement.one_band import Band, Fitted, solved_alone
from pisdask.model.response import Response
from pisdask.model.result import ERROR, IMAGE, PREDICTION, RESIDUAL, Result
from pisdask.model.scene import Scene
from pisdask.model.view import View
from pisdask.solvers.method import Recipe, Solution, Weights

_GAP = "gap"  # from the result that keeps the noise to the one that does not


@dataclass(frozen=True)
class Solver:
    """Linked bands need the `common` response, that of their sum."""

    recipe: Recipe
    aims: Aims = Aims()
    history: bool = False
    common: Response | None = None

    def __call__(self, bands: Sequence[Band]) -> list[Result]:
        results = list(self._results(bands))
        if _GAP in results[0].planes:
            self._add_errors(bands, results)
        return results

    def _fitted(self, bands: Sequence[Band]) -> Iterator[Fitted]:
        if self.common and len(bands) > 1:
            return solved_together(bands, self.common, self.recipe, self.aims.listing, self.history)
        return (solved_alone(band, self.recipe, self.aims.listing, self.history) for band in bands)

    def _results(self, bands: Sequence[Band]) -> Iterator[Result]:
        for solution, scene, listed in self._fitted(bands):
            planes = self._kept(solution) if self.aims.keep_noise else self._clean(solution, scene())
            planes[IMAGE][solution.problem.unseen()] = np.nan
            yield Result(planes | {PREDICTION: solution.prediction}, solution.history, listed)
            del solution, scene  # before the next is made

    def _kept(self, solution: Solution) -> dict[str, Floats]:
        kept = KeptNoise(solution, self.aims.beam)
        planes = {IMAGE: kept.image()}
        if ERROR in self.aims.layers:
            planes[ERROR] = kept.error()
        if RESIDUAL in self.aims.layers:
            planes[RESIDUAL] = goodness.standardised(solution.problem.view, solution.prediction)
        return planes

    def _clean(self, solution: Solution, scene: Scene) -> dict[str, Floats]:
        resolution = self.recipe.resolution
        planes = {IMAGE: scene.drawn(resolution)}
        if ERROR in self.aims.layers:
            beamed = planes[IMAGE] if resolution else scene.drawn(self.aims.beam)
            planes[_GAP] = beamed - KeptNoise(solution, self.aims.beam).image()
        if RESIDUAL in self.aims.layers:
            prediction = goodness.predicted(solution, scene, as_drawn=not resolution)
            planes[RESIDUAL] = goodness.standardised(solution.problem.view, prediction)
        return planes

    def _add_errors(self, bands: Sequence[Band], results: Sequence[Result]) -> None:
        scatters = [clean_error.Scatter(own.planes[IMAGE], own.planes.pop(_GAP), self.aims.beam) for own in results]
        again = replace(self, aims=replace(self.aims, layers=(ERROR,), listing=False), history=False)
        for first in range(0, clean_error.SOLVES * len(bands), len(bands)):
            others = [replace(band, view=clean_error.nudged(band.view, n)) for n, band in enumerate(bands, first)]
            for scatter, other in zip(scatters, again._results(others), strict=True):
                scatter.add(other.planes[IMAGE], other.planes[_GAP])
                del other
        for result, scatter in zip(results, scatters, strict=True):
            result.planes[ERROR] = scatter.error()


def solve(view: View, recipe: Recipe, weights: Weights, iterations: int, aims: Aims = Aims()) -> Result:
    return Solver(recipe, aims)([Band(view, weights, iterations)])[0]
