"""Resolving every `auto` of one channel, from a bounded and seeded sample that no tiling influences."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call

import numpy as np

from pisdask.psf.profiles import Kernel
from pisdask.regions import Region, Shape
from pisdask.solvers.loop import METHODS
from pisdask.solvers.method import Brightness, Recipe, Weights
from pisdask.solvers.problem import Observation, Padding, padded_layout
from pisdask.tuning import survey
from pisdask.tuning.constant import fitted_constant
from pisdask.tuning.holdout import Split
from pisdask.tuning.noise import NoiseFit, fit_camera, rounded
from pisdask.tuning.patch import Camera, Patch, Photometry
from pisdask.tuning.search import Mapper, Search
from pisdask.tuning.sky import Sky, SkyEstimate

Reader = Callable[[int, Region], Patch]
_USUAL_ITERATIONS = 48
_LEAST_PIXELS = 256
_MOST_FOLDS = 4
_MOST_CYCLES = 4
_USUAL_COUNTS = 30.0
_WARNINGS = {
    "correlated": "the noise is correlated between pixels, as after resampling or filtering, so its strength is a "
    "rough estimate and the weights are not tuned; restore the unresampled data if you have them",
    "noise-free": "the data show no photon noise, so the weights are not tuned; set --gain, --sparsity and "
    "--smoothness to control the result",
}


@dataclass(frozen=True)
class Request:
    """One channel's settings; None is `auto`. `sky` does not matter where the patches bring a background image."""

    recipe: Recipe
    iterations: int | None = None
    sparsity: float | None = None
    smoothness: float | None = None
    mu: float | None = None
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    sky: Sky | None = None
    has_exposure: bool = False
    has_variance: bool = False

    @property
    def needs_camera(self) -> bool:
        return None in (self.gain, self.offset, self.read_noise)

    @property
    def needs_solves(self) -> bool:
        return None in (self.iterations, self.sparsity, self.smoothness)

    @property
    def needs_data(self) -> bool:
        needs_mu = METHODS[self.recipe.method].needs_mu and self.mu is None
        has_map = self.has_exposure or self.has_variance
        return self.needs_camera or self.needs_solves or needs_mu or self.sky is None or has_map


@dataclass(frozen=True)
class Calibration:
    """All that a tile needs to know of its channel. `solves` is what tuning cost, in solves of its sample."""

    photometry: Photometry
    sky: Sky
    weights: Weights
    iterations: int
    solves: float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def sky_photons(self) -> float:
        """The typical background. With none at all, or an image of it, nothing suggests that the data are faint."""
        return self.photometry.photons(float(np.median(self.sky.mesh))) or 1.0

    def observation(self, patch: Patch, shape: Shape) -> Observation:
        background = self.sky.on(patch.region, shape) if patch.background is None else patch.background
        return self.photometry.observation(patch, background, self.sky_photons)


def _inspect(read: Reader, cell: Shape, coarse: bool, block: tuple[int, Region]) -> survey.Finding:
    return survey.inspect(block[0], read(*block), cell, coarse)


def _look(
    read: Reader, planes: int, shape: Shape, kernel: Kernel, mapper: Mapper, attempts: int
) -> list[survey.Finding]:
    """The blocks that hold data. A mosaic that is mostly without any is looked at again in other places."""
    cell = survey.cell_shape(kernel)
    found: dict[str, survey.Finding] = {}
    look = partial(_inspect, read, cell, planes * math.prod(shape) > 2**22)
    for attempt in range(attempts):
        blocks = survey.blocks(planes, shape, cell, attempt)
        found |= {
            repr(block): finding for block, finding in zip(blocks, mapper(look, blocks), strict=True) if finding.cells
        }
        if sum(finding.noise.lowest[0] < finding.noise.highest for finding in found.values()) >= 4:
            break
    return list(found.values())


def calibrate(
    request: Request, read: Reader, planes: int, shape: Shape, kernel: Kernel, mapper: Mapper, attempts: int = 8
) -> Calibration:
    """`read` gives a region of one of the channel's `planes`, which all have `shape`."""
    found = _look(read, planes, shape, kernel, mapper, attempts) if request.needs_data else []
    camera = Camera(request.gain or 1.0, request.offset or 0.0, request.read_noise or 0.0)
    fit = NoiseFit(camera, "camera")
    if found and request.needs_camera:
        stripes = (-1.0) ** np.arange(max(kernel.shape))
        leak = min(
            abs(np.sum(kernel * stripes[: kernel.shape[-1]])), abs(np.sum(kernel * stripes[: kernel.shape[-2], None]))
        )
        fit = fit_camera([finding.noise for finding in found], leak, request.gain, request.offset, request.read_noise)
    exposures = np.concatenate(
        [f.bins.exposure.ravel() for f in found if f.bins.exposure is not None] or [np.empty(0, np.float32)]
    )
    exposure = rounded(float(np.nanquantile(exposures, 0.9)), 3) if np.isfinite(exposures).any() else 1.0
    kind = METHODS[request.recipe.method]
    sky = request.sky or Sky.of(fit.camera.offset, 300)
    if kind.settles and found and not request.sky:
        sky = SkyEstimate([finding.bins for finding in found], fit.camera, shape).estimate()
    iterations = request.iterations or (_USUAL_ITERATIONS if kind.settles else 20)
    calibration = Calibration(Photometry(fit.camera, exposure), sky, _usual(request, kernel, []), iterations)
    if not found:
        warning = "no usable pixel was found to tune on, so usual settings are used"
        return replace(calibration, warnings=(warning,) * request.needs_data)
    if fit.kind in _WARNINGS:
        blank = all(finding.noise.lowest[0] == finding.noise.highest for finding in found)
        calibration = replace(calibration, warnings=() if blank else (_WARNINGS[fit.kind],))
    cells = [cell for finding in found for cell in finding.cells]
    tunable = request.needs_solves and fit.kind not in _WARNINGS and sum(c.pixels for c in cells) >= _LEAST_PIXELS
    if kind.settles and not tunable:
        return calibration
    patches = mapper(call, [partial(read, cell.plane, cell.region) for cell in survey.choose_sample(cells)])
    if not kind.settles:
        calibration = _by_rule(request, calibration, patches, shape, kernel, mapper)
        tunable &= request.iterations is None
    return _searched(request, calibration, patches, shape, kernel, mapper) if tunable else calibration


def _usual(request: Request, kernel: Kernel, sample: Sequence[Observation]) -> Weights:
    """The user's weights, and for the others those that the method's rule gives for the sample's brightness."""
    counts = np.concatenate([seen.counts[seen.weight > 0] for seen in sample] or [np.array([_USUAL_COUNTS])])
    brightness = Brightness(
        float(counts.mean(dtype=float)), float(np.quantile(counts, 0.1)), float(np.linalg.norm(kernel))
    )
    usual = METHODS[request.recipe.method].usual(brightness, request.recipe, request.sparsity)
    return Weights(
        rounded(usual.sparsity, 2) if request.sparsity is None else request.sparsity,
        usual.smoothness if request.smoothness is None else request.smoothness,
        request.mu or (usual.mu and rounded(usual.mu, 2)),
    )


def _by_rule(
    request: Request, calibration: Calibration, patches: Sequence[Patch], shape: Shape, kernel: Kernel, mapper: Mapper
) -> Calibration:
    """The weights and the background of a method whose weights are not searched."""
    sample = [calibration.observation(patch, shape) for patch in patches]
    calibration = replace(calibration, weights=_usual(request, kernel, sample))
    if request.sky or "fit_background" not in METHODS[request.recipe.method].reads:
        return calibration
    recipe, photometry = replace(request.recipe, fit_background=True, stop=None), calibration.photometry
    photons = float(np.median(mapper(partial(fitted_constant, kernel, recipe, calibration.weights), sample)))
    level = photometry.camera.offset + rounded(max(photons, 0) / (photometry.camera.gain * photometry.exposure), 4)
    return replace(calibration, sky=Sky.of(level, 300))


def _searched(
    request: Request, calibration: Calibration, patches: Sequence[Patch], shape: Shape, kernel: Kernel, mapper: Mapper
) -> Calibration:
    padded = sum(math.prod(padded_layout(patch.values.shape, kernel, Padding())[0]) for patch in patches)
    # A small image is dealt several times, since one deal's luck would sway the choice.
    folds = min(max(round(survey.SAMPLE_PIXELS / padded), 1), _MOST_FOLDS)
    if "frame" in METHODS[request.recipe.method].reads:  # their steps cost ten times as much
        patches, folds = patches[::2], 1
    recipe = replace(request.recipe, cycles=min(request.recipe.cycles, _MOST_CYCLES), stop=None)
    splits = [
        split
        for seed, patch in enumerate(patches)
        for split in Split.deal(calibration.observation(patch, shape), kernel, recipe, seed, folds)
    ]
    search = Search(splits, folds, mapper)
    weights = search.weights(
        calibration.weights, request.sparsity is None, request.smoothness is None, request.iterations
    )
    iterations = request.iterations or search.iterations(weights)
    return replace(calibration, weights=weights, iterations=iterations, solves=round(search.spent / iterations, 1))
