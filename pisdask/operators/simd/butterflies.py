"""The passes of an FFT in which every lane is a transform of its own, and the transposition that feeds them.

A complex entry is a vector of real parts and then one of imaginary parts. Each butterfly is derived here from the
DFT's definition, as the instructions are emitted.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pisdask.operators.simd.lanes import FLAGS, LINE, WIDTH, address, emit_prefetch, picked

RADICES = (8, 6, 5, 4, 3, 2)  # a larger butterfly would not fit into the registers
ENTRY = 2 * WIDTH  # floats
_FETCHED = 2 * ENTRY // LINE  # cache lines that each butterfly asks for, so a transform fetches about its own size
_QUAD = 4  # lanes among which a shuffle is cheap
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


@dataclass(frozen=True)
class _Entry:
    """A complex vector in registers."""

    builder: Any
    re: Any
    im: Any

    def _made(self, first: tuple[str, Any, Any], second: tuple[str, Any, Any]) -> "_Entry":
        return _Entry(self.builder, *(getattr(self.builder, name)(a, b, flags=FLAGS) for name, a, b in (first, second)))

    def __add__(self, other: "_Entry") -> "_Entry":
        return self._made(("fadd", self.re, other.re), ("fadd", self.im, other.im))

    def __sub__(self, other: "_Entry") -> "_Entry":
        return self._made(("fsub", self.re, other.re), ("fsub", self.im, other.im))

    def scaled(self, factor: Any) -> "_Entry":
        factor = ir.Constant(_VECTOR, [factor] * WIDTH) if isinstance(factor, float) else factor
        return self._made(("fmul", self.re, factor), ("fmul", self.im, factor))

    def turned(self) -> "_Entry":
        """Times -i."""
        return _Entry(self.builder, self.im, self.builder.fneg(self.re, flags=FLAGS))

    def times(self, real: Any, imaginary: Any) -> "_Entry":
        return self.scaled(real) - self.turned().scaled(imaginary)

    def rotated(self, step: int, count: int) -> "_Entry":
        """Times `exp(-2πi step / count)`."""
        if step == 0:
            return self
        if 4 * step >= count and count % 4 == 0:
            return self.turned().rotated(step - count // 4, count)
        if 8 * step == count:
            return (self + self.turned()).scaled(math.sqrt(0.5))
        factor = cmath.exp(-2j * math.pi * step / count)
        return self.times(factor.real, factor.imag)


def _dft(values: list[_Entry]) -> list[_Entry]:
    count = len(values)
    if count == 1:
        return values
    if count % 4 == 2:  # 2 and an odd number need no factors between them (Good and Thomas)
        size = count // 2
        even, odd = _dft(values[::2]), _dft((values[size:] + values[:size])[::2])
        return [even[k % size] - odd[k % size] if k % 2 else even[k % size] + odd[k % size] for k in range(count)]
    if count % 2 == 0:
        even, odd = _dft(values[::2]), [value.rotated(k, count) for k, value in enumerate(_dft(values[1::2]))]
        return [a + b for a, b in zip(even, odd, strict=True)] + [a - b for a, b in zip(even, odd, strict=True)]
    # Opposite entries meet the same cosine and opposite sines.
    half = range(1, count // 2 + 1)
    sums, differences = [values[j] + values[-j] for j in half], [values[j] - values[-j] for j in half]
    result = [sum(sums, values[0])] * count
    for k in half:
        angles = [2 * math.pi * j * k / count for j in half]
        level = sum((value.scaled(math.cos(angle)) for value, angle in zip(sums, angles, strict=True)), values[0])
        first, *rest = (value.scaled(math.sin(angle)) for value, angle in zip(differences, angles, strict=True))
        across = sum(rest, first).turned()
        result[k], result[-k] = level + across, level - across
    return result


def _butterfly(builder: Any, data: Any, at: Any, step: Any, radix: int, factors: Any, inverse: bool) -> None:
    """The inverse is the same DFT with real and imaginary parts exchanged, after the factors instead of before."""
    offsets = (WIDTH, 0) if inverse else (0, WIDTH)
    starts = (builder.add(at, builder.mul(step, at.type(k))) for k in range(radix))
    places = [[address(builder, data, builder.add(start, at.type(n)), WIDTH) for n in offsets] for start in starts]

    def factor(index: int) -> Any:
        one = builder.insert_element(_VECTOR(None), builder.load(builder.gep(factors, [at.type(index)])), at.type(0))
        return picked(builder, one, one, [0] * WIDTH)

    def twiddled(values: list[_Entry]) -> list[_Entry]:
        if factors is None:
            return values
        return [values[0], *(value.times(factor(2 * k), factor(2 * k + 1)) for k, value in enumerate(values[1:]))]

    values = [_Entry(builder, *(builder.load(place, align=4) for place in pair)) for pair in places]
    for value, pair in zip(_dft(twiddled(values)) if inverse else twiddled(_dft(values)), places, strict=True):
        builder.store(value.re, pair[0], align=4)
        builder.store(value.im, pair[1], align=4)


def _pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _pass(inverse: bool) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, first, length, radix, span, table, soon, start, stride = _pointers(context, builder, signature, values)
        number = first.type
        step, stop = builder.mul(span, number(ENTRY)), builder.add(first, builder.mul(length, number(ENTRY)))
        wanted = cgutils.alloca_once_value(builder, start)

        def butterfly(at: Any, step: Any, size: int, factors: Any) -> None:
            for _ in range(_FETCHED):
                emit_prefetch(builder, soon, place := builder.load(wanted))
                builder.store(builder.add(place, stride), wanted)
            _butterfly(builder, data, at, step, size, factors, inverse)

        for size in RADICES:
            with (
                builder.if_then(builder.icmp_signed("==", radix, number(size))),
                cgutils.for_range_slice(builder, first, stop, builder.mul(step, number(size))) as (group, _),
                builder.if_else(builder.icmp_signed("==", span, number(1))) as (last, other),
            ):
                with last:
                    butterfly(group, number(ENTRY), size, None)
                with other, cgutils.for_range(builder, span) as loop:
                    factors = builder.gep(table, [builder.mul(loop.index, number(2 * (size - 1)))])
                    butterfly(builder.add(group, builder.mul(loop.index, number(ENTRY))), step, size, factors)
        return builder.load(wanted)

    def typed(
        _: Any, data: Any, first: Any, length: Any, radix: Any, span: Any, table: Any, soon: Any, at: Any, stride: Any
    ) -> Any:
        return types.int64(data, *[types.int64] * 4, table, soon, types.int64, types.int64), emit

    return intrinsic(typed)


# `(data, first, length, radix, span, table, soon, at, stride)`: butterflies over entries `span` apart, among the
# `length` entries from the float `first` on. `table` holds `exp(-2πi j k / (radix span))` for every `j < span` and
# `0 < k < radix`. It also prefetches floats of `soon`, `stride` apart from `at` on, and returns the next one's place.
forward_pass, inverse_pass = _pass(False), _pass(True)


def _emit_transposition(context: Any, builder: Any, signature: Any, values: Any) -> None:
    source, at, target, to = _pointers(context, builder, signature, values)

    def place(array: Any, start: Any, row: int, column: int, width: int) -> Any:
        return address(builder, array, builder.add(start, at.type(row * ENTRY + column)), width)

    def joined(parts: list[Any]) -> Any:
        if not (half := len(parts) // 2):
            return parts[0]
        return picked(builder, joined(parts[:half]), joined(parts[half:]), list(range(len(parts) * _QUAD)))

    def woven(first: Any, second: Any, lanes: tuple[int, ...]) -> Any:
        return picked(builder, first, second, [quad + lane for quad in range(0, WIDTH, _QUAD) for lane in lanes])

    # The loads put the squares of four in place, so no shuffle has to leave its square.
    for column in range(0, WIDTH, _QUAD):
        quads = [builder.load(place(source, at, row, column, _QUAD), align=4) for row in range(WIDTH)]
        a, b, c, d = (joined(quads[row::_QUAD]) for row in range(_QUAD))
        for row in range(_QUAD):
            pair, lane = row & 2, 2 * (row & 1)
            upper, lower = (woven(*two, (pair, WIDTH + pair, pair + 1, WIDTH + pair + 1)) for two in ((a, b), (c, d)))
            made = woven(upper, lower, (lane, lane + 1, WIDTH + lane, WIDTH + lane + 1))
            builder.store(made, place(target, to, column + row, 0, WIDTH), align=4)


def _typed_transposition(_: Any, source: Any, at: Any, target: Any, to: Any) -> Any:
    return types.void(source, types.int64, target, types.int64), _emit_transposition


# `(source, at, target, to)`: a square of WIDTH vectors, which lie an entry apart in both arrays.
transpose: Any = intrinsic(_typed_transposition)
