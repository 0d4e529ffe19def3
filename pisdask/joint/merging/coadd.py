"""The one image that several amount to, in a box of the grid.

It is the `y` that best explains them all as `sampled(filter * y)`, by weighted least squares. Where every image sees a
place, the first step reaches it, and its noise is white. The others mend edges, gaps and aliasing. Each step is a
fixed, local filter, so boxes agree without blending.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # loads its slow subpackages on first use

from pisdask import regions
from pisdask.arrays import Flags, Floats, Kernel
from pisdask.joint.exposure import Exposure, convolved, filled, smoothed
from pisdask.joint.merging.common_psf import UNEVEN, CommonPsf, Filter, Target
from pisdask.joint.merging.intruders import Witnesses
from pisdask.operators.blur.fft.blocks import FftConvolver, KeptTransfers
from pisdask.operators.blur.separable import filtered
from pisdask.operators.resampling import REACH, Warp
from pisdask.regions import Region, Shape

_HELD = 9 * 2**18  # pixels. Further images are read again for each step, so that memory stays bounded.
_FILTERS = 16  # that are kept
_MARGIN = 16  # pixels around a box, besides the filters' reach
_STEPS = (2, 4, 12)  # for one PSF, for several, and for images with coarser pixels than the grid's
_SEEN = 2 / 5  # of an image, from which a pixel of the grid has data
_SPARSE = 5 / 4  # pixels of the grid, from which an image's are coarser
_transfers = KeptTransfers(2**24)  # each image has its own, so a larger store would fill as images are added


@dataclass(frozen=True, eq=False)
class Coadded:
    """`weight` is the inverse variance of `values`, and `coverage` counts the images that they come from.

    Where that is 0, some image has a bad pixel `there`, or the place is only `inside` one, or not even that.
    `clipped` values are a lower limit. Where one image had an outlier, the pixel was `hit`.
    `sharpness` is the weighted mean of their PSFs' sums of squares. Where that is `uneven`, the PSF is not quite right.
    """

    values: Floats
    weight: Floats
    coverage: Floats
    there: Flags
    inside: Flags
    clipped: Flags
    hit: Flags
    uneven: Flags
    sharpness: Floats


class _Piece:
    """An image within a box. `at` is its footprint there."""

    def __init__(self, exposure: Exposure, plane: int, box: Region, part: Region, foot: Region) -> None:
        self.exposure, self.at, self._foot = exposure, regions.within(foot, box), foot
        self.samples, self._onto = exposure.samples(plane, part), exposure.placement.onto_grid(part, foot)

    @cached_property
    def sampler(self) -> Warp:
        """From an array on its footprint."""
        return self.exposure.placement.from_grid(self.samples.part, self._foot)

    def blended(self, *arrays: Floats) -> Floats:
        return self._onto.blend(*arrays)

    @cached_property
    def heard(self) -> Floats:
        """Its weighted values on the grid, their weight, and the share of good pixels."""
        own = self.samples
        found = self.blended(own.weight * own.values, own.weight, own.weight > 0)
        found[:2] /= np.float32(self.exposure.placement.area)
        return found

    def leave_out(self, share: Floats) -> None:
        """Of each pixel of its footprint."""
        weight = self.samples.weight * np.maximum(1 - self.sampler.blend(share)[0], 0)
        self.samples = replace(self.samples, weight=weight)
        vars(self).pop("heard", None)

    @cached_property
    def weight(self) -> Floats:
        """Of its own pixels, but 0 for those that lie outside the box."""
        inside = self.sampler.blend(np.ones(regions.extent(self._foot), np.float32))[0] > 1 / 3
        return np.asarray(self.samples.weight * inside)


class _Pieces:
    """Those of all images that reach a box, one at a time."""

    def __init__(self, exposures: Sequence[Exposure], plane: int, box: Region) -> None:
        self._plane, self._box, self.shape = plane, box, regions.extent(box)
        feet = ((own, own.placement.footprint(box)) for own in exposures)
        parts = ((own, own.placement.seeing(foot), foot) for own, foot in feet if min(regions.extent(foot)))
        self._parts = [own for own in parts if min(regions.extent(own[1]))]
        self._held: dict[int, _Piece] = {}
        self._room = _HELD
        self._left_out: dict[int, tuple[Kernel, Floats]] = {}

    def __len__(self) -> int:
        return len(self._parts)

    def __iter__(self) -> Iterator[_Piece]:
        for number, (exposure, part, foot) in enumerate(self._parts):
            if not (piece := self._held.get(number)):
                piece = _Piece(exposure, self._plane, self._box, part, foot)
                if number in self._left_out:
                    share = np.zeros(regions.extent(foot), np.float32)
                    share.put(*self._left_out[number])
                    piece.leave_out(share)
                if (size := max(math.prod(regions.extent(own)) for own in (part, foot))) <= self._room:
                    self._held[number], self._room = piece, self._room - size
            yield piece

    def without_intruders(self, witnesses: Witnesses) -> Iterator[tuple[_Piece, Floats | None]]:
        """Each with the share of its footprint that is left out from now on."""
        for piece in self:
            witnesses.hear(piece.exposure, piece.at, *piece.heard)
            if piece.samples.clipped.any():
                witnesses.doubt(piece.at, piece.blended(piece.samples.clipped)[0])
        judging = witnesses.close()
        for number, piece in enumerate(self):
            share = witnesses.intruding(piece.exposure, piece.at, *piece.heard) if judging else None
            if share is not None:
                self._left_out[number] = (at := np.flatnonzero(share)), share.ravel()[at]
                piece.leave_out(share)
            yield piece, share


@dataclass(frozen=True, eq=False)
class Coadder:
    """For one channel. `common` is None where all images have one PSF. `variances` are those of the widest.

    It takes `quorum` images to overrule another, and with 0 none ever is. `steps` is the coarsest image's.
    """

    common: CommonPsf | None
    variances: Kernel
    steps: Kernel
    quorum: int

    @property
    def margins(self) -> Shape:
        radii = np.array(self.common.radii if self.common else 0)
        return tuple(
            np.ceil(radii + (_MARGIN if len(self.steps) == 2 else 2 * REACH) * np.maximum(self.steps, 1) ** (1 / 2))
            .astype(int)
            .tolist()
        )

    def __call__(self, exposures: Sequence[Exposure], plane: int, core: Region) -> Coadded:
        """`exposures` are all that may reach within the `margins` of `core`."""
        reach = np.array([own.placement.bounds for own in exposures] or [np.array([[p.start for p in core]] * 2)])
        ends = zip(core, self.margins, reach[:, 0].min(0) - REACH, reach[:, 1].max(0) + REACH + 1, strict=True)
        box = tuple(
            slice(max(p.start - n, min(int(a), p.start)), min(p.stop + n, max(int(b), p.stop))) for p, n, a, b in ends
        )
        pieces, inner = _Pieces(exposures, plane, box), regions.within(core, box)
        start = self._mean(pieces)
        found = Coadded(*(own[inner] for own in vars(start).values()))
        if not found.coverage.any():
            return found
        if not self.common:
            return replace(found, values=self._solved(pieces, start, None)[inner])
        nodes = [(self.common.target(node), self.common.cell(node), share) for node, share in self.common.around(core)]
        ratio = found.sharpness / sum(share * np.float32(target.sharpness) for target, _, share in nodes)
        values = sum(share * self._solved(pieces, start, (target, cell))[inner] for target, cell, share in nodes)
        uneven = (np.abs(ratio - 1) > UNEVEN / 2) & (found.coverage > 0)
        # Where only blurrier images see a place, matching them has raised its noise.
        return replace(found, values=np.asarray(values), weight=found.weight * np.minimum(ratio, 1), uneven=uneven)

    def _mean(self, pieces: _Pieces) -> Coadded:
        """The plain weighted one, without holes."""
        sums, floor = np.zeros((3, *pieces.shape), np.float32), np.zeros((2, *pieces.shape), np.float32)
        there, inside, hit, sharpness, usual = np.zeros((5, *pieces.shape), np.float32)
        judged = self.quorum and len(pieces) > self.quorum
        witnesses = Witnesses(pieces.shape, self.variances + 1, self.quorum) if judged else None
        for piece, left_out in pieces.without_intruders(witnesses) if witnesses else ((own, None) for own in pieces):
            own, at = piece.samples, piece.at
            sums[:, *at] += piece.heard
            seen, spanned, struck = piece.blended(own.there, np.ones_like(own.hit), own.hit)
            there[at] += seen
            inside[at] += spanned
            hit[at] += struck if left_out is None else np.maximum(struck, left_out * seen)
            usual[at] += (seen := seen * np.float32(piece.exposure.weight))
            sharpness[at] += seen * np.float32(piece.exposure.psf.sharpness)
            if own.clipped.any():
                floor[:, *at] += piece.blended(own.values * own.clipped, own.clipped)
        total, weight, coverage = sums
        clipped = (floor[1] > 1 / 100) & (coverage < 9 / 10)
        good = (coverage > _SEEN) & (weight > 0) & ~clipped
        with np.errstate(all="ignore"):
            values, sharpness = total / weight, np.nan_to_num(sharpness / usual)
            if clipped.any():
                values[clipped] = ((np.nan_to_num(values) * coverage + floor[0]) / (coverage + floor[1]))[clipped]
        flags = there > _SEEN, inside > _SEEN, clipped, hit > 1 / 3, np.zeros_like(good)
        return Coadded(filled(values, good | clipped), weight, coverage * good, *flags, sharpness)

    def _solved(self, pieces: _Pieces, start: Coadded, node: tuple[Target, Region] | None) -> Floats:
        """By Richardson's iteration, with Nesterov's momentum."""
        sparse = self.steps.max() > _SPARSE
        values, ahead, filters = start.values, start.values, dict[Exposure, Filter]()
        bound = start.weight
        for number in range(_STEPS[2 if sparse else bool(node)]):
            slope, gains = np.zeros(pieces.shape, np.float32), np.zeros((), np.float32)
            for piece in pieces:
                exposure, own = piece.exposure, None
                if node:
                    own = filters.get(exposure) or node[0].filter_to(exposure.frame.psf_in(exposure.channel, node[1]))
                    if len(filters) < _FILTERS:
                        filters[exposure] = own
                    if not number:
                        gains = gains if gains.ndim else np.zeros((len(own.gains), *pieces.shape), np.float32)
                        for layer, gain in zip(gains, own.gains.astype(np.float32), strict=True):
                            layer[piece.at] += gain * piece.heard[1]
                _add_slope(piece, ahead, own, slope)
            if not number:
                bound = gains.max(0) if node else bound
                with np.errstate(all="ignore"):
                    pace = np.where(start.coverage > 0, 1 / np.maximum(bound, smoothed(bound, 2)), np.float32(0))
            before, values = values, ahead + pace * slope
            ahead = values + np.float32(number / (number + 3)) * (values - before)
        return convolved(values, node[0].finish) if node and node[0].finish is not None else values


def _add_slope(piece: _Piece, values: Floats, own: Filter | None, slope: Floats) -> None:
    """Of its squared residuals. Coarse pixels are spread over the gaps between them, which bounds the step."""
    part, kernel = piece.at, own.kernel if own else np.ones((1,) * values.ndim)
    if shift := piece.sampler.shift if own else None:  # one convolution then does it all
        kernel = scipy.signal.fftconvolve(kernel, shift[1])
        part = tuple(
            slice(at.start + n, at.start + n + side)
            for at, n, side in zip(part, shift[0], piece.sampler.shape, strict=True)
        )
    outer = tuple(slice(at.start - n // 2, at.stop + n // 2) for at, n in zip(part, kernel.shape, strict=True))
    held = regions.grown(outer, [0] * values.ndim, values.shape)
    scene = np.pad(
        values[held], [(h.start - o.start, o.stop - h.stop) for h, o in zip(held, outer, strict=True)], "edge"
    )
    inner, whole, blurred = regions.within(part, outer), regions.whole(scene.shape), scene
    if kernel.size > 1:
        FftConvolver(kernel, whole, inner, 1, _transfers)(scene, blurred := np.empty_like(scene))
    seen = blurred[inner] if shift else piece.sampler.read(blurred[inner])
    left = (piece.samples.weight if shift else piece.weight) * (piece.samples.values - seen)
    back = left if shift else piece.sampler.spread(left, regions.extent(part))
    if (steps := piece.exposure.placement.steps).max() > _SPARSE:
        back = filtered(back, [_tent(step) for step in steps.tolist()])
    blurred[inner] = back
    if kernel.size > 1:
        FftConvolver(kernel, inner, whole, -1, _transfers)(blurred, scene)
    slope[held] += scene[regions.within(held, outer)]


def _tent(step: float) -> Kernel:
    taps = np.maximum(1 - np.abs(np.arange(-math.ceil(step) + 1, math.ceil(step))) / step, 0)
    return np.asarray(taps / taps.sum())
