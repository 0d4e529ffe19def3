"""The widefield PSF, and what all models of a microscope share. Lengths are in micrometres."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pisdask.arrays import Kernel
from pisdask.errors import InputError
from pisdask.psf.parametric import radial
from pisdask.psf.parametric.objective import Objective
from pisdask.psf.parametric.profiles import MOST_PIXELS, checked_radii
from pisdask.psf.parametric.spec import Arguments
from pisdask.psf.varying.field import Field
from pisdask.units import Size

STOKES = 0.9  # excitation over emission, for a usual dye
INFRARED = 0.68  # where two-photon lasers start
_NODE_WAVES = 0.04  # the change of the wavefront from node to node, r.m.s.; a mix of two then misplaces about 1%
_MOST_NODES = 25
_IMMERSIONS = {0.96: 1.0, 1.28: 1.333, 1.5: 1.515}  # the usual one up to each NA, for a file that names none
_MOST_VOXELS = (2**24, 2**22)  # of a widefield PSF, and of each of those that follow the depth
_FADED = 2  # where the cone is this many times as wide as the kernel, little of its light is left within
_DEEPEST = 2e4  # beyond the working distance of any objective


@dataclass(frozen=True)
class Pattern:
    """A round PSF. `table` gives its values for each z and radius, and `depth` and `reach` how far those matter.

    `wavelength` is that of the light, and `detail` that of a widefield PSF with equally fine detail.
    """

    table: Callable[[Kernel, Kernel], Kernel]
    wavelength: float
    detail: float
    depth: float
    reach: float


def widefield(arguments: Arguments) -> Kernel | Field:
    return through_stack(arguments, _as_far_as_needed)


def _as_far_as_needed(arguments: Arguments, lens: Objective) -> Pattern:
    """Each plane of a stack gets light from every other, however far."""
    least, known, (dz, dy, dx) = unsectioned(arguments, lens), arguments.instrument, voxel_of(arguments)
    depth = ((known.planes or 1) - 1) * dz
    reach = min(depth * lens.slope + lens.airy_unit(least.wavelength), (known.side or 1) * max(dy, dx))
    while 8 * depth * reach**2 > _MOST_VOXELS[lens.sample != lens.immersion] * dz * dy * dx:
        reach *= 0.98
        depth = min(depth, _FADED * reach / lens.slope)
    return replace(least, depth=max(depth, least.depth), reach=max(reach, least.reach))


def unsectioned(arguments: Arguments, lens: Objective) -> Pattern:
    """What a camera sees of a point: a double cone with the same light in every plane."""
    emission = emission_of(arguments)
    depth = 4 * lens.first_zero(emission)
    reach = min(max(depth * lens.slope, 4 * lens.airy_unit(emission)), 10 * lens.airy_unit(emission))
    return Pattern(lambda z, radii: lens.intensity(emission, z, radii), emission, emission, depth, reach)


def dimensions(arguments: Arguments) -> int:
    objective_of(arguments)  # all channels share it, so it can be checked before any is known
    return 2 if arguments.instrument.thin else 3


def emission_of(arguments: Arguments) -> float:
    """A file may give only the laser's line."""
    known = arguments.instrument
    shifted = known.excitation_nm / STOKES if known.excitation_nm and known.excitation_nm < 1000 * INFRARED else None
    return arguments.nanometers("wavelength", known.emission_nm or shifted) / 1000


def objective_of(arguments: Arguments) -> Objective:
    known = arguments.instrument
    aperture = arguments.number("na", known.numerical_aperture)
    usual = next((index for most, index in _IMMERSIONS.items() if (known.numerical_aperture or math.inf) < most), None)
    immersion = arguments.number("ni", known.immersion_index or usual)
    if aperture >= immersion:
        raise InputError(f"na={aperture:g} must be below the immersion's index ni={immersion:g}; check both")
    if abs(spherical := arguments.micrometers("spherical", 0)) > 1:
        raise InputError(f"spherical of the {arguments.name} PSF is {spherical:g} µm, which leaves no focus; add nm")
    return Objective(aperture, immersion, arguments.number("ns", immersion), _depth(arguments, "depth", 0), spherical)


def _depth(arguments: Arguments, key: str, default: float) -> float:
    depth = arguments.micrometers(key, default)
    if abs(depth) > _DEEPEST:
        raise InputError(
            f"{key} of the {arguments.name} PSF is {depth:g} µm, which no objective reaches; check its unit"
        )
    return depth


def voxel_of(arguments: Arguments) -> list[float]:
    """Along an axis that a single plane lacks only the middle is kept, so any step serves that suits the focus."""
    thin = arguments.instrument.thin
    steps = {axis: 1 / arguments.in_pixels(Size.of(1, "um"), axis) for axis in "zyx" if axis != thin}
    spare = 1 / objective_of(arguments).aperture ** 2 if thin == "z" else steps.get("x") or steps["y"]
    return [steps.get(axis, spare) for axis in "zyx"]


def samples_in(step: float, detail: float) -> int:
    """A pixel that is too coarse for a `detail` of wavelength / NA is the mean of several samples."""
    return math.ceil(4 * step / detail) | 1


def last_depth(arguments: Arguments) -> float:
    lens, travel = objective_of(arguments), ((arguments.instrument.planes or 1) - 1) * voxel_of(arguments)[0]
    return _depth(arguments, "last_depth", lens.depth + lens.descent()[0] * travel)


def through_stack(arguments: Arguments, model: Callable[[Arguments, Objective], Pattern]) -> Kernel | Field:
    """`depth` is that of the stack's first plane. Without a mismatch or a stack, there is one PSF."""
    lens, planes, steps = objective_of(arguments), arguments.instrument.planes or 1, voxel_of(arguments)
    pattern = model(arguments, lens)
    first = sampled(pattern, lens, steps)
    if lens.sample == lens.immersion or planes == 1:
        return first
    last, aberration = last_depth(arguments), lens.descent()[1]
    count = math.ceil(abs(last - lens.depth) * aberration / pattern.wavelength / _NODE_WAVES)
    shares = np.linspace(0, 1, min(count + 1, planes, _MOST_NODES, max(MOST_PIXELS // first.size, 2)))
    lenses = (replace(lens, depth=lens.depth + share * (last - lens.depth)) for share in shares[1:])
    deeper = [sampled(model(arguments, sunk), sunk, steps) for sunk in lenses]
    # The model's z runs towards the coverslip, so a stack that goes deeper sees it mirrored.
    kernels = np.array([first, *deeper])[:, :: -1 if last > lens.depth else 1]
    return Field(kernels[:, None, None], (shares * (planes - 1), np.zeros(1), np.zeros(1)))


def sampled(pattern: Pattern, lens: Objective, steps: list[float]) -> Kernel:
    """On voxels of `steps`, with the brightest plane in the middle."""
    planes, *half = checked_radii([pattern.depth / steps[0], pattern.reach / steps[1], pattern.reach / steps[2]])
    detail = pattern.detail / lens.aperture
    fine = [samples_in(step, detail) for step in steps[1:]]
    checked_radii([1, *(r * n for r, n in zip(half, fine, strict=True))])
    z = np.arange(-planes, planes + 1) * steps[0] + lens.focus(pattern.wavelength)
    radii = radial.radii_to(math.hypot(*((r + 0.5) * step for r, step in zip(half, steps[1:], strict=True))), detail)
    return radial.on_pixels(pattern.table(z, radii), radii, steps[1:], half, fine)
