"""The work on one tile, in input units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pisdask import regions
from pisdask.operators.simd.compiled import Floats
from pisdask.pipeline.inputs.job import Job
from pisdask.pipeline.inputs.mosaic import DATA, Decoder, single
from pisdask.psf.profiles import Kernel
from pisdask.regions import Region
from pisdask.solvers.loop import solve
from pisdask.solvers.method import Recipe
from pisdask.tuning.calibration import Calibration


@dataclass(frozen=True, eq=False)
class Restored:
    values: Floats
    fit: float | None = None
    history: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Restorer:
    """Holds all that is the same for every tile, so tiles agree without blending."""

    decoder: Decoder
    recipe: Recipe
    kernels: dict[int, Kernel]
    calibrations: dict[int, Calibration]
    history: bool = False

    @classmethod
    def of(cls, job: Job, calibrations: dict[int, Calibration]) -> "Restorer":
        kernels = {channel: psf.kernel for channel, psf in job.psfs.items()}
        return cls(job.mosaic.decoder, job.recipe, kernels, calibrations, job.settings.history is not None)

    def __call__(self, block: Floats, outer: Region, tile: Region) -> Restored:
        """Restore `tile` from the stacked layers of `outer`, which is the tile with its halo."""
        decoder, layout = self.decoder, self.decoder.layout
        patch = decoder.patch(block, outer)
        core = tuple(regions.within(tile, outer)[axis] for axis in layout.spatial)
        given = decoder.layers(block)[DATA][core]
        missing = ~np.isfinite(given)
        absent = np.zeros_like(missing) if decoder.nodata is None else given == single(decoder.nodata)
        result = np.full(given.shape, np.nan, np.float32)
        fit: float | None = None
        history: list[float] = []
        if np.isfinite(patch.values).any() and not (missing | absent).all():
            channel = layout.channel_of(tile)
            tuned = self.calibrations[channel]
            seen = tuned.observation(patch, layout.plane_shape)
            solution = solve(seen, self.kernels[channel], self.recipe, tuned.weights, tuned.iterations, self.history)
            result, history = tuned.photometry.values(solution.image[core], seen.weight[core]), solution.history
            fit = _fit(seen.counts[core], seen.weight[core] * solution.prediction[core])
        if patch.exposure is not None:
            result[~(decoder.layers(block)["exposure"][core] > 0)] = np.nan
        if decoder.saturation is not None:  # deep inside a saturated area the input is the best that is known
            np.copyto(result, given, where=np.isnan(result) & (given >= single(decoder.saturation)))
        np.copyto(result, given, where=absent)
        result[missing] = np.nan
        return Restored(result.reshape(regions.extent(tile)), fit, history)

    def flux(self, block: Floats, tile: Region, result: Floats) -> tuple[float, float]:
        """The sums of a tile's good pixels before and after, both at the exposure that they were taken with."""
        patch = self.decoder.patch(block, tile)
        good, after = np.isfinite(patch.values), result.reshape(patch.values.shape).astype(float)
        if patch.exposure is not None:
            offset = self.calibrations[self.decoder.layout.channel_of(tile)].photometry.camera.offset
            after = (after - offset) * patch.exposure + offset
        return float(patch.values.sum(where=good, dtype=float)), float(after.sum(where=good))


def _fit(counts: Floats, mean: Floats) -> float | None:
    """Squared residuals over the noise's variance, so 1 is ideal. The offset keeps faint pixels from swaying it."""
    variance, squares = np.abs(mean), counts - mean
    scale = variance + np.float32(0.1)
    expected = float(np.divide(variance, scale, out=variance).sum())
    squares *= squares
    return float(np.divide(squares, scale, out=squares).sum()) / expected if expected > 1 and counts.any() else None
