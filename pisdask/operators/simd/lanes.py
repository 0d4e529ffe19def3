"""Vectors of float32 for kernels, with `+ - * /` between them and with numbers.

Numba vectorises plain loops, but cannot keep several running sums in registers across an inner loop. A lane's value
does not depend on the vectors' width. Offsets count floats from an array's first, and are not checked.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import codegen, config
from numba.extending import lower_builtin, models, register_model, type_callable

from pisdask.arrays import Floats
from pisdask.regions import Shape

Lanes: TypeAlias = Any
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH, WIDE = (16, 32) if "+avx512f" in _FEATURES else (8, 16)
NARROW = 8  # on every processor
LINE = 16  # floats in a cache line
FLAGS = ("contract", "nnan", "ninf", "nsz")
_INDEX = ir.IntType(32)


def aligned(shape: Shape | int) -> Floats:
    """Zeros that start on a cache line."""
    size = math.prod(shape) if isinstance(shape, Sequence) else shape
    room = np.zeros(size + LINE, np.float32)
    return room[-room.ctypes.data // 4 % LINE :][:size].reshape(shape)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes{width}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.width))


def picked(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _operand(context: Any, builder: Any, value: Any, kind: Any, result: Any) -> Any:
    """An array as its address, an integer as it is, and a float in every lane of the result."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if not isinstance(kind, types.Float):
        return value
    blank = ir.Constant(context.get_value_type(result), None)
    one = builder.insert_element(blank, context.cast(builder, value, kind, types.float32), _INDEX(0))
    return picked(builder, one, blank, [0] * result.width)


def _define(name: Any, result: Any, emit: Callable[..., Any], *signatures: tuple[Any, ...]) -> Any:
    """Make `name` usable in kernels. If `result` is None, it has the type of the vector among its arguments."""

    def typer(*kinds: Any) -> Any:
        if any(len(kinds) == len(wanted) and all(map(isinstance, kinds, wanted)) for wanted in signatures):
            return result or next(kind for kind in kinds if isinstance(kind, _Vector))
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = zip(values, signature.args, strict=True)
        made = emit(builder, *(_operand(context, builder, *pair, signature.return_type) for pair in kinds))
        return context.get_dummy_value() if result is types.void else made

    arity = len(signatures[0])
    type_callable(name)(
        lambda _: (lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c))[arity - 1]
    )
    for wanted in signatures:
        lower_builtin(name, *wanted)(lower)
    return name


def _primitive(result: Any, *signatures: tuple[Any, ...]) -> Callable[[Callable[..., Any]], Callable[..., Lanes]]:
    """Kernels call the decorated function without its first argument, which emits the instructions."""
    return lambda emit: _define(emit, result, emit, *signatures)


def address(builder: Any, array: Any, at: Any, width: int) -> Any:
    return builder.bitcast(builder.gep(array, [at]), ir.VectorType(ir.FloatType(), width).as_pointer())


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=FLAGS)


_PLACE = (types.Array, types.Integer)
_PAIRS = ((_Vector, _Vector), (_Vector, types.Float), (types.Float, _Vector))
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), None, _arithmetic(_instruction), *_PAIRS)


@_primitive(_Vector(WIDTH), _PLACE)
def load(builder: Any, array: Any, at: Any) -> Any:
    return builder.load(address(builder, array, at, WIDTH), align=4)


@_primitive(_Vector(WIDE), _PLACE)
def load_wide(builder: Any, array: Any, at: Any) -> Any:
    return builder.load(address(builder, array, at, WIDE), align=4)


@_primitive(_Vector(NARROW), _PLACE)
def load_narrow(builder: Any, array: Any, at: Any) -> Any:
    return builder.load(address(builder, array, at, NARROW), align=4)


@_primitive(types.float32, (_Vector,))
def total(builder: Any, value: Any) -> Any:
    """Of its lanes, by halves."""
    while (half := value.type.count // 2) >= 1:
        value = builder.fadd(*(picked(builder, value, value, list(range(at, at + half))) for at in (0, half)))
    return builder.extract_element(value, _INDEX(0))


@_primitive(types.void, (*_PLACE, _Vector))
def store(builder: Any, array: Any, at: Any, value: Any) -> None:
    builder.store(value, address(builder, array, at, value.type.count), align=4)


@_primitive(types.float32, _PLACE)
def item(builder: Any, array: Any, at: Any) -> Any:
    return builder.load(builder.gep(array, [at]))


@_primitive(_Vector(WIDTH), (types.Float,))
def full(builder: Any, value: Any) -> Any:
    return value


@_primitive(_Vector(WIDE), (types.Float,))
def full_wide(builder: Any, value: Any) -> Any:
    return value


@_primitive(None, *_PAIRS)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_primitive(None, (_Vector,))
def sqrt(builder: Any, value: Any) -> Any:
    name, kind = f"llvm.sqrt.v{value.type.count}f32", ir.FunctionType(value.type, [value.type])
    return builder.call(builder.module.declare_intrinsic(name, fnty=kind), [value])


def _shuffle(pick: Callable[[int], int]) -> Callable[[Lanes, Lanes], Lanes]:
    """Lane `i` of its result is lane `pick(i)` of its two arguments, laid end to end."""

    def emit(builder: Any, first: Any, second: Any) -> Any:
        return picked(builder, first, second, [pick(i) for i in range(WIDTH)])

    return _primitive(None, (_Vector, _Vector))(emit)


# Of two vectors in a row: the lanes that start after the first does, or before the second does.
advanced, advanced_twice = _shuffle(lambda i: i + 1), _shuffle(lambda i: i + 2)
delayed, delayed_twice = _shuffle(lambda i: WIDTH + i - 1), _shuffle(lambda i: WIDTH + i - 2)


def emit_prefetch(builder: Any, array: Any, at: Any) -> None:
    address = builder.bitcast(builder.gep(array, [at]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
    builder.call(builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), [address, *map(_INDEX, (0, 2, 1))])


@_primitive(types.void, _PLACE)
def prefetch(builder: Any, array: Any, at: Any) -> None:
    """Ask for a cache line that will be read soon. Any address is safe."""
    emit_prefetch(builder, array, at)
