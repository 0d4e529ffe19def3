"""Fitting a given PSF's width along each axis to an image's point sources.

Points all need the same stretch of the PSF, and nothing real needs less. Galaxies, cells and filaments differ from each
other, or fit no stretch at all.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pisdask.arrays import Kernel
from pisdask.psf import geometry
from pisdask.psf.prepare import Psf
from pisdask.psf.stars.averaging import median
from pisdask.psf.stars.likeness import ROUNDS, SCATTER, densest, trust
from pisdask.psf.stars.stretches import Stretch, resolved
from pisdask.psf.varying.field import Field
from pisdask.psf.varying.prepare_field import settled
from pisdask.regions import Region
from pisdask.significance import SIGNIFICANT
from pisdask.tolerances import EPSILON

_FEWEST = 3  # sources that agree
POINTS = 0.4  # the least share of all sources that look like points; otherwise they are cells or galaxies


def refined(psf: Psf, sources: Sequence[Stretch], image: Region) -> Psf:
    """A PSF that varies over the `image` gets the same stretch everywhere."""
    logs, count = _agreed(sources)
    if not count:
        return replace(psf, notes=(*psf.notes, "not refined, as too few sources look like points of one width"))
    stretch = np.ones(psf.kernel.ndim)
    stretch[resolved(psf)] = np.exp(logs).round(3)  # so that another machine's last digits give the same PSF
    changes = " x ".join(f"{factor - 1:+.1%}" for factor in stretch)
    notes = (*psf.notes, f"refined on {count} point sources, which changed its widths by {changes}")
    if np.all(stretch == 1):
        return replace(psf, notes=notes, own=True)
    field = psf.field or Field.of(psf.kernel)
    stack = field.stack
    for axis, (n, factor) in enumerate(zip(field.shape, stretch, strict=True), 1):
        radius = math.ceil(n // 2 * factor)
        stack = geometry.along(geometry.interpolator(n)(n // 2 + np.arange(-radius, radius + 1) / factor), stack, axis)
    return replace(settled(field.with_stack(np.maximum(stack, 0)), image, notes), own=True)


def _agreed(sources: Sequence[Stretch]) -> tuple[Kernel, int]:
    """The stretch of the densest group of sources, and its size, which is 0 unless they pass for points."""
    fitting = [source for source in sources if source.fits]
    if len(fitting) < _FEWEST:
        return np.zeros(0), 0
    logs, errors = np.array([source.logs for source in fitting]), np.array([source.errors for source in fitting])
    noise = np.hypot(errors, SCATTER)
    centre = densest(logs, noise, 1 / noise.mean(1))
    for _ in range(ROUNDS):
        group = trust((logs - centre) / noise)
        # Within the group, the scatter that it really has tells points from points with a faint neighbour.
        own = np.hypot(errors, median(np.abs(logs - centre), group / noise.mean(1))) + EPSILON
        weights = (group * trust((logs - centre) / own))[:, None] / own**2
        centre = np.average(logs, 0, weights) if weights.any() else centre
    count, sharper = round(group.sum()), np.count_nonzero(((centre - logs) / noise).mean(1) > SIGNIFICANT)
    if count < max(_FEWEST, POINTS * len(sources), sharper**2):  # a few sharper ones are cosmic rays
        return centre, 0
    # A stretch fades out as it sinks into its error, so that a right PSF stays as it is.
    return centre * (1 - trust((centre * np.sqrt(weights.sum(0)))[:, None])), count
