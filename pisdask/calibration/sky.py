"""The background as a level or a coarse mesh, and its estimate from the darkest parts of the survey."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # loads its slow subpackages on first use
from numpy.typing import NDArray
from scipy import ndimage

from pisdask import regions
from pisdask.arrays import Floats
from pisdask.calibration.patch import Camera
from pisdask.calibration.survey import Bins
from pisdask.errors import InputError
from pisdask.operators.binning import spline_weights
from pisdask.operators.order import quantile
from pisdask.psf.prepare import Psf
from pisdask.regions import Region, Shape
from pisdask.significance import SIGNIFICANT
from pisdask.tolerances import ROUNDING

Values = NDArray[np.float64]
PREFIX = "mesh:"
_MOST_ZONES = 8  # a side; the survey has about as many blocks
_SMALLEST_ZONE = 79  # pixels a side; a smaller one would follow the objects. No usual size of image is a multiple.
_EXPLAINED = 0.2  # a mesh that leaves this share of the dark places' unevenness counts fully; at twice that, not at all
_ENOUGH_BINS = 50  # measure a level to a seventh of their noise
_ENOUGH_PHOTONS = 200  # tell a dark place from one that is a fifth brighter
_DARKEST = 0.02  # the share of the bins that gives the floor
_DARK = 0.4  # the share of the ordinary dark places, which lie on the floor too where the sky is blank
_HAZY_RISE = 3.0  # times the usual lowering, in a widefield stack, whose haze reaches every place
_MOST_LOWERED = 0.3  # of the floor's height above no light, which is always kept
_ROUNDS = 4  # of measuring a mesh; each takes out most of the slope that is left


@dataclass(frozen=True)
class Sky:
    """Values in input units at the centres of equal zones that cover the plane's last two axes."""

    mesh: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, values: Values | float, digits: int = 15) -> "Sky":
        return cls(tuple(tuple(round(float(value), digits) for value in row) for row in np.atleast_2d(values)))

    @classmethod
    def parse(cls, text: str) -> "Sky":
        try:
            mesh = np.array([[float(word) for word in row.split(",")] for row in text.removeprefix(PREFIX).split("/")])
            return cls(tuple(map(tuple, np.asarray_chkfinite(mesh).tolist())))
        except ValueError:
            raise InputError(
                f"--background {text!r} is no mesh; give rows of equal length, as in mesh:1,2/3,4"
            ) from None

    @property
    def setting(self) -> float | str:
        if np.size(self.mesh) == 1:
            return self.mesh[0][0]
        return PREFIX + "/".join(",".join(map(repr, row)) for row in self.mesh)

    def scaled_to(self, level: float, zero: float) -> "Sky":
        """With a mean of `level`, where `zero` is no light."""
        light = np.array(self.mesh) - zero
        return Sky.of(zero + light * (level - zero) / light.mean() if light.size > 1 and light.mean() > 0 else level)

    def at(self, rows: Values, columns: Values, shape: Shape) -> Values:
        """A spline through the zones' centres, continued to the plane's edges."""
        mesh = np.array(self.mesh)
        down, across = map(spline_weights, mesh.shape, shape[-2:], (rows, columns))
        return np.asarray(down @ (mesh - mesh[0, 0]) @ across.T + mesh[0, 0])

    def on(self, region: Region, shape: Shape) -> Floats:
        rows, columns = (np.arange(part.start, part.stop, dtype=float) for part in region[-2:])
        if np.size(self.mesh) == 1:
            rows, columns = rows[:1], columns[:1]
        return np.broadcast_to(self.at(rows, columns, shape).astype(np.float32), regions.extent(region))


@dataclass(frozen=True, eq=False)
class _Places:
    """Bins, with a row for each half of their pixels. The local mean of the other half is a value's `guide`.

    `shared` is the covariance of a value's noise with its guide's.
    """

    guide: Values
    value: Values
    weight: Values
    shared: Values

    def less(self, model: Values) -> "_Places":
        return _Places(self.guide - model, self.value - model, self.weight, self.shared)

    def levels(self, *shares: float) -> list[tuple[float, float]]:
        """For the darkest places, up to each of the ascending `shares` of all: their mean, and its standard error.

        A place counts by the chance that it is so dark, given its guide's noise. So none flips in or out, and many
        count where they are level.
        """
        limits, (first, second) = [quantile(self.guide, share) for share in shares], self.guide
        variance = np.mean(((first - second) ** 2 + self.shared)[np.minimum(first, second) <= limits[-1]]) / 2
        # The scale of a logistic distribution with that variance.
        scale = math.sqrt(3 * variance) / math.pi + float(np.spacing(np.float32(abs(limits[-1]))))
        found = []
        for limit in limits:
            chance = scipy.special.expit((limit - self.guide) / scale)
            weight = chance * self.weight
            weight /= weight.sum()
            mean = np.vdot(weight, self.value)
            # By Stein's lemma, this is what the choice takes from values that share noise with their guide.
            bias = np.vdot(weight, (1 - chance) * self.shared) / scale
            found.append((float(mean + bias), float(np.linalg.norm(weight * (self.value - mean)))))
        return found


class SkyEstimate:
    """The level of the darkest places, as a continuous function of the data.

    One half of the pixels picks those places and the other measures them, so noise does not bias the level.
    `shared` is the part of their noise's variance that the halves have in common.
    """

    def __init__(self, found: Sequence[Bins], camera: Camera, shape: Shape, shared: float = 0.0) -> None:
        self._shape, self._camera, self._shared = shape, camera, shared
        self._found = [bins for bins in found if bins.good.any()]

    def estimate(self, psf: Psf) -> Sky:
        """A mesh as far as that makes the dark places level, or else one number. Under a haze they follow that instead.

        Too high a sky clips the scene, and too low a one costs little. So the estimate is lowered the more, the
        less the dark places look like blank sky: by as much as the ordinary ones lie above the darkest.
        """
        if not self._found:
            return Sky.of(self._camera.offset)
        places, zero = self._places(), self._camera.zero
        (floor, error), (usual, _) = places.levels(_DARKEST, _DARK)
        rise = max(usual - floor, 0)
        sky: Values | float = max(floor - error - (_HAZY_RISE if psf.haze else 1) * rise, _MOST_LOWERED * floor, 0)
        if rise and not psf.haze and (mesh := self._mesh(places)) is not None:
            (rest, rest_error), (rest_usual, _) = places.less(self._model(mesh)).levels(_DARKEST, _DARK)
            doubt = max(rest_usual - rest, 0) + rest_error
            if trust := np.clip(2 - doubt / (_EXPLAINED * rise), 0, 1):
                sky = sky + trust * (np.maximum(mesh + rest - doubt, 0) - sky)
        step = max(error / 100, float(np.spacing(np.float32(abs(zero + floor)))))
        return Sky.of(zero + sky, -math.floor(math.log10(step)))

    def light(self) -> tuple[float, float, float]:
        """The dark places' level above no light, its error, and the contrast of all places. NaN without enough data."""
        if sum(np.count_nonzero(bins.good) for bins in self._found) < _ENOUGH_BINS:
            return math.nan, math.nan, math.nan
        places = self._places()
        (level, error), spread = places.levels(_DARK)[0], float(places.value.mean(0).std()) or math.nan
        return level, max(error, ROUNDING * spread), spread + error

    def _places(self) -> _Places:
        """In input units above no light."""
        camera, pixels, halves = self._camera, self._found[0].pixels, []
        for bins in self._found:
            light = bins.halves.astype(float) - camera.offset
            light = light if bins.exposure is None else light / bins.exposure
            halves.append(np.where(bins.good, light + (camera.offset - camera.zero), 0))
        value = np.array([self._gathered(half) for half in zip(*halves, strict=True)])
        weight = self._gathered([bins.good for bins in self._found]).astype(float)
        # Faint data need a wider look to tell dark from bright.
        photons = max(np.average(value.mean(0), weights=weight), 0) * camera.gain * pixels / 2
        most = self._found[0].good.size
        needed = _ENOUGH_PHOTONS / (photons + _ENOUGH_PHOTONS / most)
        axes = self._found[0].good.ndim
        width = (3**axes + needed) ** (1 / axes)
        taps = np.clip((width + 1) / 2 - np.abs(np.arange(-(width // 2) - 1, width // 2 + 2)), 0, 1)
        sums = [np.array([*(pair * bins.good), bins.good]) for pair, bins in zip(halves, self._found, strict=True)]
        for axis in range(1, axes + 1):
            sums = [ndimage.correlate1d(own, taps, axis, mode="constant") for own in sums]
        first, second, seen = map(self._gathered, zip(*sums, strict=True))
        guide = np.array([second, first]) / seen
        variance = np.maximum(guide.mean(0), 0) / (camera.gain * pixels * width**axes)
        # Beside an edge or a gap a guide is noisier, and so more often the darkest.
        return _Places(guide, value, weight * seen**2, self._shared * variance)

    def _gathered(self, planes: Sequence[NDArray[Any]]) -> Values:
        """The values at the bins that hold data."""
        pairs = zip(planes, self._found, strict=True)
        return np.concatenate([np.broadcast_to(plane, bins.good.shape)[bins.good > 0] for plane, bins in pairs])

    def _model(self, mesh: Values) -> Values:
        sky = Sky(tuple(map(tuple, mesh)))
        return self._gathered([sky.at(bins.rows, bins.columns, self._shape) for bins in self._found])

    def _mesh(self, places: _Places) -> Values | None:
        zones = [min(_MOST_ZONES, max(1, n // _SMALLEST_ZONE)) for n in self._shape[-2:]]
        rows = self._gathered([(b.rows[:, None] + 0.5) * zones[0] / self._shape[-2] for b in self._found])
        columns = self._gathered([(b.columns + 0.5) * zones[1] / self._shape[-1] for b in self._found])
        zone = rows.astype(np.uint8) * zones[1] + columns.astype(np.uint8)
        groups = [np.flatnonzero(zone == index) for index in range(math.prod(zones))]
        seen = np.array([len(group) >= _ENOUGH_BINS for group in groups]).reshape(zones)
        if seen.sum() < 2:
            return None
        nearest = tuple(ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True))
        parts = [_Places(*(array.take(group, -1) for array in vars(places).values())) for group in groups]
        mesh, measured = np.zeros(zones), np.zeros((*zones, 2))
        # Within a zone the darkest places lie on its dark side, until the slope has been taken out.
        for _ in range(_ROUNDS):
            model = self._model(mesh)
            measured[seen] = [parts[i].less(model[groups[i]]).levels(_DARK)[0] for i in np.flatnonzero(seen)]
            mesh = _without_bumps((mesh + measured[..., 0])[nearest], measured[..., 1][nearest])
        return mesh


def _without_bumps(mesh: Values, errors: Values) -> Values:
    """Cut the zones that an object fills, which stand far above what their neighbours suggest.

    To lower them further, the higher they are, would make the rounds of a mesh chaotic.
    """
    around = np.pad(mesh, 1, "reflect", reflect_type="odd")
    expected = ndimage.median_filter(around, 3)[1:-1, 1:-1]
    usual = SIGNIFICANT * np.hypot(np.quantile(np.abs(mesh - expected), 0.75), errors)
    return np.asarray(np.minimum(mesh, expected + usual))
