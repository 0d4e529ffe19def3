"""Several images, checked and placed before any work; and their job, once they are aligned."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pisdask.calibration.noise.camera import NOTHING_GIVEN, Given
from pisdask.calibration.survey import Mapper
from pisdask.errors import InputError, gathered, warn
from pisdask.formats.reader_parts.optics import describe_optics
from pisdask.images.image import Image
from pisdask.inputs import digests
from pisdask.inputs.fitted_psfs import checks_of
from pisdask.inputs.job import Job, job_on
from pisdask.inputs.maps.census import count_bad_pixels
from pisdask.inputs.mosaic import DATA
from pisdask.inputs.region_option import parse_region
from pisdask.inputs.several import findings
from pisdask.inputs.several.coadd_layers import Coadd
from pisdask.inputs.several.geometry.joint_grid import joint_grid
from pisdask.inputs.several.geometry.offsets_file import is_tile_configuration
from pisdask.inputs.several.geometry.stage_trial import StageTrial
from pisdask.inputs.several.geometry.stated import Stated, check_scales, stated_places
from pisdask.inputs.several.identity import OF_IMAGES, OF_PSFS, Identity
from pisdask.inputs.several.member_psfs import MemberPsfs
from pisdask.inputs.several.members import open_members
from pisdask.inputs.several.naming import named_inputs
from pisdask.inputs.several.origins import Origins
from pisdask.joint.frame import Frame
from pisdask.joint.matching.alignment import Alignment, Wanted, align
from pisdask.joint.matching.overlaps import find_overlaps
from pisdask.joint.placement import Placement
from pisdask.joint.sensor import spread_over
from pisdask.monitor.events import Note
from pisdask.psf.prepare import Psf
from pisdask.psf.readers.per_channel import ChannelPsfs
from pisdask.regions import whole
from pisdask.settings.combining import Combining
from pisdask.settings.schema import CAMERA_NUMBERS, Settings, spread
from pisdask.solvers.loop import METHODS
from pisdask.storage.places import locate

_MOST_SHARED = 2 / 3  # of a field that its neighbour in a scan sees too
_MOST_WARNINGS, _MOST_COUNTED = 6, 16


class Combination:
    """`seen` gets each image and map before it is read. A pattern passes over the files that are to be `written`."""

    def __init__(
        self,
        inputs: Any,
        psfs: Any,
        options: tuple[Settings, Combining, Mapping[str, list[Any]]],
        seen: Callable[[Image], None] = lambda _: None,
        written: Sequence[Path] = (),
    ) -> None:
        (self.settings, self.combining, self._maps), self._psfs_given = options, psfs
        listed = inputs[0] if isinstance(inputs, list | tuple) and len(inputs) == 1 else inputs
        is_list = isinstance(listed, str | os.PathLike) and is_tile_configuration(locate(listed))
        self._configuration = locate(listed) if is_list else None
        with gathered(held_back=True) as told:
            self.members, self.held = open_members(
                named_inputs(inputs, self.settings, written), psfs, self._maps, self.settings, seen
            )
            self._fine = self._oversampling()
            self._place(stated_places(self.members, self.combining, self._configuration))
            if self._stated.on_stage and not self.combining.keep_positions:
                self._try_stages()
        _warn_of_some(told)
        if apart := [self.members[number].named.label for number in self._overlaps.apart]:
            raise InputError(
                f"by {self._stated.by}, {findings.some_of(apart)} do{'es' * (len(apart) == 1)} not overlap "
                f"{self.members[0].named.label} or its neighbours; combine each group by itself, or give --offsets"
            )

    def _oversampling(self) -> tuple[int, ...]:
        given = spread(self.combining.oversample, len(self.members[0].axes), "oversample", "blurred axis")
        return tuple(n or 1 for n in given)

    def _place(self, stated: Stated) -> None:
        first, placements = self.members[0], stated.placements
        check_scales(self.members, placements)
        self._stated, self._overlaps = stated, find_overlaps(placements)
        self.grid = joint_grid(self.members, stated, self._fine)
        self._layout = replace(first.mosaic.layout, shape=self.grid.image.shape)
        self._channels = self._layout.channels_in(parse_region(self.settings.region, self.grid.image))
        alike = all(
            own.shape == placements[0].shape and np.allclose(own.matrix, placements[0].matrix) for own in placements
        )
        cameras = [self._camera(number) for number in range(len(self.members))]
        same = alike and not stated.on_sky and all(own == cameras[0] for own in cameras)
        scan = same and len(placements) > 1 and self._overlaps.share < _MOST_SHARED
        flat = any({"exposure", "flat"} & {*own.mosaic.decoder.names} for own in self.members)
        shading = scan and not flat and self.combining.shading is None and first.axes[-2:] == ("y", "x")
        kept = self.combining.keep_positions, self.combining.keep_levels
        self._wanted = Wanted(
            cameras, checks_of(self.settings), scan, bool(stated.by), not kept[0], not kept[1], shading
        )
        if not hasattr(self, "_psfs"):
            self._psfs = MemberPsfs(self.members, stated, self._fine, self._channels, scan)

    def _camera(self, number: int) -> dict[int, Given]:
        """Of one image. Each option has one value, one for each channel, or else one for each image."""
        found = {channel: list(NOTHING_GIVEN) for channel in self._channels}
        for at, name in enumerate(CAMERA_NUMBERS):
            values = getattr(self.members[number].settings, name)
            if len(values) == len(self.members) and len(values) not in (self._layout.channels, len(found)):
                values = values[number : number + 1]
            channels = range(self._layout.channels) if len(values) == self._layout.channels else self._channels
            own = dict(zip(channels, spread(values, len(channels), name, "image, or one per channel"), strict=True))
            for channel, camera in found.items():
                camera[at] = self.members[number].mosaic.decoder.frames.number(name, channel, own[channel])
        return {channel: (gain, offset, noise) for channel, (gain, offset, noise) in found.items()}

    def _frames(self, placements: Sequence[Placement], psfs: Sequence[Any], numbers: Sequence[int]) -> list[Frame]:
        return [Frame(self.members[n].reader(), placements[n], psfs[n]) for n in numbers]

    def _try_stages(self) -> None:
        if self._wanted.scan and self._overlaps.pairs:
            frames = self._frames(
                self.grid.placements, self._psfs.stated(self.grid.placements), range(len(self.members))
            )
            trial = StageTrial(frames, self._overlaps.pairs, self._wanted, self._fine)
            if turned := trial.better_than(self._stated, self.members[0].axes):
                self._place(turned)

    @cached_property
    def identity(self) -> Identity:
        places = self.grid.placements
        options = self.settings, self.combining, tuple(self._maps)
        return Identity(self.members, *options, self._configuration, self._channels, places, self._psfs.stated(places))

    def stage(self, folder: Path) -> None:
        self.members = [own.staged(folder / str(number)) for number, own in enumerate(self.members)]
        vars(self).pop("identity", None)

    def has_aligned(self, alignment: Alignment | None) -> bool:
        return bool(alignment and alignment.of == self.identity.mark)

    def notes(self) -> list[Note]:
        """On the images as they are stated. It reads their maps, and refuses one that leaves nothing."""
        first, count = self.members[0], len(self.members)
        kind = "fields of a scan" if self._wanted.scan else "images"
        by = f"placed by {self._stated.by}" if self._stated.by else "without positions, so taken to show one field"
        found = [Note("images", f"{count} {kind}, {by}")] if count > 1 else []
        found += [Note("optics", text) for text in [describe_optics(first.image.meta)] if text]
        for member in self.members[:_MOST_COUNTED]:
            try:
                counted = count_bad_pixels(member.mosaic, whole(member.image.shape), member.settings)
            except InputError as error:
                raise InputError(f"for {member.named.label}, {error}") from None
            own = [*member.notes, *member.mosaic.decoder.frames.notes, *counted]
            found += [Note(note.topic, f"{member.named.label}: {note.text}", member is not first) for note in own]
        if count < (wanted := math.prod(self._fine)) and not self._stated.shape:
            text = f"{count} of the {wanted} dithered images that so fine a grid needs to hold new detail"
            found.append(Note("oversample", text))
        return found

    def job(
        self,
        mapper: Mapper,
        known: Alignment | None = None,
        folder: Path | None = None,
        arrange: Callable[[Image], Image] | None = None,
        most_pairs: int | None = None,
    ) -> Job:
        """Aligns them, unless that is `known`. `folder` is for scratch, and `arrange` as in `assemble`.

        A dry run compares only so many pairs, and if that leaves some out, it also tunes on less.
        """
        placements, count = self.grid.placements, len(self.members)
        psfs, fits = self._psfs.fitted(self.members, placements, known.psf_fits if known else {}, mapper)
        frames, pairs = self._frames(placements, psfs, range(count)), self._overlaps.pairs
        pairs = [pairs[number] for number in spread_over(len(pairs), most_pairs or len(pairs))]
        alignment = known or replace(align(frames, pairs, self._wanted, mapper), psf_fits=fits, of=self.identity.mark)
        quorum = 0 if self.settings.outliers else 2 if self._wanted.scan or len(self._fine) == 3 else 1
        coadd = Coadd(frames, alignment, self._layout, self._psfs.shared, quorum, folder)
        mosaic = coadd.mosaic(self.grid.image, self.members[0].image.pixels.file())
        spent = {*OF_IMAGES, *self._maps, *(() if self._psfs.shared else OF_PSFS)} - {"padding"}
        settings = self.settings.model_copy(update={name: Settings.model_fields[name].default for name in spent})
        psf = self.members[0].psf if self._psfs.shared else [_common(coadd, channel) for channel in self._channels]
        with gathered(held_back=self._psfs.shared):  # the PSF's warnings were given
            sources = ChannelPsfs(psf, mosaic.image, settings, METHODS[settings.method].needs_one_psf)
            sources.check(mosaic, self._channels)
        sketchy = pairs != self._overlaps.pairs
        wanted = replace(self._wanted, positions=self._wanted.positions and not sketchy)
        rows = findings.rows_of([own.named.label for own in self.members], coadd)
        told = list(findings.notes_on(rows, coadd, wanted)), list(findings.warnings_on(rows, coadd, wanted))
        if sketchy:
            text = f"{len(pairs)} of the {len(self._overlaps.pairs)} overlaps were compared, so its figures are rough"
            told[0].append(Note("dry run", text))
        mark = digests.files_of_several([layer for own in self.members for layer in own.mosaic.layers])
        origins = Origins(coadd, self.identity, {DATA: mark} if mark else {}, rows, *told, placements[0].area)
        job = job_on(mosaic, sources, settings, (), arrange)
        requests = {channel: replace(own, sketchy=sketchy) for channel, own in job.requests.items()}
        return replace(job, requests=requests, origins=origins)


def _common(coadd: Coadd, channel: int) -> Psf:
    if passed := next((own.psfs[channel].psf for own in coadd.frames if own.psfs[channel].psf.unchanged), None):
        return passed
    if common := coadd.coadders[channel].common:
        return replace(common.psf(), notes=("of the images together",))
    own = coadd.frames[0].psfs[channel]
    return Psf(own.mean, own.psf.notes, own=own.psf.own)


def _warn_of_some(messages: Sequence[str]) -> None:
    distinct = list(dict.fromkeys(messages))
    for message in distinct[:_MOST_WARNINGS]:
        warn(message)
    if more := distinct[_MOST_WARNINGS:]:
        warn(f"there are {len(more)} more warnings on the images, of which the last is: {more[-1]}")
