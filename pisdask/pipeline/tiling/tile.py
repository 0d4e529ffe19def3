"""The work on one tile, in input units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.haze import response_to
from pisdask.calibration.patch import Patch
from pisdask.images.beam import rebeamed
from pisdask.inputs.job import Job
from pisdask.inputs.mosaic import Decoder
from pisdask.measurement.aims import Aims
from pisdask.measurement.causes import causes_in
from pisdask.measurement.goodness import fit_of
from pisdask.measurement.linked.luminance import mean_psf
from pisdask.measurement.one_band import Band
from pisdask.measurement.solving import Solver
from pisdask.model.result import ERROR, IMAGE
from pisdask.operators.blur.space_variant.patchwork import known_near
from pisdask.pipeline.catalogue.rows import Table, row_type, rows_of
from pisdask.pipeline.tiling.input_units import Account, ScreenedTile
from pisdask.psf import geometry
from pisdask.psf.prepare import Psf
from pisdask.regions import Region
from pisdask.solvers.method import Recipe

Read = Callable[[Region], Floats]  # gives the stacked layers of any region, with NaN beyond the image
_COMMON = -1  # among the PSFs of linked channels, that of their sum


@dataclass(frozen=True)
class Outcome:
    """What a tile sends back. `history` is its objective's, if that was asked for."""

    account: Account
    fit: float | None = None
    history: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Restored:
    """A tile's `planes` by name, in the input's units, and where it lies. `rows` list its sources, if asked to."""

    region: Region
    planes: dict[str, Floats]
    outcome: Outcome
    rows: Table | None = None


@dataclass(frozen=True, eq=False)
class Part:
    """One channel of a tile, and of that tile with its halo."""

    tile: Region
    outer: Region
    psf: Psf
    screened: ScreenedTile


@dataclass(frozen=True, eq=False)
class Restorer:
    """Holds all that is the same for every tile, so tiles agree without blending."""

    decoder: Decoder
    recipe: Recipe
    psfs: dict[int, Psf]
    calibrations: dict[int, Calibration]
    aims: Aims = Aims()
    history: bool = False
    factor: float = 1.0  # from the input's unit to the output's, where that rests on the beam
    area: float = 1.0  # in pixels, of the one whose light the values are

    @classmethod
    def of(cls, job: Job, calibrations: dict[int, Calibration]) -> "Restorer":
        psfs = job.blurs | ({_COMMON: mean_psf(list(job.blurs.values()))} if job.aims.linked else {})
        history, factor = job.settings.history is not None, rebeamed(job.mosaic.image.meta, job.beam).factor
        area = job.origins.area if job.origins else 1.0
        return cls(job.mosaic.decoder, job.recipe, psfs, calibrations, job.aims, history, factor, area)

    def near(self, region: Region) -> "Restorer":
        """With only as much of a varying PSF as tiles within `region` need, since every task carries a copy."""
        if not any(psf.field for psf in self.psfs.values()):
            return self
        part = tuple(region[axis] for axis in self.decoder.layout.spatial)
        psfs = {n: replace(psf, field=psf.field and known_near(psf.field, part)) for n, psf in self.psfs.items()}
        return replace(self, psfs=psfs)

    def __call__(self, block: Floats, outer: Region, tile: Region, read: Read) -> Restored:
        """Restore `tile` from the stacked layers of `outer`, which is the tile with its halo.

        `read` must reach as far around the tile as the plan's `reach`.
        """
        layout, parts = self.decoder.layout, list(self.parts(block, outer, tile))
        bands = self.bands(parts, read) if any(part.screened.has_data for part in parts) else []
        results = self.solver(bands)(bands) if bands else []
        planes, fits, rows, account = [], [], [np.zeros(0, row_type(layout))], Account()
        for part, band, result in zip_longest(parts, bands, results):
            own, usable = part.screened, result if part.screened.has_data else None
            planes.append(own.planes(usable, part.psf, layout.plane_shape, self.aims))
            account += own.account(planes[-1][IMAGE])
            if usable:
                fits.append(fit_of(band.view, usable, own.core))
                account += Account(lost=own.lost_sources(usable))
                if fit := fits[-1]:
                    values = own.screened.patch.values
                    account += Account(causes=causes_in(band.view, usable, values, own.core, layout.plane_shape, fit))
            if result and result.listed:
                widths = np.array(geometry.fwhm(part.psf.kernel))
                gain = own.gain / self.factor * self.area
                rows.append(rows_of(result.listed, layout, part.outer, part.tile, gain, own.flaws(), widths))
        worst = max((fit for fit in fits if fit is not None), default=None)
        outcome = Outcome(account, worst, results[0].history if results else [])
        whole = {name: _joined(tile, parts, [own[name] for own in planes]) for name in planes[0]}
        whole |= {name: self.scaled(whole[name], self.factor) for name in whole.keys() & {IMAGE, ERROR}}
        return Restored(tile, whole, outcome, np.concatenate(rows) if self.aims.listing else None)

    def scaled(self, values: Floats, factor: float) -> Floats:
        return values if factor == 1 else np.where(values == self.decoder.nodata, values, values * np.float32(factor))

    def parts(self, block: Floats, outer: Region, tile: Region) -> Iterator[Part]:
        layout = self.decoder.layout
        for one in regions.grid(regions.extent(tile), layout.expand(layout.plane_shape, 1)):
            own = regions.placed(one, tile)
            wide = tuple(outer[axis] if axis in layout.spatial else part for axis, part in enumerate(own))
            psf, tuned = self.psfs[channel := layout.channel_of(own)], self.calibrations[channel].at(own)
            layers = block[:, *regions.within(wide, outer)]
            yield Part(own, wide, psf, ScreenedTile.of(self.decoder, tuned, psf, layers, wide, own))

    def bands(self, parts: Sequence[Part], read: Read) -> list[Band]:
        layout, bands = self.decoder.layout, []
        for part in parts:
            tuned, place = part.screened.tuned, tuple(part.tile[axis] for axis in layout.spatial)
            more = partial(self._patch, read, part.tile)
            view = tuned.tile_view(part.screened.screened.patch, part.psf, layout.plane_shape, more, place)
            bands.append(Band(view, tuned.weights, tuned.iterations))
        return bands

    def solver(self, bands: Sequence[Band]) -> Solver:
        common = response_to(self.psfs[_COMMON], bands[0].view.grid.region) if self.aims.linked else None
        return Solver(self.recipe, self.aims, self.history, common)

    def _patch(self, read: Read, tile: Region, part: Region) -> Patch:
        """Of the tile's own plane."""
        parts = dict(zip(self.decoder.layout.spatial, part, strict=True))
        region = tuple(parts.get(axis, own) for axis, own in enumerate(tile))
        return self.decoder.patch(read(region), region)

    def account(self, block: Floats, outer: Region, tile: Region, result: Floats) -> Account:
        """Of a tile that an earlier run restored."""
        parts, result = self.parts(block, outer, tile), self.scaled(result, 1 / self.factor)
        return sum((part.screened.account(result[regions.within(part.tile, tile)]) for part in parts), Account())


def _joined(tile: Region, parts: Sequence[Part], planes: Sequence[Floats]) -> Floats:
    if len(parts) == 1:
        return planes[0].reshape(regions.extent(tile))
    whole = np.empty(regions.extent(tile), np.float32)
    for part, plane in zip(parts, planes, strict=True):
        whole[regions.within(part.tile, tile)] = plane.reshape(regions.extent(part.tile))
    return whole
