"""Each image's PSFs, at the grid's sampling and turned onto it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pisdask.arrays import Kernel
from pisdask.calibration.survey import Mapper
from pisdask.errors import InputError, gathered, warn
from pisdask.images.metadata import Metadata
from pisdask.inputs.fitted_psfs import FittedPsfs
from pisdask.inputs.mosaic import Mosaic
from pisdask.inputs.several.geometry.joint_grid import finer
from pisdask.inputs.several.geometry.stated import Stated
from pisdask.inputs.several.members import Member
from pisdask.joint.frame import TurnedPsf, turned
from pisdask.joint.matching.alignment import in_batches
from pisdask.joint.placement import Placement
from pisdask.psf.blind.fitted import Fitted
from pisdask.psf.parametric import registry
from pisdask.psf.prepare import Psf
from pisdask.psf.readers.base import PsfInput
from pisdask.psf.readers.per_channel import ChannelPsfs
from pisdask.regions import Shape
from pisdask.tolerances import SAME_NUMBER

Fits = dict[int, Fitted]


@dataclass(frozen=True, eq=False)
class _Sampled:
    """A PSF with `fine` samples to a pixel. It is `upright` if it is that of a deskewed stack."""

    psf: Psf
    fine: Shape
    upright: bool = False


class MemberPsfs:
    """Making it prepares those that need no pixels, so that a bad one is refused before any work.

    It is `shared` if one PSF holds all over the grid. That is then fitted, if at all, to the combined image.
    """

    def __init__(
        self, members: Sequence[Member], stated: Stated, fine: Shape, channels: Sequence[int], scan: bool
    ) -> None:
        self._stated, self._fine, self._channels = stated, fine, channels
        self._read: dict[Hashable, tuple[ChannelPsfs, dict[int, _Sampled]]] = {}
        self._optics = [own.optics for own in members]
        for member, optics in zip(members, self._optics, strict=True):
            if optics not in self._read:
                try:
                    self._read[optics] = self._prepared(member)
                except InputError as error:
                    raise InputError(f"for {member.named.label}, {error}") from error
        given, _ = self._read[self._optics[0]]
        self._measured = any(own.reads_image for own in given.sources(members[0].mosaic, channels).values())
        straight = all(_is_straight(own.matrix) for own in stated.placements)
        local = any(own.on_detector for own in given.sources(members[0].mosaic, channels).values())
        alone = len(members) == 1 or scan or not (self._measured or members[0].settings.psf_refine)
        self.shared = len(self._read) == 1 and straight and alone and not local

    def _prepared(self, member: Member) -> tuple[ChannelPsfs, dict[int, _Sampled]]:
        given, found = ChannelPsfs(member.psf, member.image, member.settings), {}
        if (
            self._stated.skew is None and max(self._fine) == 1
        ):  # it finds the channels that the optics say too little of
            given.check(_described(member, member.image.meta, self._fine), self._channels)
        for channel, source in given.sources(member.mosaic, self._channels).items():
            if source.reads_image:  # for want of better, until it is measured
                rough = Psf(registry.model(f"gaussian:fwhm={'x'.join('2' * len(self._fine))}"))
                found[channel] = _Sampled(rough, (1,) * len(self._fine))
            else:
                found[channel] = self._sampled(member, given, source, channel)
        return given, found

    def _sampled(self, member: Member, given: ChannelPsfs, source: PsfInput, channel: int) -> _Sampled:
        fine, skew = (1,) * len(self._fine) if source.on_detector else self._fine, self._stated.skew
        mosaic = _described(member, member.image.meta, fine)
        if skew is not None and not source.model(mosaic, channel):  # a bead may have been scanned as the sample was
            with gathered(held_back=True) as told:
                psf = given.prepared(mosaic, self._channels, channel)
            scale = np.array(fine, float)
            if _tilt(turned(psf.kernel, skew * scale[:, None] / scale)) < _tilt(psf.kernel):
                for message in told:
                    warn(message)
                return _Sampled(replace(psf, notes=(*psf.notes, "sheared, as the raw stack is")), fine)
            given = ChannelPsfs(member.psf, member.image, member.settings)
        if skew is not None:
            mosaic = _described(member, self._stated.meta, fine)
        return _Sampled(given.prepared(mosaic, self._channels, channel), fine, skew is not None)

    def stated(self, placements: Sequence[Placement]) -> list[dict[int, TurnedPsf]]:
        """As they are known without a fit."""
        return self._turned([self._read[own][1] for own in self._optics], placements)

    def fitted(
        self, members: Sequence[Member], placements: Sequence[Placement], known: Mapping[int, Fits], mapper: Mapper
    ) -> tuple[list[dict[int, TurnedPsf]], dict[int, Fits]]:
        """With the fits by image, of which the `known` ones are not made again."""
        tasks = []
        for number, (member, optics) in enumerate(zip(members, self._optics, strict=True)):
            sources = self._read[optics][0].sources(member.mosaic, self._channels).values()
            if not self.shared and (member.settings.psf_refine or any(own.reads_image for own in sources)):
                tasks.append((number, member, known.get(number, {})))
        sampled, fits = [self._read[own][1] for own in self._optics], {}
        for (number, member, _), (psfs, own, told) in zip(
            tasks, in_batches(mapper, partial(_fit, self._channels), tasks), strict=True
        ):
            native = {channel: _Sampled(psfs[channel], (1,) * len(self._fine)) for channel in own}
            sampled[number], fits[number] = sampled[number] | native, own
            for message in told:
                warn(f"{member.named.label}: {message}")
        return self._turned(sampled, placements), fits

    def _turned(
        self, sampled: Sequence[dict[int, _Sampled]], placements: Sequence[Placement]
    ) -> list[dict[int, TurnedPsf]]:
        made: dict[tuple[_Sampled, bytes], TurnedPsf] = {}

        def of(own: _Sampled, placement: Placement) -> TurnedPsf:
            matrix = (
                placement.matrix @ np.linalg.inv(self._stated.skew)
                if own.upright and self._stated.skew is not None
                else placement.matrix
            )
            turn = None if _is_straight(matrix / own.fine) else (matrix / own.fine).round(3)
            if (key := (own, b"" if turn is None else turn.tobytes())) not in made:
                made[key] = TurnedPsf(own.psf, own.fine, turn)
            return made[key]

        pairs = zip(sampled, placements, strict=True)
        return [{channel: of(own, placement) for channel, own in psfs.items()} for psfs, placement in pairs]


def _fit(channels: Sequence[int], task: tuple[int, Member, Fits]) -> tuple[dict[int, Psf], Fits, list[str]]:
    _, member, known = task
    with gathered(held_back=True):  # of reading it, which were given
        given = ChannelPsfs(member.psf, member.image, member.settings)
    with gathered(held_back=True) as told:
        try:
            found = FittedPsfs(given, member.mosaic, channels, member.settings, known)
            return found.psfs, found.fits, told
        except InputError as error:
            raise InputError(f"for {member.named.label}, {error}") from None


def _described(member: Member, meta: Metadata, fine: Shape) -> Mosaic:
    """As a PSF's reader is to see it. Its pixels cannot be read."""
    factors = dict(zip(member.axes, fine, strict=True))
    shape = tuple(n * factors.get(axis, 1) for axis, n in zip(member.image.axes, member.image.shape, strict=True))
    image = replace(member.image, shape=shape, meta=finer(meta.replace(fits_header=None), factors))
    return Mosaic((image,), replace(member.mosaic.decoder, layout=replace(member.mosaic.layout, shape=shape)))


def _is_straight(matrix: Kernel) -> bool:
    return bool(np.abs(matrix - np.eye(len(matrix))).max() < SAME_NUMBER)


def _tilt(kernel: Kernel) -> float:
    """The greatest correlation between two axes in its core."""
    core = np.maximum(kernel - kernel.max() / 10, 0).ravel()
    moments = (
        np.cov(np.indices(kernel.shape).reshape(kernel.ndim, -1), aweights=core, ddof=0) + np.eye(kernel.ndim) / 12
    )
    return float(np.abs(moments / np.sqrt(np.outer(*[moments.diagonal()] * 2)) - np.eye(kernel.ndim)).max())
