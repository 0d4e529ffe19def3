"""Several images, checked and placed before any work; and their job, once they are aligned."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from pisdask.calibration.diagnosis import Checks
from pisdask.calibration.noise.camera import NOTHING_GIVEN, Given
from pisdask.calibration.survey import Mapper
from pisdask.errors import InputError, gathered, warn
from pisdask.formats.file_names import full_name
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
from pisdask.inputs.several.joint_grid import joint_grid
from pisdask.inputs.several.member_psfs import MemberPsfs
from pisdask.inputs.several.members import open_members
from pisdask.inputs.several.naming import named_inputs
from pisdask.inputs.several.offsets_file import is_tile_configuration
from pisdask.inputs.several.origins import Origins
from pisdask.inputs.several.stated import Stated, check_scales, stated_places
from pisdask.joint.alignment import Alignment, Levels, Wanted, align, compared_pair
from pisdask.joint.frame import Frame
from pisdask.joint.overlaps import find_overlaps
from pisdask.joint.placement import Placement
from pisdask.joint.sensor import Sensor, measure_sensor, spread_over
from pisdask.monitor.events import Note
from pisdask.psf.prepare import Psf
from pisdask.psf.readers.base import is_file
from pisdask.psf.readers.per_channel import ChannelPsfs
from pisdask.regions import whole
from pisdask.settings.combining import COMBINING, Combining
from pisdask.settings.schema import MAP_NAMES, NONE, Settings, spread
from pisdask.settings.values import AUTO
from pisdask.solvers.loop import METHODS
from pisdask.storage.places import locate

_CAMERA = ("gain", "offset", "read_noise")
_OF_PSFS = ("psf_oversampling", "psf_recenter", "psf_refine", "psf_stretch", "psf_origin")
_OF_IMAGES = (*_CAMERA, *MAP_NAMES, "mask_bits", "nodata", "saturation", "padding", "axes", "hdu", "series")
_MOST_SHARED = 2 / 3  # of a field that its neighbour in a scan sees too
_TRIED_PAIRS = 6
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
            self.members = open_members(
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
        flat = any("exposure" in own.mosaic.decoder.names for own in self.members)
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
        for at, name in enumerate(_CAMERA):
            values = getattr(self.settings, name)
            if len(values) == len(self.members) and len(values) not in (self._layout.channels, len(found)):
                values = values[number : number + 1]
            channels = range(self._layout.channels) if len(values) == self._layout.channels else self._channels
            own = dict(zip(channels, spread(values, len(channels), name, "image, or one per channel"), strict=True))
            for channel, camera in found.items():
                camera[at] = own[channel]
        return {channel: (gain, offset, noise) for channel, (gain, offset, noise) in found.items()}

    def _frames(self, placements: Sequence[Placement], psfs: Sequence[Any], numbers: Sequence[int]) -> list[Frame]:
        return [Frame(self.members[n].reader(), placements[n], psfs[n]) for n in numbers]

    def _try_stages(self) -> None:
        """Files seldom say which way a stage runs. Another way is taken if more of a few overlaps match under it."""
        if not (self._wanted.scan and self._overlaps.pairs):
            return
        psfs, channel = self._psfs.stated(self.grid.placements), self._channels[0]
        first = self._frames(self.grid.placements, psfs, [0])
        sensor = measure_sensor(first, channel, NOTHING_GIVEN, Checks(False, False, False, False))
        rough = Alignment({channel: Levels((Sensor(photometry=sensor.photometry, level=sensor.level),))})
        pairs = [self._overlaps.pairs[n] for n in spread_over(len(self._overlaps.pairs), _TRIED_PAIRS)]

        def matches(stated: Stated) -> int:
            scale, found = np.diag(np.array(self._fine, float)), 0
            for pair in pairs:
                places = {n: stated.placements[n].then(scale, np.zeros(len(scale))) for n in pair}
                one, other = (
                    rough.exposure(Frame(self.members[n].reader(), places[n], psfs[n]), 0, channel) for n in pair
                )
                found += any(own.match for own in compared_pair(self._wanted, 1, (one, other)))
            return found

        if (matched := matches(self._stated)) < len(pairs):
            best, stated = max(
                ((matches(own), own) for own in self._stated.turned_stages(self.members[0].axes)),
                key=lambda own: own[0],
            )
            if best > matched and 3 * best >= len(pairs):
                self._place(stated)

    @property
    def files(self) -> list[Any]:
        """All that are read."""
        found = [*self.sources.values(), self.combining.grid, self.combining.offsets, self.combining.affines]
        names = {name for own in found for name in (own if isinstance(own, list) else [own]) if is_file(name)}
        return sorted(names - {"array", NONE})

    @cached_property
    def sources(self) -> dict[str, Any]:
        """By option, as `combine` would take them from any working folder."""

        psfs = [list(map(_named, own.psf)) for own in self.members]
        # As many PSFs as images would not say whether they are the images' or the channels'.
        widest = self._layout.channels if self._layout.channels == len(psfs) else max(map(len, psfs))
        alike = all(own == psfs[0] for own in psfs) and not 1 < len(psfs[0]) == len(psfs)
        found = {"input": [own.named.source if own.named.stem else "array" for own in self.members]}
        found["psf"] = psfs[0] if alike else [name for own in psfs for name in own * (widest // len(own))]
        for name in self._maps:
            given = (getattr(own.settings, name) for own in self.members)
            each = [_named(own[0] if name == "background" else own) for own in given]
            found[name] = each[:1] if len(set(each)) == 1 else each
        return found

    @cached_property
    def options(self) -> dict[str, Any]:
        """Those that concern the images, where they are set."""
        names = {*_OF_IMAGES, *_OF_PSFS} - {*MAP_NAMES, "psf_stretch"}
        found = self.settings.model_dump(mode="json", include=names, exclude_defaults=True) | self.combining.given()
        found |= {
            name: ["auto" if own is None else own for own in found[name]]
            for name in {*_CAMERA, "psf_oversampling", "oversample"} & found.keys()
        }
        found |= {
            name: full_name(found[name]) for name in ("offsets", "affines", "grid") if isinstance(found.get(name), str)
        }
        if any(self.settings.psf_stretch):
            found["psf_stretch"] = ["x".join(map(repr, own)) if own else "auto" for own in self.settings.psf_stretch]
        return {"offsets": str(self._configuration)} | found if self._configuration else found

    def digests(self) -> dict[str, digests.Digests]:
        """Of the pixels, the places and the PSFs, each under the option that names them."""
        names = dict.fromkeys(name for own in self.members for name in own.mosaic.decoder.names)
        layers = [dict(zip(own.mosaic.decoder.names, own.mosaic.layers, strict=True)) for own in self.members]
        found = {name: digests.of_several([own[name] for own in layers if name in own]) for name in names}
        places = (np.array([own.bounds for own in self.grid.placements]).round(2) + 0).tobytes()
        psfs = [own for psfs in self._psfs.stated(self.grid.placements) for own in psfs.values()]
        kernels = {own: digests.of_psf(own.psf) for own in set(psfs)}
        return found | {"offsets": [_hash(places)], "psf": [_hash("".join(kernels[own] for own in psfs).encode())]}

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        """All that decides the alignment."""
        names = {*_OF_IMAGES, *_OF_PSFS, *COMBINING} - {
            *MAP_NAMES,
            "offsets",
            "affines",
            "grid",
            "axes",
            "hdu",
            "series",
        }
        found = {name: self.options.get(name) for name in sorted(names)} | {"pixels": self.digests()}
        return found | {name: getattr(self.settings, name) for name in ("outliers", "correlation")}

    @cached_property
    def _mark(self) -> str:
        return _hash(json.dumps([self.fingerprint, self._channels], sort_keys=True).encode())

    def stage(self, folder: Path) -> None:
        self.members = [own.staged(folder / str(number)) for number, own in enumerate(self.members)]

    def has_aligned(self, alignment: Alignment | None) -> bool:
        return bool(alignment and alignment.of == self._mark)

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
            own = [*member.notes, *counted]
            found += [Note(note.topic, f"{member.named.label}: {note.text}", member is not first) for note in own]
        if count < (wanted := math.prod(self._fine)) and not self._stated.shape:
            found.append(
                Note(
                    "oversample",
                    f"{count} of the {wanted} dithered images that so fine a grid needs to hold new detail",
                )
            )
        return found

    def job(
        self,
        mapper: Mapper,
        known: Alignment | None = None,
        folder: Path | None = None,
        arrange: Callable[[Image], Image] | None = None,
        most_pairs: int | None = None,
    ) -> Job:
        """Aligns them, unless that is `known`. `folder` is for scratch, and `arrange` as in `assemble`."""
        placements, count = self.grid.placements, len(self.members)
        psfs, fits = self._psfs.fitted(self.members, placements, known.psf_fits if known else {}, mapper)
        frames, pairs = self._frames(placements, psfs, range(count)), self._overlaps.pairs
        pairs = [pairs[number] for number in spread_over(len(pairs), most_pairs or len(pairs))]
        alignment = known or replace(align(frames, pairs, self._wanted, mapper), psf_fits=fits, of=self._mark)
        quorum = 0 if self.settings.outliers else 2 if self._wanted.scan or len(self._fine) == 3 else 1
        coadd = Coadd(frames, alignment, self._layout, self._psfs.shared, quorum, folder)
        mosaic = coadd.mosaic(self.grid.image, self.members[0].image.pixels.file())
        own = (
            *{*_OF_IMAGES} - {"padding"},
            *_OF_PSFS * (not self._psfs.shared),
            *["background"] * ("background" in self._maps),
        )
        settings = self.settings.model_copy(update={name: Settings.model_fields[name].default for name in own})
        psf = self.members[0].psf if self._psfs.shared else [_common(coadd, channel) for channel in self._channels]
        with gathered(held_back=self._psfs.shared):  # the PSF's warnings were given
            sources = ChannelPsfs(psf, mosaic.image, settings, METHODS[settings.method].needs_one_psf)
            sources.check(mosaic, self._channels)
        wanted = replace(self._wanted, positions=self._wanted.positions and pairs == self._overlaps.pairs)
        rows = findings.rows_of([own.named.label for own in self.members], coadd)
        told = list(findings.notes_on(rows, coadd, wanted)), list(findings.warnings_on(rows, coadd, wanted))
        marks = (
            {DATA: mark}
            if (mark := digests.files_of_several([layer for own in self.members for layer in own.mosaic.layers]))
            else {}
        )
        origins = Origins(
            coadd, self.options, self.sources, self.fingerprint, self.digests, marks, rows, *told, placements[0].area
        )
        return replace(job_on(mosaic, sources, settings, (), arrange), origins=origins)


def _common(coadd: Coadd, channel: int) -> Psf:
    if common := coadd.coadders[channel].common:
        return replace(common.psf(), notes=("of the images together",))
    own = coadd.frames[0].psfs[channel]
    return Psf(own.mean, own.psf.notes, own=own.psf.own)


def _named(source: Any) -> str:
    if not isinstance(source, str):
        return AUTO if source is None else "array"
    return full_name(source) if is_file(source) and source != NONE else source


def _hash(data: bytes) -> str:
    return blake2b(data, digest_size=8).hexdigest()


def _warn_of_some(messages: Sequence[str]) -> None:
    distinct = list(dict.fromkeys(messages))
    for message in distinct[:_MOST_WARNINGS]:
        warn(message)
    if more := distinct[_MOST_WARNINGS:]:
        warn(f"there are {len(more)} more warnings on the images, of which the last is: {more[-1]}")
