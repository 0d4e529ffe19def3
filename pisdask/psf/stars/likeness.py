"""Telling points from other things, by one rule: points are alike, and what lies far from them counts less."""

import math

import numpy as np

from pisdask.arrays import Kernel
from pisdask.significance import SIGNIFICANT

# Points differ by this share of their width or their peak beyond their noise, with colour and place in the pixel.
SCATTER = 0.007
FEWEST = 3  # sources that must agree
ROUNDS = 4  # of fitting and weighing anew


def trust(deviations: Kernel) -> Kernel:
    """Tukey's biweight, for rows of residuals in standard deviations.

    It is 1 for a row as long as noise makes it, and falls smoothly to 0 for one that is significantly longer.
    """
    excess = np.linalg.norm(deviations, axis=-1) - math.sqrt(deviations.shape[-1])
    return np.asarray((1 - np.clip(excess / SIGNIFICANT, 0, 1) ** 2) ** 2)


def densest(values: Kernel, noise: Kernel, say: Kernel) -> Kernel:
    """The row of `values` that the others agree with most, each with its own `say`."""
    return np.asarray(max(values, key=lambda own: trust((values - own) / noise) @ say))
