"""What a source's fitted shape says: whether it is a point, and how large the image's points are.

Every verdict is a share from 0 to 1 rather than a yes or no, so that the last digits cannot set two tiles apart.
"""

import numpy as np

from pisdask.operators.sources import orders
from pisdask.psf.profiles import Kernel
from pisdask.solvers.points.fitting import Verdict

_POINT = {2: (9.0, 14.0), 3: (14.0, 20.0)}  # χ² of its shape, which a point exceeds 3 times in 100 and in 1,000
_FITS = (3.5, 5.0)  # the same for the misfit of its stamp, with room for a faint neighbour
_STRAY = 0.05  # the likelihood of a source that is no point, over a point's greatest
_SIZES = np.linspace(-0.5, 1, 151)


def ramp(values: Kernel, full: float, none: float) -> Kernel:
    return np.asarray(np.clip((values - none) / (full - none), 0, 1))


def fitting(misfit: Kernel) -> Kernel:
    return ramp(misfit, *_FITS)


def _squared(shape: Kernel, precision: Kernel) -> Kernel:
    return np.asarray(np.einsum("ni,nij,nj->n", shape, precision, shape))


def likeness(verdict: Verdict, axes: int) -> Kernel:
    """How far each source is a point."""
    return ramp(_squared(verdict.shape, verdict.precision), *_POINT[axes]) * fitting(verdict.misfit)


def common_excess(verdicts: list[Verdict], variances: Kernel) -> tuple[float, float]:
    """The variance in px² by which most round sources exceed a point's, and how many sources agree on it.

    `variances` are the PSF's along each axis. Among galaxies or tissue, the points are those that have one size.
    """
    shape, precision = (np.concatenate([getattr(v, name) for v in verdicts]) for name in ("shape", "precision"))
    good, sizes = np.concatenate([fitting(verdict.misfit) for verdict in verdicts]), _SIZES * variances.min()
    wider = (np.array(orders(len(variances)))[len(variances) + 1 :] == 2) @ (1 / variances)
    odds = np.array([good * np.exp(-_squared(shape - size * wider, precision) / 4) for size in sizes])
    best = np.argmax(np.log(_STRAY + odds).sum(1) - 1e-3 * sizes**2)
    return float(sizes[best]), float((odds[best] / (_STRAY + odds[best])).sum())
