"""The work on one tile, in input units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Flags, Floats
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.flaws.padding import zero_areas
from pisdask.calibration.flaws.saturation import raised_to_clip
from pisdask.calibration.flaws.screening import Screened
from pisdask.calibration.patch import Patch
from pisdask.inputs.job import Job
from pisdask.inputs.mosaic import DATA, Decoder, single
from pisdask.model.result import IMAGE, PREDICTION, Result
from pisdask.operators.blur.space_variant.patchwork import known_near
from pisdask.operators.islands import boxes_around
from pisdask.operators.simd.pointwise import strips
from pisdask.psf.prepare import Psf
from pisdask.regions import Region, Shape
from pisdask.significance import SIGNIFICANT
from pisdask.solvers.loop import solve
from pisdask.solvers.method import Recipe
from pisdask.tuning.misfit import fit_of

Read = Callable[[Region], Floats]  # gives the stacked layers of any region, with NaN beyond the image


@dataclass(frozen=True)
class Account:
    """The flux of the good pixels, at the exposure that they were taken with, and how many pixels had each flaw.

    `lost` counts the sources whose centres are missing pixels. Only a solve shows them.
    """

    before: float = 0.0
    after: float = 0.0
    outliers: int = 0
    padding: int = 0
    lost: int = 0

    def __add__(self, other: "Account") -> "Account":
        return Account(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class Outcome:
    """What a tile sends back. `history` is its objective's, if that was asked for."""

    account: Account
    fit: float | None = None
    history: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Restored:
    """A tile's `planes` by name, in the input's units, and where it lies."""

    region: Region
    planes: dict[str, Floats]
    outcome: Outcome


@dataclass(frozen=True, eq=False)
class _ScreenedTile:
    """All includes the halo, in which the tile is `core`. `clipped` includes the user's `--saturation`."""

    tuned: Calibration
    screened: Screened
    core: Region
    layers: dict[str, Floats]
    padding: Flags
    clipped: Flags

    def image(self, result: Result, psf: Psf, shape: Shape) -> Floats:
        """The tile in input units, with no clipped star fainter than it came. It lies in a plane of `shape`."""
        patch, photometry = self.screened.patch, self.tuned.photometry
        if not self.clipped.any():
            return photometry.values(result.planes[IMAGE][self.core], patch.part(self.core).exposure)
        image = photometry.values(result.planes[IMAGE], patch.exposure)
        given, offset = self.layers[DATA], photometry.camera.offset
        if (exposure := self.layers.get("exposure")) is not None:
            given = (given - offset) / np.where(exposure > 0, exposure, np.nan) + offset
        given = np.where(self.clipped | np.isfinite(patch.values), given, np.nan)
        sky = self.tuned.sky.on(patch.region, shape) if patch.background is None else patch.background
        # What is written must have the flux. Only the solver knows the stray light, though.
        blurred = photometry.values(result.planes[PREDICTION], patch.exposure) - sky if psf.haze else None
        added = np.zeros_like(image)
        for box, wide in boxes_around(self.clipped, psf.kernel.shape):
            light, clipped = (image[wide] - sky[wide], given[wide] - sky[wide]), self.clipped[wide]
            raised = raised_to_clip(*light, clipped, psf.kernel, None if blurred is None else blurred[wide])
            added[box] = raised[regions.within(box, wide)]
        return np.asarray(image[self.core] + added[self.core])

    def account(self, result: Floats) -> Account:
        patch = self.screened.patch.part(self.core)
        given = self.layers[DATA][self.core]
        # A clipped star's core must count, since its wings' light goes there.
        good, after = np.isfinite(patch.values) | self.screened.saturated[self.core], result.reshape(given.shape)
        if patch.exposure is not None:
            offset = self.tuned.photometry.camera.offset
            after = (after.astype(float) - offset) * patch.exposure + offset
        before, later = (_total(values, good) for values in (given, after))
        outliers, padding = (
            int(np.count_nonzero(flags)) for flags in (self.screened.outliers[self.core], self.padding[self.core])
        )
        return Account(before, later, outliers, padding)


def _total(values: Floats, good: Flags) -> float:
    """A sum with a mask is slow, and most strips need none."""
    return float(sum((part if kept.all() else part[kept]).sum(dtype=float) for part, kept in strips(values, good)))


def _sources_in(missing: Flags, image: Floats, prediction: Floats, core: Region) -> int:
    """The peaks of the `image`, in photons, that have gathered significant light into missing pixels of `core`."""
    if not missing.any():
        return 0
    gathered = missing & (image[core] - prediction[core] > SIGNIFICANT * np.sqrt(np.abs(prediction[core]) + 1))
    if not gathered.any():
        return 0
    return int(np.count_nonzero(gathered & (image == ndimage.maximum_filter(np.nan_to_num(image), 3))[core]))


@dataclass(frozen=True, eq=False)
class Restorer:
    """Holds all that is the same for every tile, so tiles agree without blending."""

    decoder: Decoder
    recipe: Recipe
    psfs: dict[int, Psf]
    calibrations: dict[int, Calibration]
    history: bool = False

    @classmethod
    def of(cls, job: Job, calibrations: dict[int, Calibration]) -> "Restorer":
        return cls(job.mosaic.decoder, job.recipe, job.blurs, calibrations, job.settings.history is not None)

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
        decoder, layout, own = self.decoder, self.decoder.layout, self._screened(block, outer, tile)
        tuned, patch, core, given = own.tuned, own.screened.patch, own.core, own.layers[DATA][own.core]
        missing, absent, lost = ~np.isfinite(given), own.padding[core], 0
        if "mask" in own.layers:
            missing &= own.layers["mask"][core] == 0
        if decoder.nodata is not None:
            absent = absent | (given == single(decoder.nodata))
        fit: float | None = None
        history: list[float] = []
        if np.isfinite(patch.values).any() and not (missing | absent).all():
            psf = self.psfs[layout.channel_of(tile)]
            place = tuple(tile[axis] for axis in layout.spatial)
            view = tuned.tile_view(patch, psf, layout.plane_shape, partial(self._patch, read, tile), place)
            result = solve(view, self.recipe, tuned.weights, tuned.iterations, self.history)
            image = own.image(result, psf, layout.plane_shape)
            fit, history = fit_of(view, result, core), result.history
            lost = _sources_in(missing, result.planes[IMAGE], result.planes[PREDICTION], core)
        else:
            image = np.full(given.shape, np.nan, np.float32)
        if patch.exposure is not None:
            image[~(own.layers["exposure"][core] > 0)] = np.nan
        # Deep inside a saturated area the input is the best that is known.
        if absent.any() or own.clipped.any():
            np.copyto(image, given, where=absent | (np.isnan(image) & own.clipped[core]))
        image[missing] = np.nan
        outcome = Outcome(replace(own.account(image), lost=lost), fit, history)
        return Restored(tile, {IMAGE: image.reshape(regions.extent(tile))}, outcome)

    def _patch(self, read: Read, tile: Region, part: Region) -> Patch:
        """Of the tile's own plane."""
        parts = dict(zip(self.decoder.layout.spatial, part, strict=True))
        region = tuple(parts.get(axis, own) for axis, own in enumerate(tile))
        return self.decoder.patch(read(region), region)

    def account(self, block: Floats, outer: Region, tile: Region, result: Floats) -> Account:
        """Of a tile that an earlier run restored."""
        return self._screened(block, outer, tile).account(result)

    def _screened(self, block: Floats, outer: Region, tile: Region) -> _ScreenedTile:
        decoder, channel = self.decoder, self.decoder.layout.channel_of(tile)
        tuned, layers = self.calibrations[channel].at(tile), decoder.layers(block)
        screened = tuned.flaws.screen(decoder.patch(block, outer), tuned.photometry, self.psfs[channel].sharpest)
        core, padding = tuple(regions.within(tile, outer)[axis] for axis in decoder.layout.spatial), screened.padding
        if decoder.noise_map:  # a coadd's blank parts have no weight, and so never reach the screening
            padding = padding | (zero_areas(layers[DATA]) & ~np.isfinite(layers[decoder.noise_map]))
        clipped = screened.saturated if decoder.saturation is None else layers[DATA] >= single(decoder.saturation)
        clipped = clipped & np.isfinite(layers[DATA]) if clipped.any() else clipped
        return _ScreenedTile(tuned, screened, core, layers, padding, clipped)
