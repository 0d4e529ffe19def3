"""The evidence on the images that were combined."""

import numpy as np

from pisdask import regions
from pisdask.inputs.job import Job
from pisdask.report.evidence import Fields

_LISTED = 200
_SHADING = (64, 64)
_CORNERS = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])


def fields_of(job: Job) -> Fields | None:
    """Seen along z, and with the shading of the first channel."""
    if not job.origins:
        return None
    coadd, rows = job.origins.coadd, job.origins.rows
    shifts = np.array([row["shift"][-2:] for row in rows])
    side = float(np.ptp(coadd.bounds, axis=1)[:, -2:].min()) + 1
    magnified = float(f"{max(side / 4 / max(np.abs(shifts).max(), 1 / 10), 1):.1g}")
    fits = [max((own for own in np.ravel(row["fit"]) if own is not None), default=None) for row in rows]
    outlines = []
    for frame, shift, fit in zip(coadd.frames, shifts, fits, strict=True):
        shape = np.array(frame.placement.shape)
        corners = np.tile((shape - 1) / 2, (len(_CORNERS), 1))
        corners[:, -2:] = _CORNERS * shape[-2:] - 1 / 2
        stated = frame.placement.to_grid(corners)[:, -2:]
        line = stated.mean(0) + np.outer([0, magnified], shift)
        outlines.append((_points(stated + shift), _points(line), fit))
    low, high = coadd.bounds[:, 0, -2:].min(0) - side / 20, coadd.bounds[:, 1, -2:].max(0) + side / 20
    worst = sorted(range(len(rows)), key=lambda number: -(fits[number] or 0))[:_LISTED]
    shading = next(iter(coadd.alignment.levels.values())).shading
    return Fields(
        tuple(np.round([*low[::-1], *(high - low)[::-1]], 1).tolist()),
        outlines,
        magnified,
        {number: rows[number] for number in sorted(worst)},
        shading.on(regions.whole(_SHADING), _SHADING) if shading else None,
        job.origins.warnings,
    )


def _points(places: np.ndarray) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for y, x in places)
