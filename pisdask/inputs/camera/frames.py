"""A camera's frames, checked and made into the layers that a `Pattern` is read from."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from pisdask.arrays import Floats
from pisdask.calibration.detector.pattern import FrameLevels, Pattern
from pisdask.calibration.noise.camera import rounded
from pisdask.errors import InputError, reason, warn
from pisdask.formats.reader_parts.optics import number
from pisdask.images.image import Image
from pisdask.images.layout import Layout
from pisdask.images.metadata import Metadata, card_of
from pisdask.inputs.camera.masters import ByChannel, Master
from pisdask.inputs.camera.stacks import files_of, masters_of
from pisdask.monitor.events import Note
from pisdask.settings.frames import is_frames
from pisdask.settings.schema import CAMERA_NAMES, CAMERA_NUMBERS, NONE, Settings, flag
from pisdask.settings.values import AUTO
from pisdask.significance import MAD, SIGNIFICANT

_NORMALISED = 10  # no camera writes a flat with a lower level
_PILED = 1 / 100  # of a flat's pixels at its highest value, from which it is saturated
_SAME_TIME = 0.1  # the share by which exposure times may differ
_NEUTRAL = {"dark": 0.0, "offset": 0.0, "flat": 1.0, "gain": 1.0, "read_noise": 1.0}
_flats: dict[str, tuple[tuple[float, ...], bool, float | None]] = {}  # the fields of a plate or a scan share theirs


@dataclass(frozen=True)
class CameraFrames:
    """By channel: the `levels`, and the `usual` value of each option that its frames decide."""

    levels: tuple[FrameLevels, ...] = ()
    usual: Mapping[str, tuple[float | None, ...]] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def pattern(self, layers: Mapping[str, Floats], channel: int) -> Pattern | None:
        if not self.levels:
            return None
        zeros = [layers[name] for name in ("dark", "offset") if name in layers]
        zero = zeros[0] + zeros[1] if len(zeros) > 1 else next(iter(zeros), None)
        return Pattern(self.levels[channel], zero, layers.get("flat"), layers.get("gain"), layers.get("read_noise"))

    def number(self, name: str, channel: int, given: Any) -> float | None:
        """The value of --gain, --offset or --read-noise for the camera that is left once its pattern is out."""
        usual = self.usual[name][channel] if name in self.usual else None
        return given if usual is None else usual


def frames_in(settings: Settings) -> dict[str, tuple[Any, ...]]:
    """The options that name any frames, each with all its values."""
    return {name: values for name in CAMERA_NAMES if any(map(is_frames, values := getattr(settings, name)))}


def camera_files(settings: Settings) -> list[str]:
    named = ((name, own) for name, values in frames_in(settings).items() for own in values if isinstance(own, str))
    return [file for name, own in named for file in files_of(own, name)]


def named_frames(settings: Settings, name_of: Callable[[str], str] = str) -> dict[str, Any]:
    """Those options as they would be typed, with `array` for what was no file."""

    def text(name: str, value: Any) -> Any:
        if value is None:
            return AUTO if name in CAMERA_NUMBERS else NONE
        return name_of(value) if isinstance(value, str) else "array" if is_frames(value) else str(value)

    return {name: [text(name, own) for own in values] for name, values in frames_in(settings).items()}


def open_frames(image: Image, layout: Layout, settings: Settings) -> tuple[dict[str, Image], CameraFrames]:
    """The layers on the image's axes, by name."""
    masters = {name: masters_of(name, values, image, layout) for name, values in frames_in(settings).items()}
    if not masters:
        return {}, CameraFrames()
    if "dark" in masters and any(value and not is_frames(value) for value in settings.offset):
        warn("--offset has no effect where there is a --dark, which holds the offset and is subtracted")
    one_of = cache(partial(_of_channel, _seconds(image.meta)))  # channels often share their frames
    found = [one_of(**{name: own[n] for name, own in masters.items()}) for n in range(layout.channels)]
    for own, offset in zip(found, itertools.cycle(settings.offset)):
        if isinstance(offset, float) and offset * own.levels.pedestal > 9 / 10:
            raise InputError(
                f"--flat has a median of {1 / own.levels.pedestal:.4g}, which is hardly any light above --offset "
                f"{offset:g}; give frames of an evenly lit field, and check that they are not the darks"
            )
    axes = (*(image.axes[axis] for axis in layout.channel_axes), "y", "x")
    shape, layers = tuple(map(image.length, axes)), {}
    for name in (name for name in masters if any(name in own.planes for own in found)):
        pixels = ByChannel(tuple(own.planes.get(name) for own in found), _NEUTRAL[name], shape[:-2])
        layers[name] = Image(pixels, shape, np.dtype(np.float32), axes, (1,) * len(shape)).arranged(image.axes)
    usual = {name: tuple(own.usual.get(name) for own in found) for name in CAMERA_NUMBERS}
    alike = all(own is found[0] for own in found)
    texts = [
        own.text if alike else f"channel {n}: {own.text}"
        for n, own in enumerate(found[:1] if alike else found)
        if own.text
    ]
    return layers, CameraFrames(
        tuple(own.levels for own in found), usual, tuple(Note("camera", text) for text in texts)
    )


@dataclass
class _Channel:
    planes: dict[str, tuple[Master, float, float]] = field(default_factory=dict)
    usual: dict[str, float] = field(default_factory=dict)
    levels: FrameLevels = field(default_factory=FrameLevels)
    text: str = ""


def _of_channel(seconds: float, **masters: Master | None) -> _Channel:
    """`seconds` is the image's exposure time."""
    found, said = _Channel(), []
    dark, bias = masters.get("dark"), masters.get("offset")
    if dark:
        sample = _sample("dark", dark)
        warm = SIGNIFICANT * MAD * float(np.nanmedian(np.abs(np.diff(sample))))
        found.planes["dark"], found.usual["offset"], found.levels = (dark, 0, 1), 0.0, FrameLevels(warm=warm)
        said.append(f"{_counted(dark, 'dark')} at {np.nanmedian(sample):.5g}, subtracted")
        _check_time(dark, seconds)
    for name in ("offset", "gain", "read_noise"):
        if (master := masters.get(name)) and not (name == "offset" and dark):
            found.usual[name] = usual = rounded(float(np.nanmedian(sample := _sample(name, master))))
            if name != "offset" and not (usual > 0 and np.nanmin(sample) >= 0):
                raise InputError(
                    f"{flag(name)} has a median of {usual:g} and values down to {np.nanmin(sample):g}; give a map "
                    "of positive values"
                )
            found.planes[name] = (master, usual, 1) if name == "offset" else (master, 0, usual)
            said.append(f"a map of {flag(name)} around {usual:g}")
    if flat := masters.get("flat"):
        flat, found.levels = _scaled(flat, bias or dark, found.levels)
        found.planes["flat"] = flat, 0, 1
        said.append(f"{_counted(flat, 'flat')} at {np.median(flat.levels):.5g}, scaled to a median of 1")
    return replace(found, levels=replace(found.levels, offset=found.usual.get("offset")), text="; ".join(said))


def _counted(master: Master, kind: str) -> str:
    return f"the mean of {master.count} {kind}s" if master.count > 1 else f"one {kind}"


def _sample(name: str, master: Master, mean: bool = True) -> Floats:
    """Rows of the master, or else of each frame."""
    try:
        rows = np.concatenate([master.read(own) if mean else master.frames(own) for own in master.sampled_rows()], -2)
    except Exception as error:  # each reader and codec has its own errors
        raise InputError(f"{flag(name)} cannot be read ({reason(error)}); mend it or leave it out") from error
    if not np.isfinite(rows).any((-2, -1)).all():
        raise InputError(f"{flag(name)} has a frame without any finite value; give other frames")
    return rows


def _scaled(flat: Master, less: Master | None, levels: FrameLevels) -> tuple[Master, FrameLevels]:
    """Each frame to a median of 1, since the light may fade between them. A normalised one has no offset left."""
    if (token := f"{flat.token} over {less and less.token}") not in _flats:
        _flats[token] = _measured(flat, less)
    medians, is_raw, top = _flats[token]
    if top is not None:
        warn(f"--flat is saturated at {top:g}, so it corrects those pixels too little; take it with less light")
    flat = replace(flat, less=less if is_raw else None, levels=medians, token=token)
    pedestal = 0.0 if less else len(medians) / sum(medians)
    return flat, replace(levels, flat_sum=sum(medians), pedestal=pedestal) if is_raw else levels


def _measured(flat: Master, less: Master | None) -> tuple[tuple[float, ...], bool, float | None]:
    """Each frame's median above `less`, whether they are as the camera wrote them, and where they are saturated."""
    frames = _sample("flat", flat, mean=False)
    is_raw, top = bool(np.nanmedian(frames) >= _NORMALISED), float(np.nanmax(frames))
    piled = is_raw and top + 1 in 2 ** np.arange(8, 17) and (frames == top).mean((1, 2)).max() > _PILED
    if less and is_raw:
        frames -= _sample("dark", less)
    medians, noise = np.nanmedian(frames, (1, 2)), MAD * np.nanmedian(np.abs(np.diff(frames)), (1, 2))
    if not (medians > 2 * noise).all():
        raise InputError(
            f"--flat has a frame with a median of {medians[np.argmin(medians - 2 * noise)]:.4g}"
            f"{' above the dark' * bool(less and is_raw)}, which is hardly any light; give frames of an evenly lit "
            "field, and check that they are not the darks"
        )
    return tuple(medians.tolist()), is_raw, top if piled else None


def _check_time(dark: Master, image: float) -> None:
    own = _seconds(dark.stacks[0].meta)
    if own and abs(image - own) > _SAME_TIME * max(image, own):  # a bias frame has no dark current to be wrong
        warn(
            f"--dark was exposed for {own:g} s and the image for {image:g} s, so its dark current is not the image's; "
            "give darks of the same exposure time"
        )


def _seconds(meta: Metadata) -> float:
    seconds = number(card_of(meta, "EXPTIME") or card_of(meta, "EXPOSURE"))
    return math.nan if seconds is None else seconds
