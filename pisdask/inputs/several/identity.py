"""What a run stores of its images, to know them again and to repeat its command."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from pisdask.formats.file_names import full_name
from pisdask.inputs import digests
from pisdask.inputs.camera.frames import camera_files, frames_in, named_frames
from pisdask.inputs.several.members import Member
from pisdask.joint.frame import TurnedPsf
from pisdask.joint.placement import Placement
from pisdask.psf.readers.base import is_file
from pisdask.settings.combining import COMBINING, Combining
from pisdask.settings.schema import CAMERA_NAMES, CAMERA_NUMBERS, MAP_NAMES, NONE, Settings
from pisdask.settings.values import AUTO

# The options that concern each image rather than the one that they amount to.
OF_PSFS = ("psf_oversampling", "psf_recenter", "psf_refine", "psf_stretch", "psf_origin")
OF_IMAGES = (
    *CAMERA_NAMES,
    *MAP_NAMES,
    "mask_bits",
    "nodata",
    "saturation",
    "stripes",
    "padding",
    "axes",
    "hdu",
    "series",
)
_OF_PLACES = ("offsets", "affines", "grid")


@dataclass(frozen=True, eq=False)
class Identity:
    """`maps` are the options that named one. `configuration` is a TileConfiguration.txt that was the input."""

    members: Sequence[Member]
    settings: Settings
    combining: Combining
    maps: Sequence[str]
    configuration: Path | None
    channels: Sequence[int]
    placements: Sequence[Placement]
    psfs: Sequence[Mapping[int, TurnedPsf]]

    @property
    def files(self) -> list[Any]:
        """All that are read."""
        found = [
            *(own for name, own in self.sources.items() if name not in CAMERA_NAMES),
            *(getattr(self.combining, name) for name in _OF_PLACES),
        ]
        names = {name for own in found for name in (own if isinstance(own, list) else [own]) if is_file(name)}
        names |= {
            file
            for own in {repr(own.settings.flat + own.settings.dark): own for own in self.members}.values()
            for file in camera_files(own.settings)
        }
        return sorted(names - {"array", NONE})

    @cached_property
    def sources(self) -> dict[str, Any]:
        """By option, as `combine` would take them from any working folder."""
        psfs, channels = [list(map(_named, own.psf)) for own in self.members], self.members[0].mosaic.layout.channels
        # As many PSFs as images would not say whether they are the images' or the channels'.
        widest = channels if channels == len(psfs) else max(map(len, psfs))
        alike = all(own == psfs[0] for own in psfs) and not 1 < len(psfs[0]) == len(psfs)
        found = {"input": [own.named.source if own.named.stem else "array" for own in self.members]}
        found["psf"] = psfs[0] if alike else [name for own in psfs for name in own * (widest // len(own))]
        for name in self.maps:
            given = (getattr(own.settings, name) for own in self.members)
            each = [_named(own[0] if name == "background" else own) for own in given]
            found[name] = each[:1] if len(set(each)) == 1 else each
        return found | named_frames(self.settings, full_name)

    @cached_property
    def options(self) -> dict[str, Any]:
        """Those that concern the images, where they are set."""
        names = {*OF_IMAGES, *OF_PSFS} - {*MAP_NAMES, *frames_in(self.settings), "psf_stretch"}
        found = self.settings.model_dump(mode="json", include=names, exclude_defaults=True) | self.combining.given()
        for name in {*CAMERA_NUMBERS, "psf_oversampling", "oversample"} & found.keys():
            found[name] = [AUTO if own is None else own for own in found[name]]
        found |= {name: full_name(found[name]) for name in _OF_PLACES if isinstance(found.get(name), str)}
        if any(self.settings.psf_stretch):
            found["psf_stretch"] = ["x".join(map(repr, own)) if own else AUTO for own in self.settings.psf_stretch]
        return {"offsets": str(self.configuration)} | found if self.configuration else found

    def digests(self) -> dict[str, digests.Digests]:
        """Of the pixels, the places and the PSFs, each under the option that names them."""
        names = dict.fromkeys(name for own in self.members for name in own.mosaic.decoder.names)
        layers = [dict(zip(own.mosaic.decoder.names, own.mosaic.layers, strict=True)) for own in self.members]
        found = {name: digests.of_several([own[name] for own in layers if name in own]) for name in names}
        places = (np.array([own.bounds for own in self.placements]).round(2) + 0).tobytes()
        psfs = [own for psfs in self.psfs for own in psfs.values()]
        kernels = {own: digests.of_psf(own.psf) for own in set(psfs)}
        return found | {"offsets": [_hash(places)], "psf": [_hash("".join(kernels[own] for own in psfs).encode())]}

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        """All that decides the alignment."""
        names = {*OF_IMAGES, *OF_PSFS, *COMBINING} - {*MAP_NAMES, *_OF_PLACES, "axes", "hdu", "series"}
        found = {name: self.options.get(name) for name in sorted(names)} | {"pixels": self.digests()}
        return found | {name: getattr(self.settings, name) for name in ("outliers", "correlation")}

    @cached_property
    def mark(self) -> str:
        return _hash(json.dumps([self.fingerprint, self.channels], sort_keys=True).encode())


def _named(source: Any) -> str:
    if not isinstance(source, str):
        return AUTO if source is None else "array"
    return full_name(source) if is_file(source) and source != NONE else source


def _hash(data: bytes) -> str:
    return blake2b(data, digest_size=8).hexdigest()
