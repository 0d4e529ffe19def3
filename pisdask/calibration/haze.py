"""The haze of a widefield stack, solved for on binned pixels. The core's solve then takes it as background.

Haze comes from far away, and binned pixels make so wide a halo cheap. Bins are aligned to the mosaic, so tiles agree.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats, Kernel
from pisdask.model.grid import Grid, Padding
from pisdask.model.pixel_noise import WhiteNoise
from pisdask.model.response import Response, SpaceVariant, Truncated, Uniform
from pisdask.model.view import Background, View
from pisdask.operators.binning import add_up, interpolated
from pisdask.operators.blur.space_variant.patchwork import known_near
from pisdask.psf.core_and_haze import Haze
from pisdask.psf.prepare import Psf
from pisdask.psf.varying.field import Field
from pisdask.regions import Region, Shape
from pisdask.solvers.loop import iterate
from pisdask.solvers.method import Recipe, Weights
from pisdask.solvers.pis.finishing import balance_width
from pisdask.solvers.pis.iteration import Pis
from pisdask.solvers.problem import Problem

# The constants were set by the scores on simulated stacks.
ITERATIONS = 128
_WEIGHTS = Weights(sparsity=0.02, smoothness=0.1)
_PLANES, _CORE_PIXELS = 3, 8  # of scene around the data at most, which stand for all light from outside
_BEYOND = 0.75  # the same for the haze, in its radii; with less, a cut cannot be fitted and disturbs places far inside
_RADII, _BINS = 2, 34  # from both distances on, a cut in the haze leaves no seam; see `benchmarks/seams.py`
_LEAST_RADIUS = 24  # pixels; through a smaller core a cut still carries as far
_READ_PIXELS = 2**22


def reach(psf: Psf) -> Shape:
    """How far around a tile its haze must be solved for."""
    if not psf.haze:
        return (0,) * psf.kernel.ndim
    return 3 * (psf.haze.far.shape[0] // 2), *[max(_RADII * psf.haze.radius, _BINS * psf.haze.bin)] * 2


def surroundings(psf: Psf, tile: Region, outer: Region, shape: Shape) -> Region:
    """That far around `tile` in a plane of `shape`, and at least `outer`."""
    pairs = zip(regions.grown(tile, reach(psf), shape), outer, strict=True)
    return tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in pairs)


def core_halo(kernel: Kernel, sky: float) -> Shape:
    """For a method that is not stopped early. With the haze known, more iterations carry a cut no further."""
    across = max(kernel.shape[-1] // 2, _LEAST_RADIUS) + (balance := balance_width(3, sky))
    return 2 * max(len(kernel) // 2, balance), *[across + across % 2] * 2


def response_to(psf: Psf, region: Region) -> Response:
    """Of a view of `region`. Where the PSF has a haze, that is left to the view's background."""
    response = SpaceVariant(psf.kernel, known_near(psf.field, region)) if psf.field else Uniform(psf.kernel)
    response.own = psf.own
    if not psf.haze:
        return response
    across = min(psf.kernel.shape[-1] // 6, _CORE_PIXELS)
    return Truncated(response, (min(_PLANES, len(psf.kernel) // 2), across, across), psf.haze.share)


def in_bins(region: Region, side: int) -> Region:
    """The bins that hold any of it."""
    return region[0], *(slice(part.start // side, math.ceil(part.stop / side)) for part in region[1:])


def with_haze(view: View, haze: Haze, around: Region, read: Callable[[Region], View], spiky: bool) -> View:
    """`view` with the haze in its background. It lies within `around`, of which `read` gives any planes.

    If the data may be `spiky` with hot pixels, each bin's brightest pixel is taken for its second.
    """
    if not (coarse := binned(around, haze, read, spiky)).weight.any():
        return view
    problem = (state := solved(coarse, ITERATIONS)).problem
    blur = _response(haze.far, haze.far.stack[0]).operators(problem.grid)(())
    far = blur.forward(state.emission(), problem.grid.zeros())[problem.window]
    light = haze_of(far, haze.bin, coarse.grid.origin, view.grid.region)
    light += view.background.total
    return replace(view, background=replace(view.background, total=light))


def solved(coarse: View, iterations: int) -> Pis:
    iterate(state := Pis(Problem(coarse, Padding()), _WEIGHTS, Recipe()), iterations)
    return state


def haze_of(far: Floats, side: int, origin: Shape, region: Region) -> Floats:
    """On the pixels of `region`, from the haze in the bins from `origin` on."""
    light = far[region[0].start - origin[0] : region[0].stop - origin[0]] / np.float32(side**2)
    for axis in (1, 2):
        places = (np.arange(region[axis].start, region[axis].stop) - (side - 1) / 2) / side - origin[axis]
        light = interpolated(light, places, axis)
    return np.maximum(light, 0, out=light)


def _response(field: Field, typical: Kernel) -> Response:
    return SpaceVariant(typical, field) if len(field.stack) > 1 else Uniform(typical)


def binned(region: Region, haze: Haze, read: Callable[[Region], View], spiky: bool) -> View:
    """A few planes at a time, since the region is several times as large as a tile."""
    side, shape, grid = haze.bin, regions.extent(region), Grid.of(in_bins(region, haze.bin))
    counts, weight, sky = grid.zeros(), grid.zeros(), grid.zeros()
    corner, typical = [part.start % side for part in region[1:]], 1.0
    for planes, *_ in regions.grid(shape, (max(_READ_PIXELS // math.prod(shape[1:]), 1), *shape[1:])):
        view = read((*regions.placed((planes,), region[:1]), *region[1:]))
        add_up(view.counts, corner[0], corner[1], side, spiky, counts[planes])
        add_up(view.weight, corner[0], corner[1], side, False, weight[planes])
        add_up(view.weight * view.background.total, corner[0], corner[1], side, False, sky[planes])
        typical = view.background.typical
    weight /= side**2
    sky /= np.where(weight > 0, weight, 1)
    return View(grid, counts, weight, Background.of_sky(sky, typical * side**2), WhiteNoise(), binned_response(haze))


def binned_response(haze: Haze) -> Response:
    nodes = tuple(slice(math.floor(line[0]), math.floor(line[-1]) + 1) for line in haze.whole.nodes)
    beyond = _PLANES, *[math.ceil(_BEYOND * haze.radius / haze.bin)] * 2
    return Truncated(_response(haze.whole, haze.whole.mean(nodes)), beyond, 1.0)
