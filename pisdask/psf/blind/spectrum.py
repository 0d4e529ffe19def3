"""An image's power in bins of frequency, and the power that a blurred scene would put there.

Frequencies are in cycles per pixel, and their signs are folded. A model is evaluated at nodes that lie closer than the
bins. It then goes through the same window and bins as the data, so that a steep spectrum's leakage is in both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np
import scipy  # loads its slow subpackages on first use
from scipy import fft, ndimage

from pisdask.arrays import Flags, Floats, Kernel
from pisdask.psf.geometry import along
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.psf.stars.finder import find_stars
from pisdask.psf.stars.likeness import FEWEST
from pisdask.regions import Shape
from pisdask.significance import SIGNIFICANT
from pisdask.tolerances import ROUNDING, SLIGHT_LIGHT

_SLOPE = -2  # of a usual scene's power against the frequency, in logarithms
_LEAST_SIDE = 4  # FWHM
_LOWEST = 30  # FWHM, the longest period across a plane that counts. Longer ones are the scene's layout, and haze.
_ON_AXIS = 12  # Within one radian in so many of y and x lies the power of bad rows, seams and mirrored edges.
_BOXES = {2: 7, 3: 5}  # along an axis, and rings, for each factor e of frequency
_SECTORS = (2, 8)  # from x to y, and from there to z
_LOCAL = 5  # FWHM, the sigma of the light by whose noise the data are divided
_RAMPS = {2: (4, 4), 3: (2, 8, 8)}  # A stack is short, and its spectrum steep along z, where it must leak least.
_BRIDGING = 6  # rounds, for gaps that touch
_FINE = 4  # samples of the window's spectrum for each of the data's


@dataclass(frozen=True, eq=False)
class Exposure:
    """Photon `counts`, and their `weight`, which is 0 where there are none."""

    counts: Floats
    weight: Floats


def _window(length: int, ramps: int) -> Kernel:
    """It rises over one part in `ramps` of its length, and has a mean square of 1."""
    steps = np.arange(length) + 1 / 2
    taper = np.sin(np.pi / 2 * np.minimum(ramps * np.minimum(steps, length - steps) / length, 1)) ** 2
    return np.asarray(taper / math.sqrt(np.mean(taper**2)))


def _product(lines: Sequence[Kernel]) -> Kernel:
    return np.asarray(reduce(np.multiply.outer, lines))


@dataclass(frozen=True, eq=False)
class _Axis:
    """`gathers` takes an FFT's power to boxes, and `expects` a model's at the `nodes`.

    `samples` counts each box's independent values.
    """

    nodes: Kernel
    gathers: Kernel
    expects: Kernel
    samples: Kernel


@lru_cache(32)
def _axis(length: int, fwhm: float, boxes: int, ramps: int) -> _Axis:
    knee = 1 / (4 * fwhm)
    top = math.asinh(1 / (2 * knee))
    nodes = knee * np.sinh(np.linspace(0, top, 2 * math.ceil(top * boxes) + 1))
    frequencies = np.abs(fft.fftfreq(length))
    which = np.unique((np.arcsinh(frequencies / knee) * boxes).astype(int), return_inverse=True)[1]
    members = (which == np.arange(which.max() + 1)[:, None]).astype(float)
    gathers, taper = members / members.sum(1, keepdims=True), _window(length, ramps)
    spikes = np.zeros((len(members), _FINE * length))
    spikes[:, ::_FINE] = gathers
    lags = fft.rfft(np.abs(fft.fft(taper, _FINE * length)) ** 2)
    leaked = fft.irfft(fft.rfft(spikes) * lags / lags[0], _FINE * length)
    spline = scipy.interpolate.CubicSpline(nodes, np.eye(len(nodes)), bc_type="clamped")
    expects = leaked @ spline(np.abs(fft.fftfreq(_FINE * length)))
    return _Axis(nodes, gathers, expects, members.sum(1) / np.mean(taper**4))


def _detail(exposure: Exposure, widths: Kernel) -> Floats:
    """What a Gaussian of the PSF's `widths` as sigmas takes out of each plane, over the noise.

    Single gaps are bridged. Towards a larger one it fades, since a sharp rim would pass for a sharp PSF.
    """
    across = np.append(np.zeros(len(widths) - 2), widths[-2:])
    good = exposure.weight > 0
    values = exposure.counts / np.where(good, exposure.weight, 1)
    say: Floats | int = 1
    if not good.all():
        fading = np.append(widths[:-2] / 2, widths[-2:])  # a stack has few planes to spare
        wide = [1 + 2 * math.ceil(2 * own) for own in fading]
        in_gaps = ndimage.uniform_filter((~good).astype(np.float32), np.where(across, 3, 1)) > 2 / 5
        values = _bridged(values, good, ~good & ~in_gaps)
        near = _widely_smoothed(ndimage.maximum_filter(in_gaps, wide).astype(np.float32), fading)
        say = np.maximum(1 - 2 * near, 0) ** 2
    smooth = ndimage.gaussian_filter(values, across, mode="nearest")
    variance = _widely_smoothed(np.maximum(smooth, 0), _LOCAL * widths)
    variance = (variance + variance.mean() / 100) / (exposure.weight[good].mean() if good.any() else 1)
    return np.asarray((values - smooth) * say / np.sqrt(np.maximum(variance, 1e-30)), np.float32)


def _bridged(values: Floats, good: Flags, small: Flags) -> Floats:
    """With `small` gaps on the smoothest surface through their neighbours, and all others at some near value."""
    values = values[tuple(ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True))]
    *before, y, x = np.nonzero(small[..., 2:-2, 2:-2])
    y, x = y + 2, x + 2
    for _ in range(_BRIDGING):
        near, far = (sum(values[*before, y + a, x + b] for a, b in ((n, 0), (-n, 0), (0, n), (0, -n))) for n in (1, 2))
        values[*before, y, x] = (4 * near - far) / 12
    return np.asarray(values)


def _widely_smoothed(values: Floats, sigmas: Kernel) -> Floats:
    """By two boxes, which cost the same at any width."""
    sides = [round(math.sqrt(6) * sigma) | 1 for sigma in sigmas]
    return np.asarray(ndimage.uniform_filter(ndimage.uniform_filter(values, sides), sides))


def _middle(values: Floats, shape: Shape) -> Floats:
    return values[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(values.shape, shape, strict=True))]


def _through(values: Kernel, matrices: Sequence[Kernel]) -> Kernel:
    for axis, matrix in reversed(list(enumerate(matrices))):
        values = along(matrix, values, axis)
    return values.ravel()


def _sectors(frequencies: Kernel, samples: Kernel) -> Kernel:
    """`[bin, box]`: the samples that each box gives to each sector of each ring. Frequencies are per FWHM.

    A mean around a ring is steady even where all power lies in a few directions, as that of filaments does.
    """
    *depth, y, x = frequencies
    across = np.hypot(y, x)
    keys = np.floor(_BOXES[len(frequencies)] * np.log(np.maximum(np.linalg.norm(frequencies, axis=0), 1e-9)))
    for count, sides in zip(_SECTORS, [(y, x), *((z, across) for z in depth)], strict=False):
        keys = keys * count + np.minimum(np.arctan2(*sides) * 2 * count // math.pi, count - 1)
    counts = (across * _LOWEST > 1) & (np.minimum(y, x) * _ON_AXIS > across)
    say = (keys == np.unique(keys)[:, None]) * (samples * counts)
    return np.asarray(say[say.sum(1) > 1])


class Spectrum:
    """Of some `exposures` under a PSF of roughly these FWHM `widths`.

    For each bin it has the `power`, the independent `samples` in that, the `frequencies` along each axis and the power
    that `noise` would have, up to a factor. `colour` gives the noise's along each axis, if that is not white.
    """

    def __init__(self, exposures: Sequence[Exposure], widths: Kernel, colour: Sequence[Sequence[float]] = ()) -> None:
        self.shape: Shape = tuple(np.min([own.counts.shape for own in exposures], 0).tolist())
        self.widths, self.is_white = np.maximum(np.round(widths, 1), 1), not colour
        sides = list(zip(self.shape, self.widths.tolist(), _RAMPS[len(widths)], strict=True))
        axes = [_axis(n, width, _BOXES[len(widths)], ramps) for n, width, ramps in sides]
        self._nodes, self._expects = [axis.nodes for axis in axes], [axis.expects for axis in axes]
        taper = _product([_window(n, ramps) for n, _, ramps in sides]).astype(np.float32)
        self.details = [_middle(_detail(own, self.widths), self.shape) * taper for own in exposures]
        squares = np.ix_(*(line**2 for line in self._nodes))
        across = sum(square * width**2 for square, width in zip(squares[-2:], self.widths[-2:], strict=True))
        passed = np.broadcast_to(np.expm1(-2 * math.pi**2 * across) ** 2, [len(line) for line in self._nodes])
        self._scene = passed * np.maximum(sum(squares), 1e-12) ** (_SLOPE / 2)
        usual = np.maximum(_through(self._scene, self._expects), 1e-100)
        centres = np.maximum([_through(self._scene * square, self._expects) / usual for square in squares], 0)
        samples = len(exposures) / 2 * _product([axis.samples for axis in axes]).ravel()
        say = _sectors(np.sqrt(centres) * self.widths[:, None], samples)
        self.samples, self._rings = say.sum(1), say / say.sum(1, keepdims=True)
        self.frequencies = np.sqrt((centres * usual) @ self._rings.T / (self._rings @ usual))
        power = sum(np.abs(fft.rfftn(own)) ** 2 for own in self.details) / (taper.size * len(exposures))
        half = axes[-1].gathers[:, : self.shape[-1] // 2 + 1]
        gathers = [*(axis.gathers for axis in axes[:-1]), half / half.sum(1, keepdims=True)]
        self.power = self._rings @ _through(np.asarray(power), gathers)
        lines = [
            np.interp(k, np.linspace(0, 1 / 2, len(own)), own) for k, own in zip(self._nodes, colour, strict=False)
        ]
        self.noise = self._rings @ _through(passed * (_product(lines) if lines else 1), self._expects)

    @cached_property
    def is_empty(self) -> bool:
        """Whether it is too small to fit anything to, or shows so few things that it would be their shape."""
        is_small = min(self.shape[-2:]) < _LEAST_SIDE * self.widths[-2:].max()
        return bool(is_small or not (self.power > 0).all() or self.places < FEWEST)

    @property
    def is_noisy(self) -> bool:
        """Whether it has about as much noise as photons bring."""
        return bool(np.quantile(self.power / self.noise, 1 / 10) > 1 / 10)

    def expected(self, kernel: Kernel, resamplers: Sequence[Kernel] = ()) -> Kernel:
        """The power of a usual scene under `kernel`, once each axis of that has gone through its resampler."""
        parts = [kernel]
        for axis, nodes in reversed(list(enumerate(self._nodes))):
            length = len(resamplers[axis]) if resamplers else kernel.shape[axis]
            turns = 2 * math.pi * np.outer(nodes, np.arange(length) - length // 2)
            is_even = np.abs(kernel - np.flip(kernel, axis)).max() < ROUNDING * kernel.max()
            # Over both signs of a frequency, the even and the odd part's powers add up.
            waves = [wave(turns) for wave in (np.cos, np.sin)[: 1 if is_even else 2]]
            waves = [wave @ resamplers[axis] for wave in waves] if resamplers else waves
            parts = [along(wave, part, axis) for part in parts for wave in waves]
        transfer = np.sum(np.square(parts), 0)
        power = self._rings @ _through(self._scene * transfer / transfer.flat[0], self._expects)
        return np.asarray(np.maximum(power, 1e-12 * power.max()))

    @cached_property
    def places(self) -> int:
        """How many separate places stand out from the noise, at the PSF's scale."""
        count = 0
        for detail in self.details:
            smooth = ndimage.gaussian_filter(detail, self.widths / FWHM_PER_SIGMA)
            fine = np.diff(detail, 2) / math.sqrt(6)
            noise = np.sqrt(np.mean(fine**2) / np.prod(np.maximum(1.5 * self.widths, 1)))
            stands = smooth > max(SIGNIFICANT * noise, SLIGHT_LIGHT * smooth.max())
            count += len(find_stars(smooth, stands, (np.ceil(2 * self.widths).astype(int) | 1).tolist()))
        return count
