"""All of the default method's iteration after its gradient, in one pass through the grid.

The stages follow each other a few slabs (rows in 2-D, planes in 3-D) apart, and hand on their results in short
rings of slabs, so those stay in the cache. Large slabs are cut into strips, which threads can share.
"""

import itertools
import math

import numpy as np

from pisdask.arrays import Flags, Floats
from pisdask.operators.priors import haar_2d, haar_3d
from pisdask.operators.priors.stencils import add_roughness, box, cell_means, square_box
from pisdask.operators.simd import threads
from pisdask.operators.simd.compiled import kernel, part
from pisdask.operators.simd.lanes import LINE, aligned

REACH = 5  # pixels from an edge of the grid within which the result is meaningless
LEVEL_DECAY = 0.35  # of the soft threshold, from the fine level to the coarse one, whose noise is smaller
COARSE_SHARE = 0.117  # of the Wiener strength: coarse details of a smooth image hold about three times the energy
QUIET = 4e-4  # the least variance assumed of any detail, so that none is erased whole
FLOOR = 3e-3  # of the amplitude; a multiplicative step could never leave zero
OVERSHOOT = 0.8  # of a step, which the look-ahead takes once more; from 1 on, the widest detail would swing for ever
_LEAST_AHEAD = 0.3  # of the amplitude; momentum must not carry it through zero
_RINGS = 18  # the buffers between the stages
_CHUNK = 2048  # floats of a slab, so that seven slabs of a tensor stay in the cache
_STRIP = 2**16  # the same for the rings
_LEAST_STRIP = (16, 4)  # in rims, where the cache is the only reason for strips, and where threads are


@part
def _ascend(gradient: Floats, ahead: Floats, step: Floats, out: Floats) -> None:
    """The amplitude after one EM step. An empty `step` is 1."""
    one, zero = np.float32(1), np.float32(0)
    if step.size:
        for i in range(gradient.size):
            out[i] = ahead[i] * np.sqrt(max(one + step[i] * gradient[i], zero))
    else:
        for i in range(gradient.size):
            out[i] = ahead[i] * np.sqrt(max(one + gradient[i], zero))


@part
def _copy(source: Floats, out: Floats) -> None:
    for i in range(source.size):
        out[i] = source[i]


@part
def _shrink(
    near: Floats,
    far: Floats,
    size: int,
    row: int,
    spacing: int,
    tensor: Floats,
    share: float,
    threshold: float,
    lost: tuple[Floats, Floats, Floats],
    soon: tuple[Floats, Floats],
) -> None:
    """With a literal 0, a loop is compiled without the threshold, and then fits into the registers."""
    if row and threshold:
        haar_3d.shrink(near, far, size, row, spacing, tensor, share, threshold, lost[0], lost[1], lost[2])
    elif row:
        haar_3d.shrink(near, far, size, row, spacing, tensor, share, 0.0, lost[0], lost[1], lost[2])
    elif threshold:
        haar_2d.shrink(near, far, size, spacing, tensor, share, threshold, lost[0], lost[1], lost[2], soon)
    else:
        haar_2d.shrink(near, far, size, spacing, tensor, share, 0.0, lost[0], lost[1], lost[2], soon)


@part
def _accept(
    image: Floats,
    lost: Floats,
    share: np.float32,
    free: Flags,
    momentum: float,
    amplitude: Floats,
    ahead: Floats,
    out: Floats,
) -> None:
    """Take the shrunk image where pixels are free, and look ahead from it; `out` gets that point's square."""
    for i in range(amplitude.size):
        old, offered = amplitude[i], max(image[i] - share * lost[i], np.float32(FLOOR))
        # A choice between the two would become a masked store, which is slow on AMD's processors.
        new = np.float32(free[i]) * offered + (old - np.float32(free[i]) * old)
        further = new + momentum * (new - old) + np.float32(OVERSHOOT) * (new - ahead[i])
        further = max(further, np.float32(_LEAST_AHEAD) * new)
        amplitude[i], ahead[i], out[i] = new, further, further * further


@kernel("f4[:, ::1], f4[:, ::1], f4[:, ::1], i8, f4[:, ::1]")
def _rim(work: Floats, ahead: Floats, step: Floats, first: int, out: Floats) -> None:
    """The first stage's result beside a strip, taken before another strip changes its terms."""
    for at in range(len(work)):
        _ascend(work[at, first : first + out.shape[1]], ahead[at, first:], step[at, first:], out[at])


@part
def _box_within(slab: Floats, size: int, row: int) -> None:
    for component in range(len(slab)):
        if row:
            square_box(slab[component], size, row)
        else:
            box(slab[component], size, 1)


@kernel("f4[:, ::1], f4[:, ::1], f4[:, ::1], i8, i8, f4[:, ::1], f4[:, :, ::1]")
def _moments(
    gradient: Floats, ahead: Floats, step: Floats, row: int, guard: int, rings: Floats, tensor: Floats
) -> None:
    size = gradient.shape[1]
    for at in range(len(gradient)):
        near, far = rings[(at + 1) % 2, guard:], rings[at % 2, guard:]
        _ascend(gradient[at], ahead[at], step[at], far)
        if at < 1:
            continue
        if row:
            haar_3d.moments(near, far, size, row, tensor[at - 1, :, guard:])
        else:
            haar_2d.moments(near, far, size, tensor[at - 1, :, guard:])
        for component in range(tensor.shape[1]):
            for i in range(step.shape[1]):
                tensor[at - 1, component, guard + i] /= step[at - 1, i]
        _box_within(tensor[at - 1, :, guard:], size, row)


@kernel("f4[:, :, ::1], i8, i8, f4")
def _invert(tensor: Floats, first: int, stop: int, strength: float) -> None:
    for start in range(first, stop, _CHUNK):
        size, slab = min(stop - start, _CHUNK), tensor.strides[0] // 4
        for at in range(len(tensor) - 4):
            for component in range(tensor.shape[1]):
                box(tensor[at, component, start:], size, slab)
            if tensor.shape[1] > 3:
                haar_3d.invert(tensor[at, :, start:], size, strength, strength + QUIET)
            else:
                haar_2d.invert(tensor[at, :, start:], size, strength, strength + QUIET)
            for component in range(tensor.shape[1] * (at >= 3)):
                box(tensor[at - 3, component, start:], size, slab)


@kernel("f4[:, :, ::1], i8, i8, i8")
def _spread(tensor: Floats, guard: int, size: int, row: int) -> None:
    """After two boxes along every axis, each cell's matrix lies three places before the cell."""
    for at in range(len(tensor)):
        _box_within(tensor[at, :, guard:], size, row)


@kernel(
    "f4[:, ::1], f4[:, ::1], f4[:, ::1], i8, i8, f4, f4, f4, f4[:, :, ::1], u1[:, ::1], f4[:, ::1], "
    "i8, i8, f4[:, ::1], f4[:, ::1], f4[:, ::1]"
)
def _sweep(
    work: Floats,
    ahead: Floats,
    step: Floats,
    row: int,
    guard: int,
    damping: float,
    threshold: float,
    momentum: float,
    tensor: Floats,
    free: Flags,
    amplitude: Floats,
    start: int,
    stop: int,
    left: Floats,
    right: Floats,
    rings: Floats,
) -> None:
    """Of the strip `start:stop` of every slab, between its rims."""
    count, lead, own = len(work), left.shape[1], slice(start, stop)
    size = lead + stop - start + right.shape[1]
    centred = guard - 3 * row - 3 + start - lead
    weaker, share = threshold * LEVEL_DECAY, np.float32(1 / 64 if row else 1 / 16)
    stepped, rough, image, means, coarse, lost = (
        rings[:3],
        rings[3:6],
        rings[6:10],
        rings[10:13],
        rings[13:16],
        rings[16:],
    )
    for at in range(count + REACH):
        # A ring of n holds slab `k` at `k % n`.
        new, last, old, done = at % 3, (at + 2) % 3, (at + 1) % 3, at - REACH
        near, far = image[done % 4, guard:], image[(done + 1) % 4, guard:]
        lost_near, lost_far = lost[done % 2, guard:], lost[(done + 1) % 2, guard:]
        if at < count:
            before, level, after = stepped[old, guard:], stepped[last, guard:], stepped[new, guard:]
            _ascend(work[at, own], ahead[at, own], step[at, own], after[lead:])
            _copy(left[at], after)
            _copy(right[at], after[lead + stop - start :])
            add_roughness(before, level, after, size, row, 1.0, before[:0], rough[last, guard:])
            base, damped = before, image[(at + 2) % 4, guard:]
            before, level, after = rough[new, guard:], rough[old, guard:], rough[last, guard:]
            add_roughness(before, level, after, size, row, -np.float64(damping), base, damped)
            cell_means(image[(at + 1) % 4, guard:], damped, size, row, means[new, guard:])
        if 2 <= done < count - REACH:
            first, third, matrix = means[old, guard:], means[new, guard:], tensor[done - 2, :, centred:]
            soon = amplitude[done, own], ahead[done, own]
            whole, begun = coarse[old, guard:], coarse[new, guard:]
            _shrink(first, third, size, row, 2, matrix, COARSE_SHARE, weaker, (whole, whole, begun), soon)
            if done >= REACH - 1:
                matrix, later = tensor[done - 3, :, centred:], min(at + 1, count - 1)
                soon = work[later, own], ahead[later, own]
                _shrink(near, far, size, row, 1, matrix, 1.0, threshold, (whole, lost_near, lost_far), soon)
        if done >= 0:
            state = amplitude[done, own], ahead[done, own], work[done, own]
            _accept(near[lead:], lost_near[lead:], share, free[done, own], momentum, state[0], state[1], state[2])


class Sweep:
    """The amplitude `u`, its look-ahead point `y`, and the step from a gradient `g` to their next values.

    1. `z = y sqrt(1 + step g)`, the EM step.
    2. `z -= damping (I - B)² z`, where B is [1 2 1] / 4 along every axis.
    3. Shrink the details `w` of two undecimated Haar levels, scaled as means of their cell's pixels. First as a local
       Wiener filter: `w -= strength mean((S + strength + QUIET)⁻¹) w` for the first-order details. S is their
       covariance in a box of 4 cells a side, divided by `step`, and the mean is over the boxes that hold the cell. That
       smooths along a filament or an edge, hardly across it, and everywhere in a blank area. Mixed details lose the
       mean share. Then all details are thresholded as one group.
    4. `u = max(z, FLOOR)` where pixels are `free`, which must be `REACH` or more from the edges.
    5. `y = u + momentum (u - u before) + OVERSHOOT (u - y)`. The last term is that of Kim and Fessler's optimised
       gradient method: it leaves the fixed point where it is, and reaches it in three quarters of the iterations.

    `advanced` in `tests/plain_step.py` is the same on plain arrays.
    """

    def __init__(
        self, start: Floats, free: Flags, step: Floats | None, damping: float, strength: float, threshold: float
    ) -> None:
        self.amplitude, self._ahead = aligned(start.shape), aligned(start.shape)
        self.amplitude[...] = self._ahead[...] = start
        self._damping, self._strength, self._threshold = damping, strength, threshold
        self._free, self._step = free, np.empty((len(start), 0), np.float32) if step is None else step
        self._row = start.shape[-1] if start.ndim == 3 else 0
        self._guard = math.ceil(3 * (self._row + 1) / LINE + 2) * LINE
        size, rim = start[0].size, math.ceil(REACH * (self._row + 1) / LINE) * LINE
        self._tensor = aligned((len(start), 3 * (start.ndim - 1), self._pitch(size)))
        crew = min(threads.available(start.size), max(size // (_LEAST_STRIP[1] * rim), 1))
        count = crew * max(size // (crew * max(_STRIP, _LEAST_STRIP[0] * rim)), 1)
        self._strips: list[tuple[int, int, Floats, Floats]] = []
        for first, stop in itertools.pairwise([*(size * i // count // LINE * LINE for i in range(count)), size]):
            left, right = (aligned((len(start), n)) for n in (min(first, rim), min(size - stop, rim)))
            self._strips.append((first, stop, left, right))
        self._ring_shape = _RINGS, self._pitch(min(size // count + LINE + 2 * rim, size))
        self._rings: dict[int, Floats] = {}

    def _pitch(self, size: int) -> int:
        return (math.ceil(size / LINE) + 3 * self._guard // LINE | 1) * LINE  # odd, to use all cache sets

    def _terms(self, work: Floats, slabs: slice = slice(None)) -> tuple[Floats, Floats, Floats]:
        return _slabs(work)[slabs], _slabs(self._ahead)[slabs], _slabs(self._step)[slabs]

    def adapt(self, gradient: Floats) -> None:
        """Measure S on the result of step 1. It changes slowly, so this is needed only every few iterations."""
        tensor, guard = self._tensor, self._guard

        def measure(first: int, stop: int) -> None:
            terms = self._terms(gradient, slice(first, stop + 1))
            _moments(*terms, self._row, guard, aligned((2, tensor.shape[2])), tensor[first:stop])

        def invert(first: int, stop: int) -> None:
            _invert(tensor, guard + first * LINE, guard + stop * LINE, self._strength)

        def spread(first: int, stop: int) -> None:
            _spread(tensor[first:stop], guard, gradient[0].size, self._row)

        if self._strength:
            threads.share(measure, slice(0, len(gradient) - 1), gradient.size)
            threads.share(invert, slice(0, math.ceil(gradient[0].size / LINE)), gradient.size)
            threads.share(spread, slice(0, len(gradient) - 1), gradient.size)

    def advance(self, work: Floats, momentum: float) -> None:
        """`work` holds the gradient, and gets the new `y²`."""
        terms, state = self._terms(work), (self._tensor, _slabs(self._free.view(np.uint8)), _slabs(self.amplitude))

        def keep_rims(first: int, last: int) -> None:
            for start, stop, left, right in self._strips[first:last]:
                _rim(*terms, start - left.shape[1], left)
                _rim(*terms, stop, right)

        def sweep(first: int, last: int) -> None:
            if first not in self._rings:
                self._rings[first] = aligned(self._ring_shape)
            shared = *terms, self._row, self._guard, self._damping, self._threshold, momentum, *state
            for start, stop, left, right in self._strips[first:last]:
                _sweep(*shared, start, stop, left, right, self._rings[first])

        for stage in (keep_rims, sweep) if len(self._strips) > 1 else (sweep,):
            threads.share(stage, slice(0, len(self._strips)), work.size)


def _slabs(array: Floats) -> Floats:
    return array.reshape(len(array), -1)
