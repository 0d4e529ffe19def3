"""The halo that a job needs, and the tile that suits that halo and the memory."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pisdask import regions
from pisdask.arrays import Kernel
from pisdask.calibration import haze
from pisdask.calibration.calibrated import Calibration
from pisdask.inputs.job import Job
from pisdask.measurement import clean_error, matching
from pisdask.measurement.linked import colours
from pisdask.model.grid import Grid
from pisdask.model.result import ERROR
from pisdask.operators.blur.space_variant.sums import extra_floats
from pisdask.pipeline.tiling.effort import LARGE_BLUR, Effort
from pisdask.psf import geometry
from pisdask.psf.core_and_haze import Haze
from pisdask.psf.prepare import Psf
from pisdask.psf.varying.overview import extremes
from pisdask.regions import Shape
from pisdask.solvers.halo import halo_for
from pisdask.solvers.loop import METHODS
from pisdask.solvers.method import Method, Weights
from pisdask.tuning.request import Request

_BYTES_PER_PIXEL = 102  # of the padded grid, at the peak of a solve
_FOR_HAZE = 6  # more, for its map
_FOR_POINTS = 12  # the same, for their light and the weight that it leaves
_FOR_STAMPS = 100  # the same, for the images of the sources that are listed or linked
_BYTES_PER_SOURCE = 1700  # while it is fitted
_CLOSEST = (7 / 2, 9 / 4)  # that sources are found along an axis in the densest crowd: in pixels, and in FWHM
_FOR_SCATTER = 40  # the same, for the sums that give the error of a result without its noise
_FOR_A_BAND = 48  # for each linked one, its view and its result
_PREFERRED_SIDE = {2: 1408, 3: 256}
_MOST_SIDE = 8192
_MOST_DEEPER = 2  # than wide; a deeper halo is that of a stack which is best left whole
_PREFERRED_BYTES, GENEROUS_BYTES, _MOST_BYTES = 750e6, 4e9, 8e9  # for a tile: as a rule, to save halos, and at all
_USUAL_SHARE = 0.15  # of the work, which halos may take before tiles get more memory
_UNKNOWN_ITERATIONS = 32
_FITTING_POINTS = 16  # iterations take as long, in a field of a thousand points a megapixel
_COLOURING = 48  # the same, for a linked band's colours
_PLANES_A_STEP = 3  # a method's step takes as long as the default one for every so many extra arrays
_STEP = 16


def _halo(psf: Psf, kernel: Kernel, job: Job, request: Request, tuned: Calibration | None) -> Shape:
    method = METHODS[job.recipe.method]
    if psf.haze and not method.stops_early:
        return haze.core_halo(kernel, tuned.sky_photons if tuned else 0)
    if tuned:
        return halo_for(kernel, tuned.weights.smoothness, tuned.iterations, tuned.sky_photons, method.reach(job.recipe))
    iterations, prior = request.iterations or method.most_iterations(kernel.ndim), method.reach(job.recipe)
    tried = (0.0, 0.5) if request.smoothness is None else (request.smoothness,)
    return _deepest(halo_for(kernel, smoothness, iterations, 0, prior) for smoothness in tried)


def _widest(request: Request) -> Weights:
    """The stages that tuning may turn on."""
    points, diffuse = (1.0 if name in request.open else getattr(request, name) for name in ("points", "diffuse"))
    return Weights(points=points or bool(request.recipe.resolution), point_size=1.0, diffuse=diffuse or 0.0)


def _haze_iterations(own: Haze) -> float:
    """Reading and binning a pixel costs about one. A binned step costs two, since its grid is half margins."""
    return 1 + 2 * haze.ITERATIONS / own.bin**2


def _deepest(halos: Iterable[Shape]) -> Shape:
    return tuple(max(depths) for depths in zip(*halos, strict=True))


def _for_aims(method: type[Method], steps: Shape, kernel: Kernel, weights: Weights, job: Job) -> Shape:
    halo, aims = np.array(method.halo(steps, kernel, weights, job.recipe)), job.aims
    if aims.linked:
        halo = np.ceil(np.hypot(halo, 2 * colours.REACH * np.array(geometry.fwhm(kernel)))).astype(int)
    if aims.keep_noise or ERROR in aims.layers:  # the filter needs residuals, and those hardly depend on a cut
        halo = np.maximum(
            halo, np.ceil(matching.reach(kernel, aims.beam) + 3 * clean_error.WIDER * np.array(aims.beam)).astype(int)
        )
    return tuple(halo.tolist())


def needed_halo(job: Job, calibrations: dict[int, Calibration] | None) -> Shape:
    halos, tunings = [], [own.widest for own in (calibrations or {}).values()]
    for channel, psf in job.blurs.items():
        if psf.unchanged:
            halos.append((0,) * psf.kernel.ndim)
            continue
        tuned = calibrations[channel].widest if calibrations else None
        for kernel in extremes(psf.field) if psf.field else [psf.kernel]:
            halo = _halo(psf, kernel, job, job.requests[channel], tuned)
            weights = tuned.weights if tuned else _widest(job.requests[channel])
            if job.aims.listing or (job.aims.linked and any(own.weights.points for own in tunings)):
                weights = replace(weights, points=1)
            halo = _for_aims(METHODS["pis" if job.aims.listing else job.recipe.method], halo, kernel, weights, job)
            halos.append((*halo[:-2], *(max(depth, tuned.flaws.padding.reach if tuned else 0) for depth in halo[-2:])))
    return _deepest(halos)


def _for_a_crowd(psf: Psf) -> int:
    """Bytes a pixel, where sources lie as close as they can be told apart."""
    pixels, widths = _CLOSEST
    return math.ceil(_BYTES_PER_SOURCE / math.prod(max(pixels, widths * n) for n in geometry.fwhm(psf.sharpest)))


class TileSizing:
    """What tiles with this `halo` take of memory and work."""

    def __init__(self, job: Job, calibrations: dict[int, Calibration] | None, halo: Shape) -> None:
        layout, kind, psfs = job.layout, METHODS[job.recipe.method], set(job.blurs.values())
        self._halo, self._plane = halo, layout.plane_shape
        self._fields = [psf.field for psf in psfs if psf.field]
        extra = kind.extra_planes(job.recipe, len(halo))
        self._per_pixel = _BYTES_PER_PIXEL + 8 * (len(job.mosaic.layers) - 1) + 4 * extra
        hazes = [psf.haze for psf in psfs if psf.haze]
        self._per_pixel += _FOR_HAZE * bool(hazes)
        aims, points = job.aims, any(tuned.weights.points for tuned in (calibrations or {}).values())
        solves = 1 + clean_error.SOLVES * (ERROR in aims.layers and not aims.keep_noise)
        self._per_pixel += _FOR_POINTS * (points or aims.listing) + _FOR_SCATTER * (solves > 1) * job.bands
        if points or aims.listing:
            self._per_pixel += max(map(_for_a_crowd, psfs)) + _FOR_STAMPS * (aims.listing or aims.linked)
        self._per_pixel += (_FOR_A_BAND + 16 * (len(job.mosaic.layers) - 1)) * job.bands * aims.linked
        self._per_pixel += 4 * len(aims.layers) * job.bands
        padding = kind.padding(Weights(smoothness=0.5), job.recipe)
        responses = [haze.response_to(psf, regions.whole(self._plane)) for psf in psfs]
        spread = max(padding.spread, *(response.spread for response in responses))
        margin = _deepest(response.margins(spread) for response in responses)
        counts = [
            solves
            * (
                tuned.iterations
                + _FITTING_POINTS * bool(tuned.weights.points or aims.listing)
                + _COLOURING * aims.linked
            )
            for tuned in (calibrations or {}).values()
        ] or [_UNKNOWN_ITERATIONS]
        region = tuple(job.region[axis] for axis in layout.spatial)
        self._padding, self.effort = (
            padding,
            Effort(
                self._plane,
                region,
                math.prod(regions.extent(job.region)) // math.prod(regions.extent(region)),
                sum(counts) / len(counts),
                margin,
                (1 + extra / _PLANES_A_STEP) * (LARGE_BLUR if self._fields or hazes else 1),
                _deepest([halo, *map(haze.reach, psfs)]),
                max(map(_haze_iterations, hazes), default=0),
            ),
        )

    def memory(self, tile: Shape) -> int:
        outer = tuple(min(side + 2 * depth, n) for side, depth, n in zip(tile, self._halo, self._plane, strict=True))
        varying = max((extra_floats(field, outer) for field in self._fields), default=0)
        grid = Grid.of(regions.whole(outer)).with_margins(self.effort.margin).rounded(self._padding)
        return (self._per_pixel + 4 * varying) * math.prod(grid.shape)

    def chosen(self, given: Sequence[int | None], room: float) -> Shape:
        """As small as is preferred, unless halos would then take too much of the work."""
        wanted, halo = regions.extent(self.effort.region), self._halo

        def tile_of(side: int) -> Shape:
            # Sides in proportion to the halos waste least. An axis is left whole where its halos would cost more than
            # splitting saves.
            scales = [
                max(depth, 1) / max(*halo[-2:], 1) if axis < len(halo) - 2 else 1 for axis, depth in enumerate(halo)
            ]
            sides = [max(round(side * min(scale, _MOST_DEEPER) / _STEP), 1) * _STEP for scale in scales]
            return tuple(
                min(fixed, n) if fixed else n if n <= own + 2 * depth else _even(n, own)
                for fixed, n, own, depth in zip(given, wanted, sides, halo, strict=True)
            )

        def wasteful(side: int) -> bool:
            return self.effort.halo_share(tile_of(side), halo) > _USUAL_SHARE

        side = max(_PREFERRED_SIDE[len(halo)], 4 * max(halo) // _STEP * _STEP)
        while side < max(wanted) and side < _MOST_SIDE and wasteful(side):
            if self.memory(tile_of(side + _STEP)) > GENEROUS_BYTES:
                break
            side += _STEP
        while side > _STEP and self.memory(tile_of(side)) > min(room, _MOST_BYTES):
            side -= _STEP
        while side > _STEP and self.memory(tile_of(side)) > _PREFERRED_BYTES and not wasteful(side - _STEP):
            side -= _STEP
        tile = tile_of(side)
        # Even cuts grow in steps, so the memory may allow the next step along one axis alone.
        while side < min(max(wanted), _MOST_SIDE) and self.effort.halo_share(tile, halo) > _USUAL_SHARE:
            side += _STEP
            if self.memory(longer := (*tile[:-1], tile_of(side)[-1])) > min(room, GENEROUS_BYTES):
                break
            tile = longer
        return tile


def _even(length: int, side: int) -> int:
    """A side of at most `side` that leaves no sliver at the end."""
    return min(side, math.ceil(length / math.ceil(length / side) / _STEP) * _STEP)
