"""Fitting a given PSF's width along each axis to an image's point sources.

Points all need the same stretch of the PSF, and nothing real needs less. Galaxies, cells and filaments differ from each
other, or fit no stretch at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pisdask.arrays import Kernel
from pisdask.psf.stars.averaging import median
from pisdask.psf.stars.likeness import FEWEST, ROUNDS, SCATTER, densest, trust
from pisdask.psf.stars.stretches import Stretch
from pisdask.significance import SIGNIFICANT
from pisdask.tolerances import EPSILON

POINTS = 0.4  # the least share of all sources that look like points; otherwise they are cells or galaxies


@dataclass(frozen=True, eq=False)
class Agreement:
    """The logarithm of the stretch along each axis on which `count` points agree. Its error is infinite if unknown."""

    logs: Kernel
    errors: Kernel
    count: int


def agreement(sources: Sequence[Stretch], resolved: Kernel) -> Agreement | None:
    """Of the densest group of sources, if they pass for points. They were fitted along the `resolved` axes."""
    fitting = [source for source in sources if source.fits]
    if len(fitting) < FEWEST:
        return None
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
    if count < max(FEWEST, POINTS * len(sources), sharper**2):  # a few sharper ones are cosmic rays
        return None
    # A stretch fades out as it sinks into its error, so that a right PSF stays as it is.
    found, doubts = np.zeros(len(resolved)), np.full(len(resolved), np.inf)
    doubts[resolved] = np.maximum(weights.sum(0), 1) ** -0.5
    found[resolved] = centre * (1 - trust((centre / doubts[resolved])[:, None]))
    return Agreement(found, doubts, count)
