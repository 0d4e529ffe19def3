"""How far above the noise something must stand to be taken for real."""

import numpy as np

from pisdask.arrays import Kernel

SIGNIFICANT = 5.0  # standard deviations, which Gaussian noise reaches once in a few million tries
MAD = 1.4826  # the standard deviation of a Gaussian over its median absolute deviation
WORTH_A_FIT = 0.6  # of a threshold, from which a share starts to rise


def share_of(ratio: Kernel | float) -> Kernel:
    """From 0 to 1 as a value over its threshold goes through 1, without a corner."""
    rise = np.clip((ratio - WORTH_A_FIT) / (1 - WORTH_A_FIT) / 2, 0, 1)
    return np.asarray(rise * rise * (3 - 2 * rise))
