"""All that is fitted of the images before any tile runs: their cameras, places and levels."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pisdask.arrays import Kernel
from pisdask.calibration.diagnosis import Checks
from pisdask.calibration.noise.camera import Given, rounded
from pisdask.calibration.survey import Mapper
from pisdask.joint.exposure import Exposure, Shading
from pisdask.joint.frame import Frame
from pisdask.joint.matching import vignetting
from pisdask.joint.matching.brightness import Evidence, Scan, are_alike, fit_brightness
from pisdask.joint.matching.comparison import Bins, Comparison, compare, windows_of
from pisdask.joint.matching.network import solve_network
from pisdask.joint.matching.shift_fit import SURE, Match
from pisdask.joint.sensor import Sensor, measure_sensor, spread_over
from pisdask.psf.blind.fitted import Fitted
from pisdask.regions import Shape

T = TypeVar("T")
Pair = tuple[int, int]
_TASKS = 256  # at most, in one round
_ALL_BINS, _BINS = 2**18, (12, 256)  # of all windows together, and of one at least and at most
_FIELD_PIXELS, _LEAST_FIELDS = 2**25, 12  # that are read for a scan's shading
_SEARCH = (12, 128)  # pixels, at least and at most, by which a stated place may be off


@dataclass(frozen=True)
class Levels:
    """Of one channel, with an entry for each image, as in `Exposure`. The fields of a scan share one sensor.

    `misfits` has each image's variance around its neighbours, over that of their noise.
    """

    sensors: tuple[Sensor, ...]
    throughputs: tuple[float, ...] = ()
    backgrounds: tuple[float, ...] = ()
    slopes: tuple[tuple[float, float], ...] = ()
    scatter: tuple[float, ...] = ()
    misfits: tuple[float | None, ...] = ()
    shading: Shading | None = None

    @property
    def level(self) -> float:
        return self.sensors[0].level

    @property
    def unit(self) -> float:
        return self.sensors[0].noise


@dataclass(frozen=True)
class Alignment:
    """`shifts` correct the stated places, in pixels of the grid. `errors` are None where nothing was matched.

    `of` marks the job that it belongs to. A run's record stores it, so the names of its fields are part of that format.
    """

    levels: dict[int, Levels]
    shifts: tuple[tuple[float, ...], ...] = ()
    errors: tuple[float | None, ...] = ()
    psf_fits: dict[int, dict[int, Fitted]] = field(default_factory=dict)
    of: str = ""

    def is_whole(self, images: int, axes: int) -> bool:
        """Whether one that was stored can be used."""
        lists: list[Sequence[Any]] = [self.shifts, self.errors]
        for own in self.levels.values():
            lists += [own.throughputs, own.backgrounds, own.slopes, own.scatter, own.misfits]
            numbers = np.array([*own.backgrounds, *np.ravel(own.slopes), *np.log([*own.throughputs, *own.scatter])])
            if (
                len(own.sensors) not in (1, images)
                or len(own.throughputs) != len(own.backgrounds)
                or not np.isfinite(numbers).all()
            ):
                return False
        shifted = all(len(own) == axes and all(abs(at) < 1e7 for at in own) for own in self.shifts)
        return bool(self.levels) and shifted and all(len(own) in (0, images) for own in lists)

    def exposure(self, frame: Frame, number: int, channel: int) -> Exposure:
        levels = self.levels[channel]
        sensor = levels.sensors[number % len(levels.sensors)]
        place = frame.placement.moved(np.array(self.shifts[number])) if self.shifts else frame.placement
        found = Exposure(frame, channel, place, sensor, levels.unit, sensor.level, shading=levels.shading)
        if not levels.throughputs:
            return found
        slopes = np.array(levels.slopes[number] if levels.slopes else (0, 0), float)
        scatter = levels.scatter[number] if levels.scatter else 1.0
        background, throughput = levels.backgrounds[number], levels.throughputs[number]
        return replace(found, background=background, throughput=throughput, slopes=slopes, scatter=scatter)


@dataclass(frozen=True)
class Wanted:
    """`cameras` are what the user gave, by image and channel. `placed` is false if the places are a guess."""

    cameras: Sequence[Mapping[int, Given]]
    checks: Checks
    scan: bool
    placed: bool
    positions: bool
    levels: bool
    shading: bool


def in_batches(mapper: Mapper, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    size = math.ceil(len(items) / _TASKS) or 1
    batches = [items[start : start + size] for start in range(0, len(items), size)]
    return [found for batch in mapper(partial(_each, function), batches) for found in batch]


def _each(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    return list(map(function, items))


def align(frames: Sequence[Frame], pairs: Sequence[Pair], wanted: Wanted, mapper: Mapper) -> Alignment:
    groups = [[frames[n] for n in spread_over(len(frames), 64)]] if wanted.scan else [[frame] for frame in frames]
    channels = list(wanted.cameras[0])
    tasks = [(group, channel, wanted.cameras[n][channel]) for channel in channels for n, group in enumerate(groups)]
    sensors, wanted = (
        iter(in_batches(mapper, partial(_sensor, wanted.checks), tasks)),
        replace(wanted, cameras=wanted.cameras[:1]),
    )
    rough = Alignment({channel: Levels(tuple(next(sensors) for _ in groups)) for channel in channels})
    bins = int(np.clip(_ALL_BINS // max(len(pairs), 1), *_BINS))

    def compared(so_far: Alignment, channel: int, pairs: Sequence[Pair], bins: int) -> list[tuple[Pair, Comparison]]:
        exposures = [so_far.exposure(frame, number, channel) for number, frame in enumerate(frames)]
        tasks = [(exposures[one], exposures[other]) for one, other in pairs]
        found = in_batches(mapper, partial(compared_pair, wanted, bins), tasks)
        return [(pair, one) for pair, own in zip(pairs, found, strict=True) for one in own]

    first = {channel: compared(rough, channel, pairs, bins) for channel in channels}
    found = Alignment({channel: _levels(frames, rough, channel, own, wanted, mapper) for channel, own in first.items()})
    if not wanted.positions:
        return found
    matches = [(pair, own.match) for each in first.values() for pair, own in each if own.match]
    found = _placed(found, len(frames), matches)
    if not (wanted.scan and found.shifts):
        return found
    # A scan's overlaps are thin. Its levels are known by now, so a slope of light no longer passes for one of shading.
    doubtful = {pair for pair, match in matches if np.linalg.eigvalsh(match.information)[0] < (2 / SURE) ** 2}
    matches, shifts = [own for own in matches if own[0] not in doubtful], np.array(found.shifts)
    for channel, each in first.items():
        again = compared(found, channel, sorted(doubtful & {pair for pair, own in each if own.match}), 0)
        moved = ((pair, own.match, shifts[pair[0]] - shifts[pair[1]]) for pair, own in again if own.match)
        matches += [(pair, replace(match, shift=match.shift + before)) for pair, match, before in moved]
    return _placed(found, len(frames), matches)


def _sensor(checks: Checks, task: tuple[Sequence[Frame], int, Given]) -> Sensor:
    return measure_sensor(*task, checks)


def _radii(exposure: Exposure, wanted: Wanted) -> Shape:
    """A stage errs by a share of the field. Images without a stated place may have drifted further."""
    sides = np.ptp(exposure.placement.bounds, axis=0) + 1
    radii = np.clip(sides / 12, *_SEARCH) if wanted.placed else np.clip(sides / 4, _SEARCH[0], 4 * _SEARCH[1])
    return tuple(np.minimum(radii if wanted.positions else 2, sides // 3).astype(int).tolist())


def compared_pair(wanted: Wanted, bins: int, pair: tuple[Exposure, Exposure]) -> list[Comparison]:
    """In the middle plane of a series. Without `bins`, it only refines their shift."""
    plane, radii = pair[0].frame.pixels.planes // 2, _radii(pair[0], wanted) if bins else None
    return [compare(pair, plane, window, radii, bins) for window in windows_of(*pair)]


def _placed(found: Alignment, count: int, matches: Sequence[tuple[Pair, Match]]) -> Alignment:
    """An error is how well the image is tied to its neighbours, by their noise and by what they still differ."""
    if not matches:
        return replace(found, shifts=(), errors=())
    size = len(matches[0][1].shift)
    pairs = np.array([pair for pair, _ in matches], int).reshape(-1, 2)
    shifts = np.array([match.shift for _, match in matches]).reshape(-1, size)
    information = np.array([match.information for _, match in matches]).reshape(-1, size, size)
    network = solve_network(count, pairs, shifts, information, SURE)
    known = np.linalg.solve(np.eye(size) + SURE**2 * information, information)
    sure = np.trace(known, axis1=1, axis2=2) / size
    odd = np.einsum("ni,nij,nj->n", network.left, known, network.left) / size
    weights, odd = (np.bincount(pairs.ravel(), np.repeat(own, 2), count) for own in (sure, odd))
    errors = [rounded(math.sqrt(max(b, 1) / a), 2) if a else None for a, b in zip(weights, odd, strict=True)]
    return replace(found, shifts=tuple(map(tuple, (network.values.round(3) + 0).tolist())), errors=tuple(errors))


def _levels(
    frames: Sequence[Frame],
    rough: Alignment,
    channel: int,
    compared: Sequence[tuple[Pair, Comparison]],
    wanted: Wanted,
    mapper: Mapper,
) -> Levels:
    levels, count = rough.levels[channel], len(frames)
    exposures, unit = [rough.exposure(frame, n, channel) for n, frame in enumerate(frames)], levels.unit
    misfits: list[list[float]] = [[] for _ in frames]
    for pair, own in compared:
        for number in pair * bool(own.match):
            misfits[number].append(own.match.misfit if own.match else 0)
    levels = replace(levels, misfits=tuple(rounded(float(np.median(own)), 3) if own else None for own in misfits))
    if not (wanted.levels or wanted.shading):
        return replace(levels, throughputs=(1.0,) * count, backgrounds=(levels.level,) * count)
    scan = _scan(exposures, wanted, mapper) if wanted.scan else None
    compared = [(pair, own) for pair, own in compared if own.match or are_alike(own.bins, scan)]
    fitted = fit_brightness(_evidence(exposures, compared), scan)
    backgrounds = [own.background + unit * more for own, more in zip(exposures, fitted.backgrounds, strict=True)]
    shading = None
    if fitted.shading is not None:
        shading = Shading(tuple(map(tuple, fitted.shading.round(6).tolist())), levels.level + unit * fitted.dark)
    return replace(
        levels,
        throughputs=tuple(map(rounded, fitted.throughputs)),
        backgrounds=tuple(rounded(own, 8) for own in backgrounds),
        slopes=()
        if scan
        else tuple((rounded(down), rounded(across)) for down, across in unit * fitted.slopes * _others(count)),
        scatter=() if scan else tuple(rounded(own, 2) for own in fitted.scatter),
        shading=shading,
    )


def _others(count: int) -> Kernel:
    return (np.arange(count) > 0)[:, None]


def _evidence(exposures: Sequence[Exposure], compared: Sequence[tuple[Pair, Comparison]]) -> Evidence:
    parts = [own.bins for _, own in compared] or [Bins.none()]
    bins = Bins(*(np.concatenate(rows) for rows in zip(*(vars(own).values() for own in parts), strict=True)))
    sizes = [len(own.bins) for _, own in compared]
    pairs = np.array([pair for pair, _ in compared], int).reshape(-1, 2)
    matched = np.array([own.match is not None for _, own in compared], bool)
    ratios = np.log([[own.match.ratio] for _, own in compared if own.match]).reshape(-1, 1)
    start = solve_network(len(exposures), pairs[matched], ratios, np.full((len(ratios), 1, 1), 100), SURE).values
    noise = np.array([own.sensor.noise / own.unit for own in exposures])
    return Evidence(bins, np.repeat(pairs, sizes, 0), np.repeat(matched, sizes), start[:, 0], noise)


def _scan(exposures: Sequence[Exposure], wanted: Wanted, mapper: Mapper) -> Scan:
    first, fields = exposures[0], None
    camera, level = first.sensor.photometry.camera, first.sensor.level
    if wanted.shading:
        most = max(_FIELD_PIXELS // math.prod(first.placement.shape[-2:]), _LEAST_FIELDS)
        read = partial(vignetting.coarse_field, plane=first.frame.pixels.planes // 2)
        found = in_batches(mapper, read, [exposures[n] for n in spread_over(len(exposures), min(most, _TASKS))])
        fields = [own for own in found if own is not None]
    doubt = (level - camera.zero) / 2 * (wanted.cameras[0][first.channel][1] is None)
    return Scan((camera.offset - level) / first.unit, doubt / first.unit, fields, not wanted.levels)
