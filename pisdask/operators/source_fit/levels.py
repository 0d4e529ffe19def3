"""The pixel-by-pixel passes between the sources' light and their residuals, fused, on flat float32 arrays."""

import numpy as np

from pisdask.arrays import Floats
from pisdask.operators.simd.compiled import kernel


@kernel(", ".join(6 * ["f4[::1]"]))
def votes(counts: Floats, weight: Floats, sky: Floats, light: Floats, left: Floats, say: Floats) -> None:
    """What is `left` of the counts, times each pixel's `say` in the level. Under a source it has little."""
    for i in range(counts.size):
        dark = sky[i] + np.float32(1)
        share = dark / (dark + light[i])
        left[i], say[i] = share * (counts[i] - weight[i] * (sky[i] + light[i])), share * weight[i]


@kernel(", ".join(7 * ["f4[::1]"] + 2 * ["f4"]))
def levelled(
    counts: Floats,
    weight: Floats,
    sky: Floats,
    light: Floats,
    left: Floats,
    mean: Floats,
    standard: Floats,
    doubt: float,
    darkest: float,
) -> None:
    """`left` and `mean` come as the smoothed `votes`, and leave as the residuals per unit of weight and the mean.

    `standard` gets the residuals in standard deviations, to which the share `doubt` of the light adds.
    """
    tiny = np.float32(1e-30)
    for i in range(counts.size):
        level, own = left[i] / max(mean[i], tiny), weight[i]
        rest = counts[i] - own * (sky[i] + light[i] + level)
        # While a fit is under way, a source's excess light can take the level far below the sky.
        expected = max(light[i] + max(sky[i] + level, sky[i] / np.float32(2)), darkest)
        doubted = expected + own * (doubt * light[i]) * (doubt * light[i])
        left[i], mean[i] = rest / (own if own > 0 else np.float32(1)), expected
        standard[i] = rest / np.sqrt(max(own, tiny) * doubted)
