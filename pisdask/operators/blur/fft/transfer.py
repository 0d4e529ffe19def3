"""A kernel's effect on the planes' spectra: a product at each frequency, and a direct convolution along z."""

from dataclasses import dataclass

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.operators.blur.fft.plane_spectra import Planes
from pisdask.operators.simd import threads
from pisdask.operators.simd.butterflies import ENTRY
from pisdask.operators.simd.compiled import kernel, part
from pisdask.operators.simd.lanes import LINE, WIDTH, Lanes, aligned, full, load, prefetch, store
from pisdask.tolerances import EPSILON

_GROUP = 4  # planes made at a time; the sums of more would not stay in the registers of AVX2
Pair = tuple[Lanes, Lanes]


@part
def _plain(sums: Pair, taps: Floats, at: int, re: Lanes, im: Lanes) -> Pair:
    tap = load(taps, at)
    return sums[0] + tap * re, sums[1] + tap * im


@part
def _turned(sums: Pair, taps: Floats, at: int, re: Lanes, im: Lanes) -> Pair:
    real, imaginary = load(taps, at), load(taps, at + WIDTH)
    return sums[0] + real * re - imaginary * im, sums[1] + real * im + imaginary * re


@kernel("f4[:, :, ::1], i8, i8, f4[:, :, :, :, ::1], i8, i8, i8, i8, f4[:, :, ::1], b1, f4[::1]")
def _convolve(
    spectrum: Floats,
    start: int,
    stop: int,
    taps: Floats,
    centre: int,
    sign: int,
    first: int,
    last: int,
    out: Floats,
    add: bool,
    column: Floats,
) -> None:
    """Plane `t` gets plane `s` times the tap `centre + sign (t - s)`. The adjoint conjugates before and after."""
    pitch, size, zero, flip = spectrum.shape[2], taps.shape[3] * WIDTH, full(0.0), np.float32(sign)
    count, step = taps.shape[2] - 2 * (_GROUP - 1), sign * size
    before, after = (count - 1 - centre, centre) if sign > 0 else (centre, count - 1 - centre)
    for band in range(len(taps)):
        source, target = spectrum[band], out[band]
        for x in range(taps.shape[1]):
            own = taps[band, x]
            for z in range(start, stop):
                store(column, z * ENTRY, load(source, z * pitch + x * ENTRY))
                store(column, z * ENTRY + WIDTH, load(source, z * pitch + x * ENTRY + WIDTH) * flip)
            for at in range(0, own.size, LINE):
                prefetch(own, at + 2 * own.size)
            for z in range(first, last, _GROUP):
                p = q = r = s = (zero, zero)
                low, high = max(start, z - before), min(stop, z + _GROUP + after)
                at = (_GROUP - 1 + centre + sign * (z - low)) * size
                if size == WIDTH:
                    for i in range(low, high):
                        re, im = load(column, i * ENTRY), load(column, i * ENTRY + WIDTH)
                        p, q = _plain(p, own, at, re, im), _plain(q, own, at + step, re, im)
                        r, s = _plain(r, own, at + 2 * step, re, im), _plain(s, own, at + 3 * step, re, im)
                        at -= step
                else:
                    for i in range(low, high):
                        re, im = load(column, i * ENTRY), load(column, i * ENTRY + WIDTH)
                        p, q = _turned(p, own, at, re, im), _turned(q, own, at + step, re, im)
                        r, s = _turned(r, own, at + 2 * step, re, im), _turned(s, own, at + 3 * step, re, im)
                        at -= step
                sums = (p, q, r, s)
                for i in range(_GROUP):
                    if z + i < last:
                        to, re, im = (z + i) * pitch + x * ENTRY, sums[i][0], sums[i][1] * flip
                        store(target, to, re + load(target, to) if add else re)
                        store(target, to + WIDTH, im + load(target, to + WIDTH) if add else im)
                for i in range(z - first, z - first + _GROUP):  # the planes to read may be twice as many
                    for line in range(2 * ENTRY, 3 * ENTRY, LINE):
                        prefetch(source, min(start + i, stop - 1) * pitch + x * ENTRY + line)
                        prefetch(source, max(stop - 1 - i, start) * pitch + x * ENTRY + line)


@dataclass(frozen=True, eq=False)
class Transfer:
    """`taps[band, x, plane]` is one vector if the kernel's planes are even, so that it is real, and else two."""

    taps: Floats
    centre: int

    @classmethod
    def of(cls, kernel: Kernel, height: int, width: int) -> "Transfer":
        """The kernel is centred at `n // 2`, and must fit into a plane. It has three axes, or two for `filter`."""
        stack, planes = kernel.reshape(-1, *kernel.shape[-2:]), Planes(1, height, width)
        rows, columns = (np.arange(n) - n // 2 for n in stack.shape[1:])
        odd = all(n % 2 for n in stack.shape[1:])
        parts = 1 if odd and np.abs(stack - stack[:, ::-1, ::-1]).sum() <= EPSILON * np.abs(stack).sum() else 2
        ends, wrapped = (_GROUP - 1) * (kernel.ndim == 3), aligned((1, height, width))
        taps = aligned((len(planes.spectrum), width, len(stack) + 2 * ends, parts, WIDTH))
        for z, plane in enumerate(stack):
            wrapped[0][np.ix_(rows, columns)] = plane * np.where(rows < 0, -1, 1)[:, None] / planes.gain
            planes.analyse(wrapped, (0, 0))
            taps[:, :, ends + z] = planes.spectrum.reshape(len(taps), -1, 2, WIDTH)[:, :width, :parts]
        return cls(taps, len(stack) // 2)

    def convolve(self, planes: Planes, source: slice, sign: int, out: Planes, target: slice, add: bool = False) -> None:
        """From the planes `source` to the planes `target` of `out`, which may be `planes`."""

        def work(start: int, stop: int) -> None:
            own = planes.spectrum[start:stop], source.start, source.stop, self.taps[start:stop], self.centre, sign
            _convolve(*own, target.start, target.stop, out.spectrum[start:stop], add, aligned(source.stop * ENTRY))

        threads.share(work, slice(0, len(self.taps)), (target.stop - target.start) * planes.pixels)
