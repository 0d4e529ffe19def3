"""The few cells of a channel that its PSF is judged on. They are as many for a mosaic of any size."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pisdask import regions
from pisdask.arrays import Kernel
from pisdask.calibration import survey
from pisdask.calibration.detector.destriping import Crossing
from pisdask.calibration.diagnosis import Checks, diagnose
from pisdask.calibration.flaws.screening import Flaws
from pisdask.calibration.noise.camera import NOTHING_GIVEN
from pisdask.calibration.patch import Camera, Patch, Photometry
from pisdask.calibration.sky import SkyEstimate
from pisdask.calibration.survey import Reader
from pisdask.images import sampling
from pisdask.images.sampling import Block
from pisdask.measurement.causes import pile_level
from pisdask.model.view import View
from pisdask.psf import geometry
from pisdask.psf.blind.spectrum import Exposure, Spectrum
from pisdask.psf.core_and_haze import Haze
from pisdask.psf.prepare import Psf
from pisdask.regions import Shape
from pisdask.tuning.channel import in_turn

_CELL = {2: (288, 288), 3: (48, 96, 96)}
_CONE_CELL = (48, 160, 160)
_CELL_WIDTHS = 16  # a cell's least side, in FWHM
_PIXELS = {2: 2**17, 3: 2**18}  # of a check. A fit takes twice as many.
_LOOKED_AT = 8  # times as many, among which those are chosen


@dataclass(frozen=True, eq=False)
class PsfSample:
    """Screened `patches`, those with the most contrast first."""

    patches: list[Patch]
    photometry: Photometry
    flaws: Flaws

    @classmethod
    def surveyed(cls, read: Reader, planes: int, shape: Shape, psf: Psf, checks: Checks) -> "PsfSample":
        """Of a channel that is not yet calibrated, under a `psf` that is roughly right."""
        pieces, blocks = survey.first_look(read, planes, shape, _cell(psf), in_turn, 8)
        if not pieces:
            return cls([], Photometry(Camera()), Flaws())
        seen = diagnose(pieces, psf.sharpest, NOTHING_GIVEN, checks, Crossing(read, planes, shape, _cell(psf), in_turn))
        return cls.of(read, blocks, psf, seen.photometry, seen.flaws, 2)

    @classmethod
    def of(
        cls, read: Reader, blocks: Sequence[Block], psf: Psf, photometry: Photometry, flaws: Flaws, size: int = 1
    ) -> "PsfSample":
        cell, pixels = _cell(psf), size * _PIXELS[psf.kernel.ndim]
        cells = [
            (plane, regions.placed(box, region))
            for plane, region in blocks
            for box in itertools.product(*map(sampling.even_parts, regions.extent(region), cell))
        ]
        count = max(round(pixels / math.prod(regions.extent(cells[0][1]))), 1)
        order = np.random.default_rng(0).permutation(len(cells))
        patches: list[Patch] = []
        for start in range(0, len(order), step := _LOOKED_AT * count):  # on through a mosaic that is mostly empty
            patches += [own for n in sorted(order[start : start + step]) if _contrast(own := read(*cells[n]))]
            if patches or start > sampling.BLOCKS:
                break
        chosen = sorted(patches, key=_contrast, reverse=True)[:count]
        screened = (flaws.screen(own, photometry, psf.sharpest).patch for own in chosen)
        return cls(
            [_without_pile(_planes_with_data(own)) for own in screened if np.isfinite(own.values).any()],
            photometry,
            flaws,
        )

    @cached_property
    def exposures(self) -> list[Exposure]:
        return [Exposure(*self.photometry.counts(own)) for own in self.patches]

    @property
    def origins(self) -> list[Shape]:
        return [tuple(part.start for part in own.region) for own in self.patches]

    def spectrum(self, widths: Kernel) -> Spectrum:
        return Spectrum(self.exposures, widths, self.flaws.correlation.spectra if self.flaws.correlation else ())

    def view(self, kernel: Kernel, side: int | None = None, haze: Haze | None = None) -> View:
        """Of the first patch, or of its square of that `side` with the most contrast, as if that were the image."""
        patch, shape = self.patches[0], self.patches[0].values.shape
        if side:
            starts = (np.unique(np.linspace(0, max(n - side, 0), 3).astype(int)).tolist() for n in shape)
            boxes = itertools.product(
                *([slice(at, min(at + side, n)) for at in own] for own, n in zip(starts, shape, strict=True))
            )
            patch = max(map(patch.part, boxes), key=_contrast)
        bins = survey.inspect(0, replace(self.patches[0], region=regions.whole(shape)), shape, False).bins
        sky = SkyEstimate([bins], self.photometry.camera, shape).estimate(Psf(kernel, haze=haze))
        counts, weight = self.photometry.counts(patch)
        view = View.plain(counts, kernel, self.photometry.photons(float(np.min(sky.mesh))))
        return replace(view, weight=weight, noise=self.flaws.noise)

    def kernel_of(self, psf: Psf) -> Kernel:
        """Of a PSF that varies, its mean over the sample."""
        return np.asarray(np.mean([psf.field.mean(own.region) for own in self.patches], 0)) if psf.field else psf.kernel


def _cell(psf: Psf) -> Shape:
    *depth, side, _ = _CONE_CELL if psf.haze else _CELL[psf.kernel.ndim]
    return *depth, *[max(side, round(_CELL_WIDTHS * max(geometry.fwhm(psf.kernel)[-2:])))] * 2


def _planes_with_data(patch: Patch) -> Patch:
    """A stack that ends within the spectrum's window, as an aborted one does, would look sharp along z."""
    if patch.values.ndim == 2:
        return patch
    planes = np.flatnonzero(np.isfinite(patch.values).any((1, 2)))
    return patch.part((slice(int(planes[0]), int(planes[-1]) + 1), *regions.whole(patch.values.shape[1:])))


def _without_pile(patch: Patch) -> Patch:
    """Saturation that was not found has sharp shoulders, which would pass for a sharp PSF."""
    level = pile_level(patch.values)
    return replace(patch, values=np.where(patch.values > level, np.nan, patch.values)) if level < np.inf else patch


def _contrast(patch: Patch) -> float:
    """By roots, so that one hot pixel or bright star does not decide."""
    values = patch.values[(slice(None, None, 2),) * patch.values.ndim]
    known = values[np.isfinite(values)].astype(float)
    if not len(known):
        return 0.0
    return float(np.sqrt(np.maximum(known - np.median(known[:: len(known) // 999 + 1]), 0)).var() * len(known))
