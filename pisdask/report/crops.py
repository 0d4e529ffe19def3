"""Looking at a finished output beside its input, in a bounded number of pixels."""

import itertools
import math
import warnings
from dataclasses import replace

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.calibration.calibrated import Calibration
from pisdask.images.image import Image
from pisdask.images.scaling import Scaling
from pisdask.inputs.job import Job
from pisdask.inputs.wishes import with_beam
from pisdask.measurement.goodness import standardised
from pisdask.model.result import ERROR, IMAGE, PREDICTION
from pisdask.pipeline.tiling.sizes import needed_halo
from pisdask.pipeline.tiling.tile import Restorer
from pisdask.regions import Region, Shape
from pisdask.report.added_points import widths_reached
from pisdask.report.evidence import Crop
from pisdask.solvers.edition import EDITION

_CROP = {2: (192, 192), 3: (8, 96, 96)}
_WHOLE_SIDE = 4096  # a longer axis is sampled
_SAMPLES, _SAMPLE_SIDE = 12, 64
_STACK_SAMPLES = 4  # along each of three axes, which makes as many voxels as the largest overview has pixels
_SHOWN_SIDE = 768
_BRIGHT = 50  # photons; fainter counts share their highest value by chance


class Viewer:
    """The middle plane of one channel. Places are along the blurred axes, in the input's pixels."""

    def __init__(self, job: Job, output: Image, channel: int, calibrations: dict[int, Calibration]) -> None:
        self._job, self._output, self._channel = job, output, channel
        layout = job.layout
        self.box = tuple(job.region[axis] for axis in layout.spatial)
        middle = [slice(at := (part.start + part.stop) // 2, at + 1) for part in job.region]
        own = layout.locate(channel, 0, self.box)
        self._plane = tuple((own if axis in layout.channel_axes else middle)[axis] for axis in range(len(own)))
        self._restorer = replace(Restorer.of(job, calibrations), history=True)
        self._halo = needed_halo(job, calibrations)

    def _region(self, part: Region) -> Region:
        parts = dict(zip(self._job.layout.spatial, part, strict=True))
        return tuple(parts.get(axis, usual) for axis, usual in enumerate(self._plane))

    def _pair(self, part: Region) -> Floats:
        """Before and after, without the bad pixels of the input, its camera's pattern and its stripes."""
        region = self._region(part)
        patch, tuned = self._job.mosaic.patch(region), self._restorer.calibrations[self._channel]
        before = tuned.flaws.corrected(patch.values, patch, tuned.photometry)
        after = self._output.read(regions.within(region, self._job.region)).reshape(before.shape)
        if (self._output.record or {}).get("edition") == EDITION:  # older ones kept the input's unit
            after = self._restorer.scaled(after, 1 / self._restorer.factor)
        return np.stack([before, np.where(after == self._job.settings.nodata, np.nan, after)])

    def overview(self) -> tuple[Floats, bool, Shape]:
        """Before and after, whether they are a sheet of samples, and the brightest place in them."""
        depth = tuple(self._plane[axis] for axis in self._job.layout.spatial[:-2])
        rows, columns = map(_samples, self.box[-2:])
        sheet = np.block(
            [[self._pair((*depth, y, x)).reshape(2, *regions.extent((y, x))) for x in columns] for y in rows]
        )
        peak = np.unravel_index(np.nan_to_num(sheet[0], nan=-np.inf).argmax(), sheet.shape[1:])
        place = [int(np.r_[tuple(parts)][at]) for parts, at in zip((rows, columns), peak, strict=True)]
        step = [min(math.ceil(max(sheet.shape) / _SHOWN_SIDE), n) for n in sheet.shape[1:]]
        height, width = (n // size for n, size in zip(sheet.shape[1:], step, strict=True))
        bins = sheet[:, : height * step[0], : width * step[1]].reshape(2, height, step[0], width, step[1])
        with warnings.catch_warnings(action="ignore"):  # of bins without data
            return np.nanmean(bins, (2, 4)), len(rows) * len(columns) > 1, (*(z.start for z in depth), *place)

    def samples(self) -> tuple[list[Floats], list[Shape]]:
        """The input that the overview shows, or as many voxels of a stack; and where each part starts."""
        limits = (_WHOLE_SIDE, _SAMPLES) if len(self.box) == 2 else (_STACK_SAMPLES * _SAMPLE_SIDE, _STACK_SAMPLES)
        parts = list(itertools.product(*(_samples(part, *limits) for part in self.box)))
        patches = [self._job.mosaic.values(self._region(part)) for part in parts]
        return patches, [tuple(line.start for line in part) for part in parts]

    def corner(self, tile: Shape) -> Shape:
        """Where tiles meet nearest the middle, or the middle of an axis that is not cut."""
        sides = zip(self.box, regions.extent(self.box), tile, strict=True)
        return tuple(
            part.start + (max(round(n / 2 / side), 1) * side if side < n else n // 2) for part, n, side in sides
        )

    def crop(self, title: str, centre: Shape, with_error: bool) -> Crop:
        """It shows either the error or the resolution, as each takes further solves."""
        job, layout = self._job, self._job.layout
        part = tuple(
            slice(start := max(min(at - side // 2, box.stop - side), box.start), min(start + side, box.stop))
            for at, side, box in zip(centre, _CROP[len(centre)], self.box, strict=True)
        )
        (before, after), outer = self._pair(part), regions.grown(part, self._halo, layout.plane_shape)
        shown = tuple(at - line.start for at, line in zip(centre[:-2], part, strict=False))
        place = regions.describe_region(self._region(part))
        crop = Crop(title, place, before[shown], after[shown], np.full_like(before[shown], np.nan), [], 0, 0)
        aims = with_beam(replace(job.aims, layers=(ERROR,) * with_error, listing=True), job.blurs.values())
        restorer, (tile, outer) = replace(self._restorer, aims=aims), map(self._with_bands, (part, outer))
        parts = list(restorer.parts(job.mosaic.read(outer), outer, tile))
        number = list(job.requests).index(self._channel) * aims.linked
        own = parts[number].screened
        if not (good := np.isfinite(own.screened.patch.values[core := own.core])).any():
            return crop
        solver = restorer.solver(bands := restorer.bands(parts, job.mosaic.read))
        view, result = bands[number].view, (results := solver(bands))[number]
        again, values = own.planes(result, parts[number].psf, layout.plane_shape, aims), own.screened.patch.values
        peak = np.nanmax(values) - min(own.tuned.photometry.camera.offset, np.nanmin(values))
        top = good & (before == before[good].max()) & (view.counts[core] > _BRIGHT)
        places = (result.listed.places if result.listed else np.empty((0, len(core)))) - [p.start for p in core]
        inside = ((places > -1 / 2) & (places < np.array(good.shape) - 1 / 2)).all(1)
        return replace(
            crop,
            residuals=standardised(view, result.planes[PREDICTION])[core][shown],
            history=result.history,
            seam=float(self._apart(again[IMAGE], after)[good].max() / (max(peak, np.ptp(after[good])) or 1)),
            clipped=int(top.sum()) if top.sum() < good.sum() / 2 else 0,
            error=again[ERROR][shown] if with_error and np.isfinite(again[ERROR][shown]).any() else None,
            sources=places[inside, -2:].tolist(),
            widths={} if with_error else widths_reached(solver, bands, results, number, core),
        )

    def _apart(self, again: Floats, after: Floats) -> Floats:
        """By more than storing as uint16 explains."""
        if not (scaling := Scaling.of(self._output)):
            return np.asarray(np.abs(again - after))
        own = scaling.channels[self._job.layout.channels_in(self._job.region).index(self._channel)]
        low, high, step = (np.float32(value / self._restorer.factor) for value in (*own.limits, own.scale))
        return np.asarray(np.maximum(np.abs(np.clip(again, low, high) - after) - step / 2, 0))

    def _with_bands(self, part: Region) -> Region:
        linked = self._job.layout.channel_axes * self._job.aims.linked
        return tuple(self._job.region[axis] if axis in linked else own for axis, own in enumerate(self._region(part)))


def _samples(part: slice, whole: int = _WHOLE_SIDE, count: int = _SAMPLES) -> list[slice]:
    if part.stop - part.start <= whole:
        return [part]
    starts = np.linspace(part.start, part.stop - _SAMPLE_SIDE, count).astype(int).tolist()
    return [slice(start, start + _SAMPLE_SIDE) for start in starts]
