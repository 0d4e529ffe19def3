"""One channel of a tile: its flaws, and the way from its result in photons back to the input's units."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Flags, Floats
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.flaws.border import find_border
from pisdask.calibration.flaws.padding import zero_areas
from pisdask.calibration.flaws.saturation import raised_to_clip
from pisdask.calibration.flaws.screening import Screened
from pisdask.inputs.mosaic import CLIPPED, DATA, FLAGS, HIT, MISMATCHED, OUTSIDE, Decoder, single
from pisdask.measurement.aims import Aims
from pisdask.measurement.causes import Causes, merged
from pisdask.model.result import COVERAGE, ERROR, IMAGE, PREDICTION, Result
from pisdask.operators.islands import boxes_around
from pisdask.operators.simd.pointwise import strips
from pisdask.psf.prepare import Psf
from pisdask.regions import Region, Shape
from pisdask.significance import SIGNIFICANT


@dataclass(frozen=True)
class Account:
    """The flux of the good pixels, at the exposure that they were taken with, and how many pixels had each flaw.

    `lost` counts the sources whose centres are missing pixels. Only a solve shows them, or the `causes` of a
    poor fit.
    """

    before: float = 0.0
    after: float = 0.0
    outliers: int = 0
    padding: int = 0
    lost: int = 0
    causes: Causes = field(default_factory=dict)

    def __add__(self, other: "Account") -> "Account":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items() if name != "causes"}
        return Account(**sums, causes=merged(self.causes, other.causes))


@dataclass(frozen=True, eq=False)
class ScreenedTile:
    """All includes the halo, in which the tile is `core`. `clipped` includes the user's `--saturation`."""

    tuned: Calibration
    screened: Screened
    core: Region
    layers: dict[str, Floats]
    padding: Flags
    clipped: Flags
    nodata: float | None
    given: Floats  # all of the input, with the camera's pattern and stripes taken out

    @classmethod
    def of(cls, decoder: Decoder, tuned: Calibration, psf: Psf, block: Floats, outer: Region, tile: Region) -> Self:
        """From the stacked layers of `outer`, which is the `tile` with its halo."""
        layers = decoder.layers(block)
        screened = tuned.flaws.screen(raw := decoder.patch(block, outer), tuned.photometry, psf.sharpest)
        core, padding = tuple(regions.within(tile, outer)[axis] for axis in decoder.layout.spatial), screened.padding
        if decoder.noise_map:  # a coadd's blank parts have no weight, and so never reach the screening
            padding = padding | (zero_areas(layers[DATA]) & ~np.isfinite(layers[decoder.noise_map]))
        clipped = screened.saturated if decoder.saturation is None else layers[DATA] >= single(decoder.saturation)
        clipped = _or_flagged(clipped, layers, CLIPPED)
        clipped = clipped & np.isfinite(layers[DATA]) if clipped.any() else clipped
        given = tuned.flaws.corrected(layers[DATA], raw, tuned.photometry)
        return cls(tuned, screened, core, layers, padding, clipped, decoder.nodata, given)

    @cached_property
    def missing(self) -> Flags:
        """In the core, the pixels that stay NaN."""
        missing = ~np.isfinite(self.layers[DATA][self.core])
        return missing & (self.layers["mask"][self.core] == 0) if "mask" in self.layers else missing

    def _absent(self, part: Region = ()) -> Flags:
        """The pixels that come back as they were."""
        padding = self.padding[part]
        return padding if self.nodata is None else padding | (self.layers[DATA][part] == single(self.nodata))

    @cached_property
    def has_data(self) -> bool:
        return not self.tuned.unchanged and bool(
            np.isfinite(self.screened.patch.values).any() and not (self.missing | self._absent(self.core)).all()
        )

    @property
    def gain(self) -> float:
        """The photons of a result in one input unit."""
        return self.tuned.photometry.camera.gain * self.tuned.photometry.exposure

    def flaws(self) -> dict[str, Flags]:
        """The pixels that raise each flag of a source."""
        absent, bad = (
            _or_flagged(self._absent(), self.layers, OUTSIDE | MISMATCHED),
            ~np.isfinite(self.screened.patch.values),
        )
        return {"saturated": self.clipped, "edge": absent, "masked": bad & ~absent & ~self.clipped}

    def planes(self, result: Result | None, psf: Psf, shape: Shape, aims: Aims) -> dict[str, Floats]:
        """The core's image and layers, which are NaN without a `result`. It lies in a plane of `shape`."""
        core, given, absent = self.core, self.given[self.core], self._absent(self.core)
        planes: dict[str, Floats]
        if result is None:
            planes = {name: np.full(given.shape, np.nan, np.float32) for name in (IMAGE, *aims.layers)}
        else:
            planes = {IMAGE: self._image(result, psf, shape, aims.keep_noise)}
            solved = (name for name in aims.layers if name != COVERAGE)
            planes |= {
                name: result.planes[name][core] / np.float32(self.gain if name == ERROR else 1) for name in solved
            }
        if COVERAGE in aims.layers:
            planes[COVERAGE] = self.layers[COVERAGE][core].copy()
        image = planes[IMAGE]
        if self.tuned.unchanged:
            return planes | {IMAGE: self.layers[DATA][core].copy()}
        if self.screened.patch.exposure is not None:
            image[~(self.layers["exposure"][core] > 0)] = np.nan
        if ERROR in planes:
            planes[ERROR][np.isnan(image) | absent | self.missing | self.clipped[core]] = np.nan
        # Deep inside a saturated area the input is the best that is known.
        if absent.any() or self.clipped.any():
            np.copyto(image, given, where=np.isnan(image) & self.clipped[core])
            np.copyto(image, self.layers[DATA][core], where=absent)
        if any(border := self.tuned.flaws.border):  # the corner of a dim border may be out of the data's reach
            np.copyto(image, given, where=np.isnan(image) & find_border(self.screened.patch, border)[core])
        if rim := self.tuned.flaws.padding.rim:  # and so may the rim of padding
            np.copyto(image, given, where=np.isnan(image) & ndimage.binary_dilation(self.padding, iterations=rim)[core])
        image[self.missing] = np.nan
        return planes

    def _image(self, result: Result, psf: Psf, shape: Shape, noisy: bool) -> Floats:
        """With no clipped star fainter than it came. Cutting a `noisy` one off at 0 would bias it."""
        patch, photometry = self.screened.patch, self.tuned.photometry
        photometry = replace(photometry, non_negative=False) if noisy else photometry
        if not self.clipped.any():
            return photometry.values(result.planes[IMAGE][self.core], patch.part(self.core).exposure)
        image = photometry.values(result.planes[IMAGE], patch.exposure)
        given, offset = self.given, photometry.camera.offset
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

    def lost_sources(self, result: Result) -> int:
        """The peaks of the image that have gathered significant light into `missing` pixels."""
        if not self.missing.any():
            return 0
        core, image, prediction = self.core, result.planes[IMAGE], result.planes[PREDICTION][self.core]
        gathered = self.missing & (image[core] - prediction > SIGNIFICANT * np.sqrt(np.abs(prediction) + 1))
        gathered = ~_or_flagged(~gathered, self.layers, OUTSIDE, core)
        if not gathered.any():
            return 0
        return int(np.count_nonzero(gathered & (image == ndimage.maximum_filter(np.nan_to_num(image), 3))[core]))

    def account(self, result: Floats) -> Account:
        if self.tuned.unchanged:
            return Account()
        patch, given = self.screened.patch.part(self.core), self.given[self.core]
        # A clipped star's core must count, since its wings' light goes there.
        good = np.isfinite(patch.values) | (self.screened.saturated[self.core] & np.isfinite(given))
        after = result.reshape(given.shape)
        if patch.exposure is not None:
            offset = self.tuned.photometry.camera.offset
            after = (after.astype(float) - offset) * patch.exposure + offset
        before, later = (_total(values, good) for values in (given, after))
        hit = _or_flagged(self.screened.outliers, self.layers, HIT)
        outliers, padding = (int(np.count_nonzero(flags[self.core])) for flags in (hit, self.padding))
        return Account(before, later, outliers, padding)


def _or_flagged(found: Flags, layers: dict[str, Floats], bit: int, part: Region = ()) -> Flags:
    return found | (np.nan_to_num(layers[FLAGS][part]).astype(np.uint8) & bit > 0) if FLAGS in layers else found


def _total(values: Floats, good: Flags) -> float:
    """A sum with a mask is slow, and most strips need none."""
    return float(sum((part if kept.all() else part[kept]).sum(dtype=float) for part, kept in strips(values, good)))
